"""`keras-tsad watch` survives its input."""

import io
import json
import signal
from types import SimpleNamespace

import keras
import pandas as pd
import pytest

from keras_tsad._reading.lines import LineReader
from keras_tsad.cli import main
from tests.support import fit_plain, station

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
TRAINED = 96 * 14


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("watch")
    for name, zone in (("naive", None), ("zoned", "Europe/Paris")):
        fit_plain("AutoDetector", station(zone=zone)[:TRAINED]).save(folder / f"{name}.keras")
    return folder


@pytest.fixture
def watch(folder, tmp_path, monkeypatch, capsys):
    def run(lines, *options, model="naive"):
        source = io.BufferedReader(io.BytesIO("".join(lines).encode()))
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(source))
        state = ["--state", str(tmp_path / "state.json")]
        status = main(["watch", str(folder / f"{model}.keras"), *state, *options])
        out, err = capsys.readouterr()
        events = list(map(json.loads, out.splitlines()))
        opened = [event["start"] for event in events if event["event"] == "open"]
        return SimpleNamespace(status=status, opened=opened, events=events, err=err)

    return run


def lines_of(rows, fault, **options):
    rows = rows.copy()
    rows.iloc[fault, 2] += 3
    return rows.to_csv(header=False, **options).splitlines(keepends=True)


BAD_LINES = {
    "deep JSON": '{"a":' + "[" * 50_000,
    "a huge integer": '{"load":1' + "0" * 400 + ',"energy":1,"pressure":1}',
    "a list for a number": '{"load":[1],"energy":1,"pressure":1}',
    "cut short": "2025-10-25 01:1",
    "another separator": "1,5;2,5;x",
    "a decimal comma": '2025-10-25 01:15:00,"1,5",2,3',
    "a unit": "2025-10-25 01:15:00,5 kg,x,3",
    "a NUL byte and escape codes": "\0\x1b[2J,1,2,3\x07",
    "a date that is none": "2025-13-45 01:15:00,50,1,5",
    "a late row": "1999-01-01 00:00:00,50,1,5",
    "too long": "1" * 200_000,
}


@pytest.mark.parametrize("name", BAD_LINES)
def test_a_bad_line_costs_only_itself(watch, name):
    lines = lines_of(station()[TRAINED:][:20], 15)
    result = watch([*lines[:5], BAD_LINES[name] + "\n", *lines[6:]])
    assert (result.status, result.opened) == (1, ["2025-10-25 03:45:00"])
    assert result.err.count("\n") == 1 and "skipped line 6" in result.err
    assert result.err.strip().isprintable()


@pytest.mark.parametrize("first", ["0.31,5.02", "Connecting...", "1,5;2,5;x"])
def test_a_bad_first_line_too(watch, first):
    result = watch([first + "\n", *lines_of(station()[TRAINED:][:20], 15)])
    assert result.opened == ["2025-10-25 03:45:00"]


def test_input_of_other_sensors_is_refused_in_one_line(watch):
    result = watch(["time,x,y\n", *["2025-10-25 01:15:00,1,2\n"] * 500])
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "Line 2: `the input` lacks the column(s) 'load'" in result.err


def test_a_row_from_the_future_blocks_nothing_after_a_restart(watch):
    lines = lines_of(station()[TRAINED:][:20], 15)
    assert watch([*lines[:5], lines[5].replace("2025", "2026", 1)]).opened == []
    result = watch(lines[6:])
    assert (result.status, result.opened) == (0, ["2025-10-25 03:45:00"])


def test_lines_that_are_sent_again_after_a_restart_are_skipped(watch):
    lines = lines_of(station()[TRAINED:][:40], [10, 35])
    assert watch(lines[:25]).opened == ["2025-10-25 02:30:00"]
    assert watch(lines).opened == ["2025-10-25 08:45:00"]


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_the_order_of_day_and_month_and_an_open_event_outlast_a_restart(watch, form):
    lines = lines_of(station(days=23)["2025-10-31 20:00":][:50], slice(14, 18), date_format=form)
    start = pd.Timestamp("2025-10-31 23:30").strftime(form)
    assert watch(lines[:16]).opened == [start]
    result = watch(lines[16:])
    assert (result.status, result.err) == (0, "")
    assert [(event["event"], event["start"]) for event in result.events] == [("close", start)]


def test_a_doubtful_date_is_named_and_the_advice_settles_it(watch, tmp_path):
    lines = lines_of(station(days=23)["2025-11-01":][:20], 15, date_format="%d/%m/%Y %H:%M")
    assert "read as 2025-11-01" in watch(lines).err
    (tmp_path / "state.json").unlink()
    result = watch(lines, "--dayfirst")
    assert (result.err, result.opened) == ("", ["01/11/2025 03:45"])


@pytest.mark.parametrize("model", ["naive", "zoned"])
@pytest.mark.parametrize("form", ["wall times", "offsets"])
def test_the_repeated_autumn_hour_is_watched(watch, model, form):
    rows = station(zone="Europe/Paris" if form == "offsets" else None)[TRAINED:][90:130]
    result = watch(lines_of(rows, 20), model=model)
    assert (result.status, result.opened) == (0, [str(rows.index[20])])
    assert ("time zone" in result.err) == ((model == "zoned") != (form == "offsets"))


def test_epoch_times_are_instants(watch):
    rows = station(zone="Europe/Paris")[TRAINED:][:30]
    rows = rows.set_axis(rows.index.as_unit("s").asi8)
    result = watch(["time,load,energy,pressure\n", *lines_of(rows, 20)], model="zoned")
    assert (result.err, result.opened) == ("", ["2025-10-25 03:00:00"])


def test_the_handler_of_sigterm_is_put_back(watch):
    before = signal.getsignal(signal.SIGTERM)
    watch(lines_of(station()[TRAINED:][:3], 0))
    assert signal.getsignal(signal.SIGTERM) is before


def two_faults():
    rows = station()[TRAINED:].copy()
    rows.iloc[100:, 2] += 3
    rows.iloc[200:220, 0] += 10 * rows.iloc[:, 0].std()
    return rows


def test_events_that_overlap_have_ids_which_outlast_a_restart(watch):
    lines = two_faults().to_csv(header=False).splitlines(keepends=True)
    events = watch(lines[:210], "--escalations").events + watch(lines[210:300]).events
    told = [(event["event"], event["id"], event["severity"]) for event in events]
    assert told == [
        *[("open", 0, "warning"), ("escalate", 0, "critical")],
        *[("open", 1, "warning"), ("escalate", 1, "critical"), ("close", 1, "critical")],
    ]
    assert events[-1]["sensors"][0] == "load" and pd.Timedelta(events[-1]["duration"]).seconds


@pytest.mark.parametrize("change", ["muted", "retrained", "damaged", "other columns"])
def test_a_changed_model_file_is_taken_up_with_the_state(folder, watch, monkeypatch, change):
    model, path, rows = (
        keras.saving.load_model(folder / "naive.keras"),
        folder / "live.keras",
        two_faults(),
    )
    model.save(path)
    lines = rows[:300].to_csv().splitlines(keepends=True)

    def arriving(source):
        yield from lines[:150]
        if change == "muted":
            model.muted = ["pressure"]
            model.save(path)
            lines[150:] = [line.rpartition(",")[0] + ",ERR\n" for line in lines[150:]]
        elif change == "damaged":
            path.write_bytes(path.read_bytes()[:1000])
        else:
            columns = slice(2 if change == "other columns" else None)
            fit_plain("AutoDetector", station()[:TRAINED].iloc[:, columns], stretch=2).save(path)
        yield from lines[150:]

    monkeypatch.setattr(LineReader, "lines", staticmethod(arriving))
    result = watch([], model="live")
    told = [(event["event"], event["id"]) for event in result.events]
    assert told == [("open", 0), *[("close", 0)] * (change == "muted"), ("open", 1), ("close", 1)]
    taken = change in ("muted", "retrained")
    assert result.status == 0 and result.err.count("live.keras has changed") == 1
    assert ("is now in use" if taken else "the old model stays in use") in result.err


@pytest.mark.parametrize("form", ["header", "plain", "json"])
def test_a_muted_sensor_may_be_absent_from_the_lines(folder, watch, form):
    model, rows = keras.saving.load_model(folder / "naive.keras"), two_faults()[:130]
    model.muted = ["energy"]
    model.save(folder / "muted.keras")
    rows = rows.drop(columns="energy")
    text = rows.to_csv(header=form == "header")
    if form == "json":
        text = (
            rows.reset_index(names="time")
            .astype({"time": str})
            .to_json(orient="records", lines=True)
        )
    result = watch([text], model="muted")
    assert (result.status, result.err, result.opened) == (0, "", [str(rows.index[100])])
