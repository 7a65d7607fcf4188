"""Repeated, late and wrongly dated rows cost a stream at most themselves."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.support import ROOT, assert_same, fit_plain, station

pytestmark = pytest.mark.filterwarnings("ignore:The stamp .* does not fit", "ignore:Filled")
TRAINED = 96 * 14
FAULTS = {"load": slice(60, 70), "pressure": slice(150, 165), "energy": slice(230, 240)}
KINDS = {
    "calendar": ("AutoDetector", None, {}),
    "calendar in a zone": ("AutoDetector", "Europe/Paris", {}),
    "plain": ("Mahalanobis", None, {"smoothing": 4}),
    "no step": ("Mahalanobis", None, {"smoothing": 4, "safeguards": False}),
}
AHEAD = st.sampled_from(["7h", "36h", "365D", "3653D"]).map(pd.Timedelta)


@cache
def case(kind):
    """A model, later rows with a clock change at row 108 and three faults, and their flags."""
    name, zone, options = KINDS[kind]
    series = station(zone=zone)
    model, rows = fit_plain(name, series[:TRAINED], **options), series[TRAINED:][:300].copy()
    rows.iloc[FAULTS["load"], 0] += 60
    rows.iloc[FAULTS["pressure"], 2] += 2
    rows.iloc[FAULTS["energy"].start :, 1] += 200 * np.minimum(np.arange(1, 71), 10)
    flags = model.detect(rows).flags.to_numpy()
    assert all(flags[fault].mean() > 0.6 for fault in FAULTS.values())
    return model, rows, flags


def restarted(model, stream):
    return model.stream().set_state(json.loads(json.dumps(stream.get_state(), allow_nan=False)))


def moved(rows, by):
    return rows.set_axis(rows.index + by)


class Accidents(RuleBasedStateMachine):
    """Sends each row of a case once, in order, unless an accident loses it.

    Two good rows follow each loss: to lose every other row would be a change of step.
    """

    def __init__(self, kind):
        super().__init__()
        self.model, self.rows, self.clean = case(kind)
        self.stream, self.next = self.model.stream(), 0
        self.flags, self.in_vain = np.zeros((2, len(self.rows)), bool)

    def running(self):
        return 0 < self.next < len(self.rows) - 10

    def send(self, count, ahead=None):
        own = slice(self.next, self.next + count)
        rows = self.rows[own] if ahead is None else moved(self.rows[own], ahead)
        self.flags[own], self.next = self.stream.update(rows).flags, self.next + len(rows)

    def refused(self, rows, message):
        before = self.stream.get_state()
        with pytest.raises(ValueError, match=message):
            self.stream.update(rows)
        assert self.stream.get_state() == before

    @initialize(count=st.integers(1, 200))
    def begin(self, count):
        self.send(count)

    @precondition(running)
    @rule(count=st.sampled_from([1, 2, 5, 40]))
    def rows_in_order(self, count):
        self.send(count)

    @rule()
    def restart(self):
        self.stream = restarted(self.model, self.stream)

    @precondition(running)
    @rule(times=st.sampled_from([1, 15]), together=st.booleans())
    def repeats(self, times, together):
        last = self.rows.iloc[[self.next - 1]]
        for rows in [pd.concat([last] * times)] if together else [last] * times:
            assert self.stream.update(rows).flags.eq(self.flags[self.next - 1]).all()

    # Between 23:00 and 04:00 of that night, a step back may be some zone's clock change.
    @precondition(lambda self: self.running() and self.next > 30 and not 92 < self.next < 135)
    @rule(back=st.integers(2, 20))
    def late_row(self, back):
        self.refused(self.rows.iloc[[self.next - back]], "time order")

    # Wall times cannot show a clock change that is made while they are wrong.
    @precondition(lambda self: self.running() and not 104 < self.next <= 108)
    @rule(count=st.integers(1, 3), ahead=AHEAD)
    def rows_dated_ahead(self, count, ahead):
        self.in_vain[self.next : self.next + count] = True
        for _ in range(count):
            self.send(1, ahead)
            self.restart()
        self.send(2)

    @precondition(running)
    @rule(ahead=AHEAD)
    def row_dated_ahead_among_others(self, ahead):
        own = slice(self.next, self.next + 5)
        rows, self.in_vain[self.next + 2] = self.rows[own], True
        report = self.stream.update(pd.concat([rows[:2], moved(rows[2:3], ahead), rows[3:]]))
        self.flags[own], self.next = report.flags, own.stop
        assert len(report.explain()["event"].unique()) <= len(report.events)

    @precondition(lambda self: self.running() and self.next > 3)
    @rule(how=st.sampled_from(["dated back", "infinite", "text"]))
    def lost_row(self, how):
        row = self.rows.iloc[[self.next]]
        if how == "dated back":
            self.refused(moved(row, -pd.Timedelta("3653D")), "time order")
        else:
            self.refused(row.assign(load=np.inf if how == "infinite" else "off"), "'load'")
        self.in_vain[self.next], self.next = True, self.next + 1
        self.send(2)

    def teardown(self):
        if self.next < len(self.rows):
            self.send(len(self.rows))
        for fault in FAULTS.values():
            due = self.clean[fault] & ~self.in_vain[fault]
            assert np.sum(due & ~self.flags[fault]) <= 1
        near_an_alarm = np.convolve(self.clean, np.ones(7), "same") > 0
        assert not np.any(self.flags & ~near_an_alarm)


# A model that knows no step cannot tell a lost row from a meter that runs twice as fast.
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "no step"])
def test_accidents_cuts_and_restarts_leave_the_flags_as_on_clean_rows(kind):
    # Shrinking a failure takes minutes.
    options = settings(max_examples=15, stateful_step_count=20, phases=[Phase.generate])
    run_state_machine_as_test(lambda: Accidents(kind), settings=options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_repeated_autumn_hour_is_scored_row_by_row(kind):
    model, rows, _ = case(kind)
    stream = model.stream()
    stream.update(rows[:100])
    reports = [stream.update(rows[at : at + 1]) for at in range(100, 120)]
    assert_same([r.scores.iloc[0] for r in reports], model.score(rows)[100:120], 1e-3)
    assert not any(len(r.gaps) or r.warm_up.any() or r.flags.any() for r in reports)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("first", "count"), [(0, 1), (20, 1), (20, 20)])
def test_a_clock_that_was_a_year_ahead_is_put_right(kind, first, count):
    model, rows, flags = case(kind)
    stream, stop = model.stream(), first + count
    if first:
        stream.update(rows[:first])
    with pytest.warns(UserWarning, match="The stamp 2026-10-25 .* is taken to be wrong"):  # noqa: PT031
        stream.update(moved(rows[first:stop], pd.Timedelta("365D")))
        stream = restarted(model, stream)
        report = stream.update(rows[stop:])
    assert report.flags.tolist() == flags[stop:].tolist()


def test_a_true_gap_is_believed_and_rows_from_within_it_are_late():
    model, rows, _ = case("calendar")
    stream, kept = model.stream(), pd.concat([rows[:30], rows[60:100]])
    flags = [stream.update(kept[at : at + 1]).flags.iloc[0] for at in range(len(kept))]
    assert flags == model.detect(kept).flags.tolist() and any(flags[30:40])
    with pytest.raises(ValueError, match="time order"):
        stream.update(rows[31:32])


def test_a_second_reading_under_one_stamp_does_not_stop_a_meter():
    model, rows, _ = case("calendar")
    stream = model.stream()
    stream.update(rows[:30])
    assert not stream.update(rows[29:30] + 0.01).flags.any()
    assert not stream.update(rows[30:50]).flags.any()


@pytest.mark.filterwarnings("ignore:.*repeated time stamp")
def test_stamps_that_are_coarser_than_the_rows_are_no_repeats():
    series = station()[["pressure"]].round(1)
    series.index = series.index.floor("h") - pd.Timedelta("60D")
    model, rows = fit_plain("Mahalanobis", series[:TRAINED][:1000]), series[1000:1200]
    stream = model.stream()
    stream.update(rows[:100])
    scores = [stream.update(rows[at : at + 1]).scores.iloc[0] for at in range(100, 200)]
    assert_same(scores, model.score(rows)[100:])


def test_a_state_of_format_2_that_a_wrong_date_had_blocked_recovers():
    model, rows, flags = case("plain")
    stream = model.stream().restore(ROOT / "tests/fixtures/stream_format_2.json")
    assert stream.get_state()["last_time"]["timestamp"].startswith("2026")
    assert stream.update(rows[21:]).flags.tolist()[39:] == flags[60:].tolist()
