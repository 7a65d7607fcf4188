"""Measures of detection quality, in NumPy. Labels and flags are 0 or 1, one a row."""

from keras_tsad.metrics._events import (
    affiliation_f1,
    detection_delay,
    event_f1,
    event_recall,
    false_alarms,
    point_adjust,
    point_adjusted_f1,
    range_f1,
)
from keras_tsad.metrics._pointwise import (
    auc_pr,
    auc_roc,
    best_f1,
    f1_star,
    f_beta,
    false_alarm_rate,
    precision,
    recall,
)
from keras_tsad.metrics._summary import evaluate
from keras_tsad.metrics._vus import vus_pr, vus_roc

__all__ = [
    "affiliation_f1",
    "auc_pr",
    "auc_roc",
    "best_f1",
    "detection_delay",
    "evaluate",
    "event_f1",
    "event_recall",
    "f1_star",
    "f_beta",
    "false_alarm_rate",
    "false_alarms",
    "point_adjust",
    "point_adjusted_f1",
    "precision",
    "range_f1",
    "recall",
    "vus_pr",
    "vus_roc",
]
