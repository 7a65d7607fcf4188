"""Two logical CPU devices against one. Each run needs a process, since devices are set at start."""

import json

import keras
import pytest

from tests.support import assert_same, faulty, run_python, small, traced_for, waves

TWO_DEVICES = """
import contextlib, json, sys
import keras
if keras.backend.backend() == "tensorflow":
    import tensorflow as tf
    (cpu,) = tf.config.list_physical_devices("CPU")
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    scope, devices = strategy.scope, lambda weight: len(weight.value.values)
else:
    keras.distribution.set_distribution(keras.distribution.DataParallel())
    scope, devices = contextlib.nullcontext, lambda weight: len(weight.value.devices())
from tests.support import faulty, small, waves
if sys.argv[1] == "as on a GPU":
    from keras_tsad._fitting import training
    training._FEWEST_DEVICE_ROWS, training.backend().count_gpus = 0, lambda: 2
found = {}
for name, settings in (("TCN", {"dropout": 0.0}), ("USAD", {})):
    with scope():
        model = small(name, steps_per_epoch=4, **settings)
        model.compile(keras.optimizers.SGD(0.1))
    history = model.fit(waves(), epochs=3, verbose=0).history
    assert devices(model.trainable_weights[0]) == 2
    found[name] = [model.score(faulty()[0]).tolist(), history["loss"]]
print(json.dumps(found))
"""


@pytest.mark.every_backend
@pytest.mark.skipif(keras.backend.backend() == "torch", reason="torch has one CPU device")
@pytest.mark.parametrize("path", traced_for(["plain"], ["plain", "as on a GPU"]))
def test_two_devices_give_the_single_device_result(path):
    found = json.loads(
        run_python(TWO_DEVICES, path, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    )
    for name, settings in (("TCN", {"dropout": 0.0}), ("USAD", {})):
        # Plain SGD, because Adam would hide a wrongly scaled gradient.
        model = small(name, steps_per_epoch=4, **settings)
        model.compile(keras.optimizers.SGD(0.1))
        history = model.fit(waves(), epochs=3, verbose=0).history
        assert_same(found[name][0], model.score(faulty()[0]), 1e-3)
        assert_same(found[name][1], history["loss"], 1e-3)


REWRITES = """
import json
import tensorflow as tf
from tests.support import small, waves
strategy, rewritten = tf.distribute.MirroredStrategy(["CPU:0"]), []
distribute = strategy.experimental_distribute_dataset
def recording(dataset):
    optimization = dataset.options().experimental_optimization
    rewritten.append(optimization.apply_default_optimizations is not False)
    return distribute(dataset)
strategy.experimental_distribute_dataset = recording
with strategy.scope():
    model = small("TCN", steps_per_epoch=2)
model.fit(waves(), epochs=1, verbose=0)
model.evaluate(waves(), verbose=0)
print(json.dumps(rewritten))
"""


@pytest.mark.on_tensorflow
def test_a_strategy_gets_datasets_with_the_default_rewrites():
    """Without them TensorFlow crashes, but too rarely to test for the crash itself."""
    training, validation, evaluation = json.loads(run_python(REWRITES, backend="tensorflow"))
    assert training and validation and evaluation
