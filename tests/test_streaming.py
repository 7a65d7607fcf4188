import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_tsad import models
from keras_tsad.thresholds import AlarmRules
from tests.support import assert_same, faulty, waves


@pytest.fixture(scope="module")
def model():
    model = models.Mahalanobis(smoothing=5, alarm_rules=AlarmRules(2, 0.3, 12, accept_after=8))
    model.fit(waves(), verbose=0)
    return model


@pytest.mark.filterwarnings("ignore:Filled")
@given(st.sets(st.integers(1, 299), max_size=12), st.sets(st.integers(0, 299), max_size=20))
def test_any_cutting_with_restarts_and_gaps_equals_detect(model, cuts, gaps):
    series = faulty()[0].tz_localize("Europe/Paris")
    series.iloc[[170, 171, 250, 251, 299], 0] += 9
    series.iloc[sorted(gaps)] = np.nan
    whole, stream, reports = model.detect(series), model.stream(), []
    for rows in np.split(np.arange(300), sorted(cuts)):
        reports.append(stream.update(series.iloc[rows]))
        stream = model.stream().set_state(json.loads(json.dumps(stream.get_state())))
    assert_same(pd.concat([report.scores for report in reports]), whole.scores)
    assert pd.concat([report.flags for report in reports]).equals(whole.flags)
    events = pd.concat([report.events for report in reports if len(report.events)])
    events = events.drop_duplicates("start", keep="last")
    for column in ("start", "end", "peak", "sensors"):
        assert events[column].tolist() == whole.events[column].tolist()


def test_every_form_of_a_row(model):
    series, stream = faulty()[0], model.stream()
    forms = [
        lambda at: series.iloc[at],
        lambda at: series.iloc[at].to_numpy(),
        lambda at: series.iloc[at].tolist(),
        lambda at: series.iloc[at, ::-1].to_dict(),
        lambda at: series.iloc[[at]].to_dict("list"),
        lambda at: series.iloc[[at]],
    ]
    scores = [np.asarray(stream.update(forms[at % 6](at)).scores)[0] for at in range(18)]
    assert_same(scores, model.score(series[:18]))
    assert stream.rows_seen == 18


def test_one_sensor_takes_numbers_and_vectors():
    series, model = waves()["a"], models.Mahalanobis(smoothing=2)
    model.fit(series, verbose=0)
    stream = model.stream()
    pieces = [series.iloc[0], series[1:5], series.to_numpy()[5:9], series.to_frame().iloc[9]]
    assert_same(np.concatenate([stream.update(p).scores for p in pieces]), model.score(series[:10]))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, 2], "2 columns"),
        ({"a": 1, "b": 2}, "lacks.*'c'"),
        ({"a": 1, "b": "high", "c": 3}, "'b'.*'high'"),
        ([[1, 2, 3], [1, np.inf, 3]], "infinity in column 'b'"),
        (waves(3), "time order"),
    ],
)
def test_a_bad_row_changes_nothing(model, row, message):
    stream = model.stream()
    stream.update(faulty()[0][:155])
    before = stream.get_state()
    with pytest.raises(ValueError, match=message):
        stream.update(row)
    assert stream.get_state() == before


def test_state_is_bounded_and_restored_from_a_file(model, baseline, tmp_path):
    series, stream, path = faulty()[0].to_numpy(), model.stream(), tmp_path / "state.json"
    stream.update(series[:155])
    stream.save(path)
    assert len(stream.get_state()["recent"]) == model.context
    restored = model.stream().restore(path)
    assert restored.open_event["start"] == 151
    assert_same(restored.update(series[155:]).scores, model.score(series)[155:])
    assert restored.open_event is None
    with pytest.raises(ValueError, match="Start a new stream"):
        baseline.stream().restore(path)
    path.write_text(path.read_text()[:50])
    with pytest.raises(ValueError, match="truncated"):
        model.stream().restore(path)


@pytest.mark.every_backend
def test_streams_in_threads_are_independent(fitted):
    model, runs = fitted("TCN"), [waves(60, seed).to_numpy() for seed in range(4)]

    def follow(run):
        stream = model.stream()
        return [stream.update(row).scores[0] for row in run]

    with ThreadPoolExecutor(4) as threads:
        assert_same(list(threads.map(follow, runs)), model.score(runs))
