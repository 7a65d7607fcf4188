"""The detectors. `AutoDetector()` is the one to start with; `Detector` is their contract."""

from keras_tsad.models._auto_detector import AutoDetector
from keras_tsad.models._detector import Detector
from keras_tsad.models._ensemble import Ensemble
from keras_tsad.models._mahalanobis import Mahalanobis
from keras_tsad.models._nearest_window import NearestWindow
from keras_tsad.models._spread import SPREAD, EncDecAD
from keras_tsad.models._tcn import TCN
from keras_tsad.models._thoc import THOC
from keras_tsad.models._usad import USAD

__all__ = [
    "SPREAD",
    "TCN",
    "THOC",
    "USAD",
    "AutoDetector",
    "Detector",
    "EncDecAD",
    "Ensemble",
    "Mahalanobis",
    "NearestWindow",
]
