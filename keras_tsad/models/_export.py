"""Writing a detector for runtimes that know nothing of Keras."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import keras
from keras import ops

from keras_tsad import _arguments, _extras
from keras_tsad._files import PathLike, atomic_folder, atomic_path
from keras_tsad.layers._common import Tensor

if TYPE_CHECKING:
    from keras_tsad.models._detector import Detector

_METADATA_FILE = "assets.extra/keras_tsad.json"
_ON_TENSORFLOW = (
    "import sys, keras, keras_tsad; "
    "keras.saving.load_model(sys.argv[1]).export(sys.argv[2], sys.argv[3], dtype=sys.argv[4])"
)


def _metadata(model: Detector) -> dict[str, Any]:
    return {
        "columns": model.columns,
        "context": model.context,
        "threshold": model.threshold,
        "alarm_rules": vars(model.alarm_rules),
    }


def _traced(model: Detector, dtype: str) -> Any:
    import tensorflow as tf

    mean = model._mean()

    def serve(rows: Tensor) -> Tensor:
        if dtype == "float32":
            return model(rows)
        return model({"centered": ops.cast(rows - tf.constant(mean), "float32")})

    signature = [tf.TensorSpec((None, None, model._layout.sensors), dtype, name="rows")]
    return tf.function(serve, input_signature=signature, autograph=False)


def _write_saved_model(model: Detector, path: PathLike, dtype: str) -> None:
    import tensorflow as tf

    target = Path(path)
    is_free = not target.exists() or (target.is_dir() and not any(target.iterdir()))
    if not is_free and not (target / "saved_model.pb").exists():
        raise FileExistsError(f"{path} exists and is not a SavedModel. Give another folder.")
    module, metadata = tf.Module(), json.dumps(_metadata(model))
    module.weights = [weight.value for weight in model.weights]
    module.serve = _traced(model, dtype)
    module.metadata = tf.function(
        lambda: tf.constant(metadata), input_signature=[], autograph=False
    )
    named = tf.function(
        lambda rows: {"scores": module.serve(rows)},
        input_signature=module.serve.input_signature,
        autograph=False,
    )
    with atomic_folder(target) as scratch:
        tf.saved_model.save(module, str(scratch), signatures=named)
        (scratch / _METADATA_FILE).parent.mkdir()
        (scratch / _METADATA_FILE).write_text(metadata)


def _write_onnx(model: Detector, path: PathLike, dtype: str) -> None:
    import onnx
    import tf2onnx

    serve = _traced(model, dtype)
    proto, _ = tf2onnx.convert.from_function(serve, serve.input_signature, opset=17)
    graph = proto.graph
    graph.node.append(onnx.helper.make_node("Identity", [graph.output[0].name], ["scores"]))
    graph.output[0].name = "scores"
    properties = {key: json.dumps(value) for key, value in _metadata(model).items()}
    onnx.helper.set_model_props(proto, properties)
    onnx.checker.check_model(proto)  # tf2onnx only logs the operations that it cannot convert.
    with atomic_path(path) as scratch:
        scratch.write_bytes(proto.SerializeToString())


def _export_on_tensorflow(model: Detector, path: PathLike, format: str, dtype: str) -> None:
    """A process has one back end, so JAX and torch hand the saved model to a second one."""
    with tempfile.TemporaryDirectory() as folder:
        saved = os.path.join(folder, "model.keras")
        model.save(saved)
        result = subprocess.run(
            [sys.executable, "-c", _ON_TENSORFLOW, saved, os.fspath(path), format, dtype],
            env={**os.environ, "KERAS_BACKEND": "tensorflow"},
            capture_output=True,
            text=True,
            check=False,
        )
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2]
        raise RuntimeError(f"The export failed on the TensorFlow back end: {cause}")


def export(model: Detector, path: PathLike, format: str, dtype: str) -> None:
    model._require_fitted()
    writers = {"tf_saved_model": _write_saved_model, "onnx": _write_onnx}
    _arguments.choice("format", format, writers)
    _arguments.choice("dtype", dtype, ["float32", "float64"])
    _extras.require("tensorflow", "onnx", "Exporting")
    if format == "onnx":
        _extras.require("tf2onnx", "onnx", "Exporting to ONNX")
    if keras.backend.backend() == "tensorflow":
        writers[format](model, path, dtype)
    else:
        _export_on_tensorflow(model, path, format, dtype)
