"""What a GPU would change, emulated on a CPU. None of this has run on a real one."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest

from keras_tsad import _workers, models
from keras_tsad._scoring.backends import backend
from tests.support import assert_same, small, waves


@pytest.fixture
def gpu(monkeypatch):
    """Keras then picks XLA and cuDNN. A graph that holds cuDNN's kernels cannot run here."""
    import tensorflow as tf

    devices = [SimpleNamespace(name=f"GPU:{n}", device_type="GPU") for n in range(2)]
    monkeypatch.setattr("keras.src.backend.tensorflow.rnn._is_gpu_available", lambda: True)
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda *_: devices)


@pytest.mark.parametrize(("name", "xla"), [("THOC", False), ("SPREAD", False), ("TCN", True)])
@pytest.mark.on_tensorflow
def test_compiling_before_fit_does_not_send_cudnn_through_xla(gpu, name, xla):
    member = small(name)
    model = models.Ensemble([member])
    model.compile()
    assert member.jit_compile
    model.build((None, None, 3))
    assert member.jit_compile == xla


@pytest.mark.parametrize("name", ["THOC", "EncDecAD"])
@pytest.mark.on_tensorflow
def test_exports_hold_no_cudnn(fitted, name, tmp_path, request):
    import tensorflow as tf

    model, rows = fitted(name), waves(40).to_numpy(np.float32)
    expected = model.score(rows)[model.context - 1 :]
    request.getfixturevalue("gpu")
    assert "Cudnn" in str(tf.function(model).get_concrete_function(rows[None]).graph.as_graph_def())
    model.export(tmp_path / "served")
    model.export(tmp_path / "model.onnx", "onnx")
    assert b"Cudnn" not in (tmp_path / "served/saved_model.pb").read_bytes()
    served = tf.saved_model.load(str(tmp_path / "served"))
    assert_same(served.serve(rows[None])[0], expected)


def as_tf32(x):
    import tensorflow as tf

    bits = tf.bitcast(tf.convert_to_tensor(x), tf.int32)
    return tf.bitcast(tf.bitwise.bitwise_and(bits + 0x1000, ~0x1FFF), tf.float32)


@pytest.mark.parametrize("make", [models.NearestWindow, models.Mahalanobis.from_paper])
@pytest.mark.on_tensorflow
def test_scores_survive_products_rounded_to_tf32(make, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    rows = np.sin(np.arange(4000)[:, None] / 8 + [0, 1, 2]) + rng.normal(0, 1e-4, (4000, 3))
    model = make()
    model.fit(rows[:3000], verbose=0)
    model.save(tmp_path / "model.keras")
    expected, exact = model.score(rows[3000:]), keras.ops.matmul
    monkeypatch.setattr(keras.ops, "matmul", lambda a, b: exact(as_tf32(a), as_tf32(b)))

    def largest_error():
        loaded = keras.saving.load_model(tmp_path / "model.keras")
        loaded.engine._on_cpu = False  # Else NumPy would do the work.
        return np.abs(loaded.score(rows[3000:]) - expected).max() / model.threshold

    assert largest_error() < 0.02
    monkeypatch.setattr("keras_tsad.layers._common._probe", lambda: False)
    assert largest_error() > 0.1


@pytest.mark.on_tensorflow
def test_each_worker_gets_one_gpu_with_memory_growth(gpu, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")

    def devices(workers):
        return [own["CUDA_VISIBLE_DEVICES"] for own in _workers.environments(workers, 10)]

    assert (devices(None), devices(3)) == (["3", "5"], ["3", "5", "3"])
    assert _workers.environments(None, 1)[0]["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"
    shares = [_workers.gpu_share(*case) for case in [(0, None), (2, None), (2, 8), (4, 1)]]
    assert shares == [0, 1, 0.25, 1]


@pytest.mark.many_processes
def test_workers_run_with_their_own_variables(monkeypatch):
    import os

    monkeypatch.setattr(backend(), "count_gpus", lambda: 2)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    tasks = dict.fromkeys("ab", (os.getenv, "CUDA_VISIBLE_DEVICES"))
    assert {value for _, value, _ in _workers.run(tasks, None, None, False)} == {"0", "1"}
