"""The base classes of this package's layers, and their first weights."""

from __future__ import annotations

import inspect
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import keras
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from keras_tsad import _upstream
from keras_tsad._messages import warn
from keras_tsad.layers._common import Shape, Tensor, shortened, to_numpy

_LONG_DRAW = (1 << 16,)


class Layer(keras.layers.Layer):
    """A public layer.

    Attributes:
        context: The rows that it needs for its first output. The first `context - 1` get none.
    """

    # Those of its `__init__`, which it keeps in attributes of the same names.
    _ARGUMENTS: ClassVar[tuple[str, ...]] = ()
    context = 1

    def compute_output_shape(self, input_shape: Shape) -> Any:
        return shortened(input_shape, self.context - 1) if self.context > 1 else input_shape

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {name: getattr(self, name) for name in self._ARGUMENTS}


class Part(keras.layers.Layer):
    """A layer inside a detector. It computes in float32, and makes its weights in `__init__`.

    It learns in `adapt`, and computes in `call`. Pipelines call that directly, in NumPy too.

    Attributes:
        context: The rows that one output depends on, its own included.
        CLASSES: All such layers, by the names that saved files know them by.
    """

    CLASSES: ClassVar[dict[str, type[Part]]] = {}
    context = 1

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.CLASSES[cls.__name__] = cls

    def __init__(self, name: str | None = None) -> None:
        super().__init__(dtype="float32", name=name)
        self.built = True


class Adaptable(Layer):
    """`adapt` takes `(time,)`, `(time, sensors)` or `(batch, time, sensors)` normal rows.

    Each entry of a batch is a run of its own, which no window leaves. A call before `adapt` warns.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})
        self._ready = False

    def _runs(self, data: ArrayLike, dtype: DTypeLike, fewest_rows: int = 1) -> np.ndarray:
        """`(batch, time, sensors)`, for which this builds the layer."""
        values = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data, dtype)
        runs = values[:, None] if values.ndim == 1 else values
        if runs.ndim < 2 or not runs.size or runs.shape[-2] < fewest_rows:
            raise ValueError(
                "`data` must be (time,), (time, sensors) or (batch, time, sensors), with at least "
                f"{fewest_rows} rows. Received shape {values.shape}."
            )
        runs = runs.reshape(-1, *runs.shape[-2:])
        if not self.built:
            self.build((None, None, runs.shape[-1]))
        self._ready = True
        return runs

    def _has_been_set(self) -> bool:
        """As built, the weights hold only 0 and 1."""
        values = [to_numpy(weight) for weight in self.weights if _upstream.holds_a_value(weight)]
        return any(not np.isin(own, (0, 1)).all() for own in values)

    def load_own_variables(self, store: Any) -> None:
        # Now, since JAX takes the weights away while it runs a model.
        super().load_own_variables(store)
        self._ready = self._ready or self._has_been_set()

    def set_weights(self, weights: Any) -> None:
        super().set_weights(weights)
        self._ready = True

    def _warn_if_unadapted(self) -> None:
        if self._ready:
            return
        self._ready = True
        # A thread of its own keeps the look at the weights out of any graph that is being traced.
        with ThreadPoolExecutor(1) as thread:
            if not thread.submit(self._has_been_set).result():
                warn(
                    f"This {type(self).__name__} has not been adapted, so its outputs say nothing "
                    "of the data. Call its `adapt` on normal rows first."
                )


def adapted_by(model: keras.Model) -> None:
    """A detector adapts its layers itself, and runs its graph to do so. They need not warn."""
    for layer in _upstream.nested_layers(model):
        if isinstance(layer, Adaptable):
            layer._ready = True  # noqa: SLF001


def ages_of(runs: np.ndarray) -> np.ndarray:
    """For `(batch, time, sensors)` runs laid end to end, the rows of its own before each row."""
    return np.tile(np.arange(runs.shape[1]), len(runs))


def _can_be_cut(shape: Shape) -> bool:
    """JAX compiles its generator for each shape, but a long draw begins with any short one."""
    return keras.backend.backend() == "jax" and math.prod(shape) <= _LONG_DRAW[0]


def _cut(drawn: Tensor, shape: Shape) -> np.ndarray:
    return np.asarray(drawn)[: math.prod(shape)].reshape(shape)


class GlorotUniform(keras.initializers.GlorotUniform):
    def __call__(self, shape: Shape, dtype: Any = None) -> Any:
        if len(shape) != 2 or not _can_be_cut(shape):
            return super().__call__(shape, dtype)
        limit = math.sqrt(6 / sum(shape))
        return _cut(keras.random.uniform(_LONG_DRAW, -limit, limit, dtype, self.seed), shape)


class RandomNormal(keras.initializers.RandomNormal):
    def __call__(self, shape: Shape, dtype: Any = None) -> Any:
        if not _can_be_cut(shape):
            return super().__call__(shape, dtype)
        return _cut(super().__call__(_LONG_DRAW, dtype), shape)


def classes_in(model: keras.Model) -> dict[str, Any]:
    """What `custom_object_scope` needs to make it anew, though users' classes are unregistered."""
    layers = _upstream.nested_layers(model)
    used = [*layers, *filter(None, (getattr(layer, "loss", None) for layer in layers))]
    kinds = [own if inspect.isfunction(own) else type(own) for own in used]
    return {keras.saving.get_registered_name(kind): kind for kind in kinds}
