import json

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import models
from tests.support import (
    DETECTORS,
    FEW_VIEWS,
    ROOT,
    assert_same,
    bakery_faults,
    faulty,
    run_python,
    shop,
    traced_for,
    vibration,
    waves,
)

SERVE = """
import json, sys
from pathlib import Path
import numpy as np
folder, suffix, found = Path(sys.argv[1]), sys.argv[2], {}
rows = np.load(folder / "rows.npy")
for path in folder.glob("*" + suffix):
    if suffix == ".onnx":
        import onnxruntime
        session = onnxruntime.InferenceSession(path)
        serve = lambda x: session.run(["scores"], {"rows": x})[0]
        notes = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    else:
        import tensorflow as tf
        model = tf.saved_model.load(str(path))
        serve = lambda x: model.signatures["serving_default"](rows=tf.constant(x))["scores"].numpy()
        notes = json.loads(model.metadata().numpy())
    found[path.stem] = [serve(rows).tolist(), serve(rows[:1, : notes["context"]]).tolist(), notes]
assert "keras_tsad" not in sys.modules
print(json.dumps(found))
"""
FORMATS = {"tf_saved_model": ".tf", "onnx": ".onnx"}


def check(detectors, rows, folder, format):
    np.save(folder / "rows.npy", rows)
    for name, model in detectors.items():
        model.export(folder / f"{name}{FORMATS[format]}", format, dtype=rows.dtype.name)
    found = json.loads(run_python(SERVE, folder, FORMATS[format]))
    for name, model in detectors.items():
        scores, single, notes = found[name]
        expected = np.array(model.score(list(rows)))[:, model.context - 1 :]
        assert_same(scores, expected)
        assert_same(single, expected[:1, :1])
        assert notes["columns"] == ["a", "b", "c"]
        assert (notes["context"], notes["threshold"]) == (model.context, model.threshold)


@pytest.mark.parametrize("format", traced_for(["onnx"], FORMATS))
@pytest.mark.on_tensorflow
def test_every_detector_runs_without_this_package(fitted, tmp_path, format):
    rows = faulty()[0].to_numpy(np.float32).reshape(2, 150, 3)
    check({name: fitted(name) for name in DETECTORS}, rows, tmp_path, format)


@pytest.mark.on_tensorflow
@pytest.mark.slow_to_trace
def test_a_network_inside_and_the_spectrum_are_exported(tmp_path):
    import onnxruntime

    model = keras.saving.load_model(ROOT / "tests/fixtures/format_4/inside.keras")
    rows = vibration(400, seed=1).to_numpy(np.float32)
    model.export(tmp_path / "model.onnx", "onnx")
    (served,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        None, {"rows": rows[None]}
    )
    assert_same(served[0], model.score(rows)[model.context - 1 :], 1e-3)


@pytest.mark.on_tensorflow
def test_an_export_keeps_to_what_is_muted_and_accepted(tmp_path):
    import onnxruntime

    model = keras.saving.load_model(ROOT / "tests/fixtures/format_4/steered.keras")
    rows = faulty()[0].assign(a=lambda frame: frame["a"] + 3, c=np.nan)
    model.export(tmp_path / "model.onnx", "onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (served,) = session.run(None, {"rows": rows.to_numpy(np.float32)[None]})
    assert_same(served[0], model.score(rows.to_numpy())[model.context - 1 :], 5e-3)
    assert json.loads(session.get_modelmeta().custom_metadata_map["muted"]) == ["c"]


@pytest.mark.on_tensorflow
def test_an_export_has_its_categories_and_holidays(tmp_path):
    import onnxruntime

    model = keras.saving.load_model(ROOT / "tests/fixtures/format_4/bakery.keras")
    model.export(tmp_path / "model.onnx", "onnx", dtype="float64")
    session, rows = onnxruntime.InferenceSession(tmp_path / "model.onnx"), bakery_faults()[0]
    notes = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert notes["holidays_until"] == "2025-12-31"
    numbers = rows.assign(product=rows["product"].map(notes["categories"]["product"]))
    seconds = (rows.index - pd.Timestamp(0)).total_seconds().to_numpy()
    (served,) = session.run(None, {"rows": numbers.to_numpy()[None], "time": seconds[None]})
    assert_same(served[0], model.score(rows)[model.context - 1 :], 5e-3)


@pytest.mark.many_processes
def test_float64_input_keeps_a_large_offset_with_a_drifting_sensor(tmp_path):
    """Another back end hands the model to TensorFlow, in a second process."""
    model, rows = models.Mahalanobis(), waves() + 1e9
    rows["a"] += np.arange(600) / 20
    model.fit(rows, verbose=0)
    assert model.detrender is not None
    check({"offset": model}, rows.to_numpy()[None, :120], tmp_path, "onnx")


OWN_CLASS = """
import sys, keras, keras_tsad as tsad, onnxruntime
from tests.support import assert_same, waves

class Steps(tsad.models.Detector):
    def build_network(self, sensors): pass
    def rows_per_error(self, window): return 2
    def errors(self, scaled, training=False):
        return keras.ops.subtract(scaled[:, 1:], scaled[:, :-1])

model, rows = Steps(), waves().to_numpy("float32")
model.fit(rows, verbose=0)
model.export(sys.argv[1], "onnx")
(served,) = onnxruntime.InferenceSession(sys.argv[1]).run(None, {"rows": rows[None]})
assert_same(served[0], model.score(rows)[model.context - 1 :], 1e-3)
print(served.shape[1] + model.context - 1)
"""


@pytest.mark.many_processes
def test_a_detector_that_a_script_defines_is_exported(tmp_path):
    assert run_python(OWN_CLASS, tmp_path / "own.onnx").split()[-1] == "600"


@pytest.mark.on_tensorflow
def test_an_export_replaces_an_export_but_no_other_folder(baseline, tmp_path):
    for _ in range(2):
        baseline.export(tmp_path / "served")
    assert [path.name for path in tmp_path.iterdir()] == ["served"]
    with pytest.raises(FileExistsError, match="not a SavedModel"):
        baseline.export(tmp_path)
    with pytest.raises(ValueError, match="`format` must be one of"):
        baseline.export(tmp_path / "x", "tflite")


@pytest.mark.on_tensorflow
def test_an_export_that_needs_time_says_so_and_gives_the_same_scores(tmp_path):
    import onnxruntime
    import tensorflow as tf

    series = shop(days=45)
    model = models.AutoDetector(inputs=["price"], network=False, emphasis=FEW_VIEWS, seed=0)
    model.fit(series[:600], verbose=0)
    test = series[600:]
    expected = model.score(test)[model.context - 1 :]
    seconds = (test.index.tz_localize(None) - pd.Timestamp(0)).total_seconds().to_numpy()
    inputs = {"rows": test.to_numpy()[None], "time": seconds[None]}
    model.export(tmp_path / "model.onnx", "onnx", dtype="float64")
    model.export(tmp_path / "served", dtype="float64")
    session, served = (
        onnxruntime.InferenceSession(tmp_path / "model.onnx"),
        tf.saved_model.load(str(tmp_path / "served")),
    )
    notes = json.loads(served.metadata().numpy())
    assert (list(notes["inputs"]), notes["time_zone"]) == (["rows", "time"], "Europe/Paris")
    assert_same(session.run(["scores"], inputs)[0][0], expected, 1e-3)
    signature = served.signatures["serving_default"]
    assert_same(
        signature(**{k: tf.constant(v) for k, v in inputs.items()})["scores"][0], expected, 1e-3
    )
