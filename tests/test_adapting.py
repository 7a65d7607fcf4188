"""What all the layers with `adapt` have in common."""

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import layers
from tests.support import assert_same, numpy

MAKERS = {
    "EvidenceScale": layers.EvidenceScale,
    "GaussianScorer": layers.GaussianScorer,
    "LinearForecast": lambda: layers.LinearForecast(2),
    "NearestNormal": lambda: layers.NearestNormal(3, size=16),
    "Scaler": layers.Scaler,
    "WindowMemory": lambda: layers.WindowMemory(3, size=16),
}
COLUMN = 2 + np.sin(np.arange(120) / 3) + np.random.default_rng(0).normal(0, 0.1, 120)
BATCH = COLUMN[None, :20, None].astype(np.float32)
each = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def test_all_of_them_are_tried_here():
    assert {name for name in layers.__all__ if hasattr(getattr(layers, name), "adapt")} == set(
        MAKERS
    )


@each
def test_every_shape_of_the_same_rows_gives_the_same_layer(make):
    outputs = []
    for data in (COLUMN[:, None], COLUMN, COLUMN[None, :, None], pd.DataFrame({"a": COLUMN})):
        found = (layer := make()).adapt(data)
        assert found is None or (found.size == 120 and len(found) == len(data))
        outputs.append(numpy(layer(BATCH)))
    for output in outputs[1:]:
        assert_same(output, outputs[0])
    with pytest.raises(ValueError, match=r"must be \(time,\).*Received shape \(\)"):
        make().adapt(3.0)


@pytest.mark.parametrize("name", ["NearestNormal", "WindowMemory"])
def test_no_window_leaves_its_run(name):
    layer = MAKERS[name]()
    layer.adapt(np.tile([[[0.0]], [[1.0]]], (10, 6, 1)))
    steady, stepping = numpy(layer(np.array([[1.0, 1, 1], [0, 0, 1]])[..., None])).ravel()
    assert steady < 1e-6 and stepping == pytest.approx(1 / 3)


@each
def test_a_call_before_adapt_warns_once_and_one_after_copying_weights_does_not(make):
    layer = make()
    with pytest.warns(UserWarning, match=f"This {type(layer).__name__} has not been adapted"):
        layer(BATCH)
    layer(BATCH)
    layer.adapt(COLUMN)
    (copy := make()).build(BATCH.shape)
    for weight, value in zip(copy.weights, layer.get_weights(), strict=True):
        weight.assign(value)
    assert_same(numpy(copy(BATCH)), numpy(layer(BATCH)))


@pytest.mark.every_backend
def test_inside_a_model_it_warns_until_adapted_also_after_loading(tmp_path):
    inputs, scaler = keras.Input((20, 1)), layers.Scaler()
    model = keras.Model(inputs, scaler(inputs))
    model.save(tmp_path / "early.keras")
    scaler.adapt(COLUMN)
    model.save(tmp_path / "late.keras")
    assert abs(keras.saving.load_model(tmp_path / "late.keras").predict(BATCH, verbose=0)).max() < 1
    with pytest.warns(UserWarning, match="has not been adapted"):
        keras.saving.load_model(tmp_path / "early.keras").predict(BATCH, verbose=0)
