"""What is searched. The first value of each list is the detector's default."""

from __future__ import annotations

from typing import Any

from keras_tsad.models import SPREAD, TCN, THOC, USAD, Detector, NearestWindow

# A hyperparameter's values must be of one type, so 0 stands for "auto".
AUTO = 0
SMOOTHINGS = [AUTO, 8, 24, 96, 192]

_Space = dict[str, list[Any]]
FAMILIES: dict[str, tuple[type[Detector], _Space]] = {
    "tcn": (
        TCN,
        {
            "window": [AUTO, 8, 16, 64, 150],
            "horizon": [4, 2, 10, 20],
            "filters": [32, 16, 64],
            "kernel_size": [3, 2],
            "multi_scale": [True, False],
            "persistence": [True, False],
            "dropout": [0.0, 0.02],
            "learning_rate": [3e-3, 1e-2],
        },
    ),
    "thoc": (
        THOC,
        {
            "window": [AUTO, 32, 80, 100],
            "units": [32, 64, 84],
            "clusters": [4, 1, 6, 12, 18],
            "dilations": ["1,2,4", "1,3,9", "1,4,12"],
            "orthogonality_weight": [1.0, 0.01, 0.1, 10.0],
            "tss_weight": [10.0, 0.1, 1.0, 100.0],
            "scoring": ["forecast", "cluster"],
            "learning_rate": [1e-2, 1e-3, 3e-3],
        },
    ),
    "usad": (
        USAD,
        {
            "window": [AUTO, 5, 10, 12, 20, 50, 100],
            "latent_units": [16, 5, 10, 20, 40, 100],
            "hidden_units": [64, 32, 128],
            "alpha": [0.5, 0.0, 0.1, 0.2, 0.7, 0.9],
            "downsample": [1, 5, 10],
            "learning_rate": [3e-3, 1e-3, 1e-2],
        },
    ),
    "spread": (
        SPREAD,
        {
            "window": [AUTO, 20, 60, 100],
            "units": [32, 50, 100, 150, 200, 250],
            "depth": [1, 2, 3],
            "reduced_units": [float(AUTO), 0.25, 0.5],
            "l1": [0.01, 0.0, 0.1],
            "dropout": [0.0, 0.25],
            "scoring": ["window", "last"],
            "learning_rate": [1e-2, 5e-4, 3e-3],
        },
    ),
    "nearest_window": (
        NearestWindow,
        {"window": [AUTO, 4, 16, 128], "memory_size": [512, 128, 1024]},
    ),
}
EMPHASES = [1.0, 0.25, 4.0]
_USUAL_VIEWS = ("level", "forecast", "raw", "centered", "normalized", "statistics")
AUTO_SPACE: _Space = {
    "stretch": [1.0, 0.5, 2.0],
    "network": [True, False],
    **{f"{kind}_emphasis": EMPHASES for kind in _USUAL_VIEWS},
}


def as_argument(name: str, value: Any) -> Any:
    """A hyperparameter's value as the detector's argument."""
    if name in ("window", "smoothing", "reduced_units") and value == AUTO:
        return "auto"
    if name == "dilations" and isinstance(value, str):
        return [int(part) for part in value.split(",")]
    return value
