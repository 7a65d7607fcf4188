"""Whole detectors of a released format still give the scores and the events that they gave."""

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tsad import models
from tests.make_alarm_fixtures import STREAMED_ROWS, recorded
from tests.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:The readings of 'pressure' are rounded")


@pytest.mark.parametrize("name", ["default", "steered", "network_inside", "codes_holidays_meter"])
def test_scores_stay_and_each_event_is_still_reported(name):
    path, rows, then = recorded(4, name)
    model = keras.saving.load_model(path)
    report = model.detect(rows)
    assert model.threshold == then["threshold"]
    assert_same(report.scores, then["scores"], 1e-3)
    assert_same(model.score(rows, hindsight=True), then["hindsight"], 1e-3)
    assert then["events"] and report.flags.iloc[then["flagged"]].mean() > 0.9
    now = report.events
    for event in then["events"]:
        overlapping = now[(now["start"] <= event["end"]) & (now["end"] >= event["start"])]
        assert event["sensors"][0] in [sensors[0] for sensors in overlapping["sensors"]]


def test_weights_load_into_a_new_default():
    path, rows, then = recorded(4, "default")
    model = models.AutoDetector(seed=0)
    model.load_weights(path.with_suffix(".weights.h5"))
    assert_same(model.score(rows), then["scores"], 1e-3)


def test_a_stream_carries_on_in_the_middle_of_its_event():
    path, rows, then = recorded(4, "default")
    stream = keras.saving.load_model(path).stream().restore(path.with_name("stream.json"))
    event, later = stream.open_event, stream.update(rows[STREAMED_ROWS:])
    assert_same(later.scores, then["scores"][STREAMED_ROWS:], 1e-3)
    assert event["start"] == pd.Timestamp(then["events"][event["id"]]["start"])
    assert later.events[["id", "start"]].iloc[0].tolist() == [event["id"], event["start"]]
    assert np.all(later.flags[:40]) and not np.any(later.flags[60:120])
