"""One series, with no clean part."""

import json

import numpy as np
import pandas as pd
import pytest

import keras_tsad as tsad
from keras_tsad import _scanning
from keras_tsad.cli import main


def waves(rows=3000):
    noise = np.random.default_rng(0).normal(0, 0.1, (rows, 2))
    values = np.sin(np.arange(rows)[:, None] * 2 * np.pi / 50 + [0, 1]) + noise
    return pd.DataFrame(values, pd.date_range("2025-01-01", periods=rows, freq="s"), ["a", "b"])


@pytest.mark.parametrize("start", [0, 1350, 2700])
def test_a_fault_of_a_tenth_is_found_wherever_it_is(start):
    rows = waves()
    rows.iloc[start : start + 300, 1] += 3
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert flags[start : start + 300].mean() > 0.9
    assert flags.sum() - flags[max(start - 20, 0) : start + 320].sum() <= 30


def test_a_recurring_shape_is_found_every_time():
    rows, starts = waves(), [300, 1000, 1700, 2600]
    for start in starts:
        rows.iloc[start : start + 40, 0] *= -1
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert all(flags[start : start + 40].any() for start in starts)
    assert flags.mean() < 0.12


@pytest.mark.parametrize(("days", "daily_swing"), [(5, 0), (28, 0.5)])
def test_a_steady_drift_is_not_learned_as_a_cycle(days, daily_swing):
    at = np.arange(days * 96)
    wear = 5 + 5 * at / len(at) + np.random.default_rng(days).normal(0, 0.05, len(at))
    wear += daily_swing * np.sin(2 * np.pi * at / 96)
    start = int(0.8 * len(at))
    wear[start : start + 12] += 1
    rows = pd.Series(wear, pd.date_range("2026-05-01", periods=len(at), freq="15min"))
    flags = tsad.scan(rows, verbose=0).flags.to_numpy()
    assert flags[start : start + 12].all()
    assert flags.sum() == flags[start - 8 : start + 30].sum()


def test_no_row_is_judged_by_a_model_that_trained_on_it(monkeypatch):
    rows, trained, judged = waves(400), [], []
    fit, signals_of = _scanning.Pool.fit, _scanning._signals_of

    def spy_on_fit(pool, recipe, runs, **options):
        trained.append(pd.concat(runs).index)
        return fit(pool, recipe, runs, **options)

    def spy_on_scoring(model, run, start, stop):
        judged.append(rows.index[start:stop])
        return signals_of(model, run, start, stop)

    monkeypatch.setattr(_scanning.Pool, "fit", spy_on_fit)
    monkeypatch.setattr(_scanning, "_signals_of", spy_on_scoring)
    tsad.scan(rows, verbose=0)
    assert sum(map(len, judged[:4])) == len(rows)
    assert not any(own.isin(seen).any() for own, seen in zip(judged, trained, strict=True))


def test_the_command_ranks_and_explains_the_events_of_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    rows = waves()
    rows.iloc[500:510, 0] += 3
    rows.iloc[2200:2210, 1] -= 20
    rows.to_csv(path := tmp_path / "rows.csv")
    assert main(["scan", str(path), "--json", "--html", str(tmp_path / "page.html")]) == 0
    printed = capsys.readouterr()
    assert [event["sensors"][0] for event in json.loads(printed.out)] == ["b", "a"]
    assert "Scanning" in printed.err and "b low" in (tmp_path / "page.html").read_text("utf-8")
    explained = tsad.scan(path, verbose=0).explain()
    assert explained[["event", "sensor", "kind"]].values.tolist() == [
        [0, "b", "low"],
        [1, "a", "high"],
    ]


def test_an_output_that_cannot_be_written_is_refused_before_the_file_is_read(tmp_path, capsys):
    page = str(tmp_path / f"{'x' * 300}.html")
    assert main(["scan", "absent.csv", "--html", page]) == 1
    assert f"Cannot write {page}: File name too long" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.zeros(30), "needs 80"),
        ([np.zeros(99)] * 2, "one series"),
        (np.full(99, np.nan), "missing|NaN"),
    ],
)
def test_what_cannot_be_scanned_is_refused(x, cause):
    with pytest.raises(ValueError, match=cause):
        tsad.scan(x, verbose=0)
