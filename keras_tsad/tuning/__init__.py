"""KerasTuner searches, with or without labels."""

from keras_tsad.tuning._hypermodels import (
    HyperAutoDetector,
    HyperDetector,
    HyperSPREAD,
    HyperTCN,
    HyperTHOC,
    HyperUSAD,
)
from keras_tsad.tuning._injection import ANOMALY_KINDS, inject_anomalies
from keras_tsad.tuning._objective import objective

__all__ = [
    "ANOMALY_KINDS",
    "HyperAutoDetector",
    "HyperDetector",
    "HyperSPREAD",
    "HyperTCN",
    "HyperTHOC",
    "HyperUSAD",
    "inject_anomalies",
    "objective",
]
