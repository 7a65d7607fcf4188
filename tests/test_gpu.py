"""The path that a fit takes on a GPU. Without one, the same code runs on the CPU.

`make test-gpu` runs this file alone, so it uses nothing of `conftest.py`.
"""

import keras
import numpy as np
import pytest

from keras_tsad import models
from keras_tsad._fitting import training
from keras_tsad._fitting.crops import Crops
from keras_tsad._scoring.backends import backend
from keras_tsad._series import stretches
from tests.support import NETWORKS, assert_same, faulty, numpy, run_python, small, traced_for, waves

pytestmark = pytest.mark.every_backend
ROWS = waves(10_000)
ON_THE_CPU = """
import sys, keras, numpy as np, keras_tsad
from tests.support import faulty
np.save(sys.argv[2], keras.saving.load_model(sys.argv[1]).score(faulty()[0]))
"""


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    if not backend().count_gpus():
        monkeypatch.setattr(backend(), "count_gpus", lambda: 1)


def finds_only_the_fault(model):
    flags = model.detect(faulty()[0]).flags
    return flags[150:160].all() and flags[:150].mean() < 0.05


@pytest.mark.parametrize("name", traced_for(["USAD"], NETWORKS))
def test_crops_gathered_on_the_device_train_as_those_from_the_host_do(name, monkeypatch):
    def losses(**options):
        model = small(name, steps_per_epoch=30)
        model.compile(keras.optimizers.SGD(0.01), **options)
        history = model.fit(ROWS, epochs=2, verbose=0).history
        return [*history["loss"], *history["val_loss"], model.evaluate(waves(), verbose=0)]

    with monkeypatch.context() as patch:
        gathered, gather = [], training.DeviceRows.crops
        patch.setattr(training.DeviceRows, "crops", lambda *x: gathered.append(1) or gather(*x))
        on_device = keras.tree.flatten(losses())
    monkeypatch.setattr(training, "_FEWEST_DEVICE_ROWS", np.inf)
    assert gathered
    assert_same(on_device, keras.tree.flatten(losses(steps_per_execution=1)), 1e-2)


def test_other_rows_take_the_place_of_those_on_the_device_if_they_fit():
    def crops(rows, first):
        values = first + np.arange(rows, dtype=np.float32)[:, None]
        return Crops(values, np.array([-2, 0]), np.arange(2, rows), batch_size=1, steps=1)

    device_rows, ends = training.DeviceRows(small("TCN"), crops(10, 0)), np.array([2, 5], np.int32)
    assert device_rows.takes(crops(8, 100)) and not device_rows.takes(crops(11, 200))
    assert numpy(device_rows.crops(ends))[..., 0].tolist() == [[100, 102], [103, 105]]


@pytest.mark.slow_to_trace
def test_batches_grow_and_many_steps_share_a_call():
    heard, model = [], models.TCN(window=8, filters=8, seed=0)

    def hear(batch, logs):
        heard.append((batch, model._training._batch_size))

    listener = keras.callbacks.LambdaCallback(on_train_batch_end=hear)
    model.fit(ROWS, epochs=1, verbose=0, callbacks=[listener])
    last = range(25) if keras.backend.backend() == "torch" else [24]
    assert sorted(heard) == [(batch, 128) for batch in last]
    assert int(numpy(model.optimizer.iterations)) == 25


@pytest.mark.slow_to_trace
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("dtype", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_gives_the_scores_of_float32(name, dtype, tmp_path):
    model = small(name, dtype=dtype, steps_per_epoch=25)
    history = model.fit(ROWS, epochs=2, verbose=0).history
    assert history["loss"][1] < history["loss"][0] and finds_only_the_fault(model)
    model.save_weights(tmp_path / "model.weights.h5")
    (exact := small(name)).load_weights(tmp_path / "model.weights.h5")
    assert np.abs(model.score(waves()) - exact.score(waves())).max() < 0.15 * model.threshold


@pytest.mark.slow_to_trace
@pytest.mark.parametrize("name", ["THOC", "AutoDetector"])
def test_a_stream_and_a_machine_without_a_gpu_give_the_same_scores(name, tmp_path):
    model, (series, _) = small(name), faulty()
    model.fit(ROWS, epochs=2, verbose=0)
    assert finds_only_the_fault(model)
    scores, stream = model.score(series), model.stream()
    streamed = [stream.update(part).scores for part in (series[:200], series[200:])]
    model.save(tmp_path / "model.keras")
    hidden = {"CUDA_VISIBLE_DEVICES": "", "JAX_PLATFORMS": "cpu"}
    run_python(ON_THE_CPU, tmp_path / "model.keras", tmp_path / "scores.npy", **hidden)
    for other in (np.concatenate(streamed), np.load(tmp_path / "scores.npy")):
        np.testing.assert_allclose(other, scores, 0.02, 0.02 * model.threshold)


@pytest.mark.slow_to_trace
def test_the_samples_of_a_mapped_file_take_turns_on_the_device(tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "_SAMPLE_CELLS", 1 << 16)
    np.save(tmp_path / "rows.npy", waves(100_000))

    rows, model = np.load(tmp_path / "rows.npy", mmap_mode="r"), small("TCN", steps_per_epoch=25)
    held = []
    look = keras.callbacks.LambdaCallback(
        on_train_batch_begin=lambda batch, logs: held.append(model.device_rows._held[0, 0])
    )
    model.fit(rows, epochs=3, verbose=0, callbacks=[look])
    assert len(set(held)) >= 3 and finds_only_the_fault(model)
    assert model.device_rows is None
