"""Writing a detector for runtimes that know nothing of Keras."""

from __future__ import annotations

import json
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import keras
import loky
import numpy as np
from keras import ops

from keras_tsad import _arguments, _upstream
from keras_tsad._files import PathLike, atomic_folder, atomic_path, local
from keras_tsad._messages import warn
from keras_tsad._scoring.fitted import Fitted
from keras_tsad._series.clock import channels, intervals_in_graph
from keras_tsad._series.runs import listed
from keras_tsad._series.sampling import YEAR
from keras_tsad.layers._base import classes_in
from keras_tsad.layers._common import Tensor, differences_of
from keras_tsad.layers._transform import SensorSizes

_METADATA_FILE = "assets.extra/keras_tsad.json"
_NEEDS = {
    "rows": "(batch, time, sensors): raw values without NaN or gaps, in the order of `columns`",
    "time": "(batch, time), float64: seconds from 1970-01-01 00:00 on the local wall clock",
}
# How long an export should last: in time, or in rows if the model knows no step.
_SERVICE_LIFE = 10 * YEAR
_SERVICE_ROWS = 1e6


def _warn_if_float32_is_too_coarse(fitted: Fitted) -> None:
    sizes = SensorSizes(fitted.spreads, fitted.rises)
    rows = _SERVICE_LIFE / fitted.timing.step if fitted.timing else _SERVICE_ROWS
    largest = np.abs(fitted.mean) + np.abs(sizes.rise) * rows
    if at_risk := np.flatnonzero(largest > sizes.precise_within).tolist():
        names = [fitted.names[at] for at in at_risk]
        warn(
            f"float32 is too coarse for the changes of {listed(names)}, now or once they have "
            'risen further, which raises false alarms. Export with `dtype="float64"`.'
        )


def _metadata(fitted: Fitted) -> dict[str, Any]:
    return {
        "columns": fitted.columns,
        "context": fitted.context,
        "threshold": fitted.threshold,
        "alarm_rules": vars(fitted.rules),
        "inputs": _NEEDS if fitted.needs_time else {"rows": _NEEDS["rows"]},
        "needs_time": fitted.needs_time,
        "step_seconds": fitted.timing and fitted.timing.step,
        "time_zone": fitted.timing and fitted.timing.zone,
        "categories": {fitted.names[at]: known for at, known in fitted.categories.items()},
        "muted": [fitted.names[at] for at in fitted.muted],
        "holidays_until": fitted.holidays_until,
    }


@contextmanager
def _for_any_device(model: keras.Model) -> Iterator[None]:
    """Trace without cuDNN, which a CPU lacks, and with products that survive a GPU's rounding."""
    wanted = {"use_cudnn": False, "guard_products": True}
    before = [
        (layer, name, getattr(layer, name))
        for layer in _upstream.nested_layers(model)
        for name in wanted
        if hasattr(layer, name)
    ]
    try:
        for layer, name, _ in before:
            setattr(layer, name, wanted[name])
        yield
    finally:
        for layer, name, value in before:
            setattr(layer, name, value)


@contextmanager
def _keeping_log_handlers() -> Iterator[None]:
    """TensorFlow's writer adds one to the root logger, after which `basicConfig` does nothing."""
    before = list(logging.root.handlers)
    try:
        yield
    finally:
        for handler in set(logging.root.handlers) - set(before):
            logging.root.removeHandler(handler)


def _traced(model: keras.Model, fitted: Fitted, dtype: str) -> Any:
    import tensorflow as tf

    def inputs_of(rows: Tensor) -> dict[str, Tensor]:
        differences = ops.cast(differences_of(rows), "float32")
        if dtype == "float64":
            centered = ops.cast(rows - tf.constant(fitted.mean), "float32")
        else:
            coarse = fitted.mean.astype(np.float32)
            centered = rows - coarse - (fitted.mean - coarse).astype(np.float32)
        gains = fitted.gains.astype(np.float32)
        return {"centered": centered / gains, "differences": differences / gains}

    def serve_timed(rows: Tensor, time: Tensor) -> Tensor:
        timing = fitted.timing
        assert timing is not None
        # On an even grid, every interval counts as one step.
        intervals = intervals_in_graph(time, None if timing.regular else timing.zone, tf)
        clock = [time * 0 + fitted.context, *channels(timing, time, intervals, tf)]
        return model({**inputs_of(rows), "clock": tf.cast(tf.stack(clock, -1), "float32")})

    signature = [tf.TensorSpec((None, None, fitted.sensors), dtype, name="rows")]
    if fitted.needs_time:
        signature.append(tf.TensorSpec((None, None), "float64", name="time"))
    serve = serve_timed if fitted.needs_time else lambda rows: model(inputs_of(rows))
    return tf.function(serve, input_signature=signature, autograph=False)


def _write_saved_model(model: keras.Model, fitted: Fitted, path: PathLike, dtype: str) -> None:
    import tensorflow as tf

    target = Path(path)
    is_free = not target.exists() or (target.is_dir() and not any(target.iterdir()))
    if not is_free and not (target / "saved_model.pb").exists():
        raise FileExistsError(f"{path} exists and is not a SavedModel. Give another folder.")
    module, metadata = tf.Module(), json.dumps(_metadata(fitted))
    module.weights = [weight.value for weight in model.weights]
    module.serve = _traced(model, fitted, dtype)
    module.metadata = tf.function(
        lambda: tf.constant(metadata), input_signature=[], autograph=False
    )
    named = tf.function(
        lambda *inputs: {"scores": module.serve(*inputs)},
        input_signature=module.serve.input_signature,
        autograph=False,
    )
    with atomic_folder(target) as scratch:
        tf.saved_model.save(module, str(scratch), signatures=named)
        (scratch / _METADATA_FILE).parent.mkdir()
        (scratch / _METADATA_FILE).write_text(metadata)


def _write_onnx(model: keras.Model, fitted: Fitted, path: PathLike, dtype: str) -> None:
    import onnx
    import tf2onnx

    serve = _traced(model, fitted, dtype)
    proto, _ = tf2onnx.convert.from_function(serve, serve.input_signature, opset=17)
    graph = proto.graph
    graph.node.append(onnx.helper.make_node("Identity", [graph.output[0].name], ["scores"]))
    graph.output[0].name = "scores"
    properties = {key: json.dumps(value) for key, value in _metadata(fitted).items()}
    onnx.helper.set_model_props(proto, properties)
    onnx.checker.check_model(proto)  # tf2onnx only logs the operations that it cannot convert.
    with atomic_path(path) as scratch:
        scratch.write_bytes(proto.SerializeToString())


_WRITERS = {"tf_saved_model": _write_saved_model, "onnx": _write_onnx}


def _write(model: keras.Model, path: PathLike, format: str, dtype: str) -> None:
    with _for_any_device(model), _keeping_log_handlers():
        _WRITERS[format](model, model.fitted(), path, dtype)


def _write_from_file(saved: str, classes: dict[str, type], *how: Any) -> None:
    _write(keras.saving.load_model(saved, classes, compile=False), *how)


def _write_in_another_process(model: keras.Model, *how: Any) -> None:
    """A process has one back end. Loky also sends the classes that a user's script has defined."""
    variables = {"KERAS_BACKEND": "tensorflow", "TF_CPP_MIN_LOG_LEVEL": "3"}
    with (
        tempfile.TemporaryDirectory() as folder,
        loky.ProcessPoolExecutor(1, env=variables) as other,
    ):
        model.save(saved := os.path.join(folder, "model.keras"))
        other.submit(_write_from_file, saved, classes_in(model), *how).result()


def export(model: keras.Model, fitted: Fitted, path: PathLike, format: str, dtype: str) -> None:
    local(path)
    _arguments.choice("format", format, _WRITERS)
    _arguments.choice("dtype", dtype, ["float32", "float64"])
    _arguments.require("tensorflow", "onnx", "Exporting")
    if format == "onnx":
        _arguments.require("tf2onnx", "onnx", "Exporting to ONNX")
    if dtype == "float32":
        _warn_if_float32_is_too_coarse(fitted)
    if keras.backend.backend() == "tensorflow":
        _write(model, path, format, dtype)
    else:
        _write_in_another_process(model, path, format, dtype)
