import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as sklearn

from keras_tsad import metrics
from tests.support import ROOT

NAMES = {
    "AUC-PR": "auc_pr",
    "AUC-ROC": "auc_roc",
    "VUS-PR": "vus_pr",
    "VUS-ROC": "vus_roc",
    "Standard-F1": "f1",
    "PA-F1": "point_adjusted_f1",
    "Event-based-F1": "event_f1",
    "R-based-F1": "range_f1",
    "Affiliation-F": "affiliation_f1",
}
VECTORS = ROOT / "tests/fixtures/metric_vectors.json"


@pytest.mark.parametrize("case", json.loads(VECTORS.read_text()), ids=lambda case: case["name"])
def test_values_match_tsb_ad(case):
    scores = np.array(case["scores"])
    labels = np.zeros(len(scores))
    for start, stop in case["events"]:
        labels[start:stop] = 1
    found = metrics.evaluate(labels, scores, scores > case["threshold"], case["vus_window"])
    assert next(iter(found)) == "vus_pr"
    for theirs, expected in case["expected"].items():
        assert found[NAMES[theirs]] == pytest.approx(expected, abs=1e-9)


@st.composite
def labelled_scores(draw):
    rows = draw(st.lists(st.tuples(st.booleans(), st.integers(0, 6)), max_size=40))
    rows = draw(st.permutations([*rows, (True, 3), (False, 2)]))
    return np.array(rows, float).T


def slow_vus_pr(labels, scores, window):
    """One pass for each buffer and threshold, straight from the definition."""
    rows = np.arange(len(labels))
    edges = np.flatnonzero(np.diff(np.r_[0, labels, 0]))
    events = list(zip(edges[::2], edges[1::2] - 1, strict=True))
    areas = []
    for width in range(window + 1):
        soft, zones = labels.copy(), []
        for first, last in events:
            gap = np.maximum(first - rows, rows - last)
            near = (gap > 0) & (gap <= width // 2)
            soft[near] += np.sqrt(1 - gap[near] / max(width, 1))
            zone = gap <= width // 2
            zones.append(zones.pop() | zone if zones and (zones[-1] & zone).any() else zone)
        area = reached = 0
        for threshold in sorted(set(scores), reverse=True):
            flags = scores >= threshold
            credit = np.minimum(soft, 1) * flags
            positives = labels.sum() + credit[labels == 0].sum() / 2
            recall = min(credit.sum() / positives, 1) * np.mean([flags[z].any() for z in zones])
            area, reached = area + (recall - reached) * credit.sum() / flags.sum(), recall
        areas.append(area)
    return np.mean(areas)


@given(labelled_scores(), st.integers(0, 12))
def test_vus_equals_its_definition(case, window):
    assert metrics.vus_pr(*case, window) == pytest.approx(slow_vus_pr(*case, window))


@given(labelled_scores())
def test_pointwise_metrics_equal_scikit_learn(case):
    labels, scores = case
    assert metrics.auc_roc(*case) == pytest.approx(sklearn.roc_auc_score(*case))
    assert metrics.auc_pr(*case) == pytest.approx(sklearn.average_precision_score(*case))
    assert metrics.f_beta(labels, scores > 2, 0.1) == pytest.approx(
        sklearn.fbeta_score(labels, scores > 2, beta=0.1)
    )
    best = max(metrics.f_beta(labels, scores >= level) for level in scores)
    assert metrics.best_f1(*case) == pytest.approx(best)


def test_event_metrics_by_hand():
    labels, flags = [0, 1, 1, 1, 0, 0, 1, 0, 1, 1], [1, 0, 0, 1, 0, 0, 0, 0, 1, 0]
    assert metrics.detection_delay(labels, flags) == 1
    assert metrics.event_recall(labels, flags) == pytest.approx(2 / 3)
    assert metrics.false_alarm_rate(labels, flags) == 0.25
    assert metrics.false_alarm_rate([0, 0], [0, 1]) == 0.5
    assert metrics.point_adjust(labels, flags).tolist() == [1, 1, 1, 1, 0, 0, 0, 0, 1, 1]


def test_no_flags_at_all():
    found = metrics.evaluate([0, 1, 0], [1, 2, 3], [0, 0, 0])
    assert np.isnan(found.pop("detection_delay"))
    assert not any(list(found.values())[5:])


@pytest.mark.parametrize(
    ("labels", "scores", "message"),
    [
        ([0, 0], [1, 2], "only one class"),
        ([0, 1], [1, np.nan], "`scores` holds NaN at row 1"),
        ([0, 1, 0], [1, 2], "`labels` has 3 rows, but `scores` has 2"),
        ([0, 2], [1, 2], "row 1 is 2"),
        ([], [], "one value a row"),
    ],
)
def test_bad_input(labels, scores, message):
    with pytest.raises(ValueError, match=message):
        metrics.evaluate(labels, scores)
