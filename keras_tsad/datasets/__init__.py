"""Public data sets, and a synthetic plant.

The loaders read the folder in `KERAS_TSAD_DATA` if it is set, and otherwise download into
`~/.cache/keras_tsad`.
"""

from keras_tsad.datasets._dataset import Dataset
from keras_tsad.datasets._generator import make_plant, make_series
from keras_tsad.datasets._public import (
    entities,
    load_ecg,
    load_gesture,
    load_msl,
    load_nab,
    load_power_demand,
    load_skab,
    load_smap,
    load_smd,
    load_space_shuttle,
    read_tsb_ad,
)

__all__ = [
    "Dataset",
    "entities",
    "load_ecg",
    "load_gesture",
    "load_msl",
    "load_nab",
    "load_power_demand",
    "load_skab",
    "load_smap",
    "load_smd",
    "load_space_shuttle",
    "make_plant",
    "make_series",
    "read_tsb_ad",
]
