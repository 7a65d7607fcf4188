import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ["MPLBACKEND"] = "Agg"
# Otherwise tf2onnx copies the whole graph before each of its passes, to hide one that fails.
os.environ["TF2ONNX_CATCH_ERRORS"] = "FALSE"

import keras
import pytest
from hypothesis import settings

from keras_tsad import models
from tests.support import fit_small, waves

# JAX compiles each operation anew for every shape.
EXAMPLES = 5 if keras.backend.backend() == "jax" else 30
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=EXAMPLES, database=None
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise every collection of garbage walks through all that the back ends imported.
    gc.freeze()
    # Tracing makes millions of objects, and by default every 700 start a collection.
    gc.set_threshold(200_000)


@pytest.fixture(scope="session")
def fitted():
    """Each detector, small, fitted once on `waves()`. Tests must leave it as they found it."""
    cache = {}

    def get(name):
        if name not in cache:
            cache[name] = fit_small(name)
        return cache[name]

    return get


@pytest.fixture
def baseline():
    """A detector that is quick to fit, for tests of what all detectors share."""
    model = models.Mahalanobis(smoothing=4)
    model.fit(waves(), verbose=0)
    return model
