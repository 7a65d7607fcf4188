"""The base classes of this package's layers."""

from __future__ import annotations

from typing import Any, ClassVar

import keras

from keras_tsad.layers._common import Shape, shortened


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
    """A layer inside a detector. It computes in float32, and makes its weights in `__init__`."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(dtype="float32", name=name)
        self.built = True
