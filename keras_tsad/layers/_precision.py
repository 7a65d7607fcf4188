"""Matrix products that keep their precision where a GPU rounds the operands to TF32."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from keras_tsad.layers._common import Tensor, to_numpy
from keras_tsad.layers._host import on_host, ops

# Large enough for a GPU to choose its tensor cores.
_PROBE_SIZE = 128


def _probe() -> bool:
    fine = np.full((_PROBE_SIZE, _PROBE_SIZE), 1 + 2.0**-14, np.float32)
    operands = map(ops.convert_to_tensor, (fine, np.eye(_PROBE_SIZE, dtype=np.float32)))
    return not np.array_equal(to_numpy(ops.matmul(*operands)), fine)


def products_are_rounded() -> bool:
    """Try one. A thread of its own keeps it out of any graph that is being traced."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_probe).result()


def _halves(x: Tensor) -> tuple[Tensor, Tensor]:
    """The leading 10 bits, which TF32 holds exactly, and the rest.

    By rounding, since a compiler may drop a cast to half precision and back.
    """
    unit = ops.power(2.0, ops.floor(ops.log(ops.abs(x) + 1e-20) / np.log(2).item()) - 9)
    leading = ops.round(x / unit) * unit
    return leading, x - leading


def product(a: Tensor, b: Tensor, guarded: bool) -> Tensor:
    """`a @ b`; if `guarded`, at three times the cost and to about 20 bits on any device."""
    if on_host():
        # One large product: NumPy would make a small one for each of the leading axes.
        return ops.reshape(ops.reshape(a, (-1, a.shape[-1])) @ b, (*a.shape[:-1], -1))
    if not guarded:
        return ops.matmul(a, b)
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(ops.convert_to_tensor(b))
    return ops.matmul(a_high, b_high) + (ops.matmul(a_high, b_low) + ops.matmul(a_low, b_high))
