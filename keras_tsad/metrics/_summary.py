"""All the metrics at once."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from keras_tsad.metrics import _events, _pointwise
from keras_tsad.metrics._vus import volumes

_OF_SCORES: dict[str, Callable[[ArrayLike, ArrayLike], float]] = {
    "auc_pr": _pointwise.auc_pr,
    "auc_roc": _pointwise.auc_roc,
    "best_f1": _pointwise.best_f1,
}
_OF_FLAGS: dict[str, Callable[[ArrayLike, ArrayLike], float]] = {
    "precision": _pointwise.precision,
    "recall": _pointwise.recall,
    "f1": _pointwise.f_beta,
    "range_f1": _events.range_f1,
    "event_f1": _events.event_f1,
    "affiliation_f1": _events.affiliation_f1,
    "point_adjusted_f1": _events.point_adjusted_f1,
    "event_recall": _events.event_recall,
    "detection_delay": _events.detection_delay,
    "false_alarm_rate": _pointwise.false_alarm_rate,
}


def evaluate(
    labels: ArrayLike, scores: ArrayLike, flags: ArrayLike | None = None, window: int = 100
) -> dict[str, float]:
    """Every metric of one series by name, VUS-PR first.

    Those that need a threshold are included only if `flags` is given. `best_f1` picks its
    threshold with the labels, and `point_adjusted_f1` flatters: read both as upper bounds.
    """
    results = dict(zip(("vus_pr", "vus_roc"), volumes(labels, scores, window), strict=True))
    results |= {name: _OF_SCORES[name](labels, scores) for name in _OF_SCORES}
    if flags is not None:
        results |= {name: _OF_FLAGS[name](labels, flags) for name in _OF_FLAGS}
    return results


NAMES = ["vus_pr", "vus_roc", *_OF_SCORES, *_OF_FLAGS]
