import errno
import io
import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import keras
import pandas as pd
import pytest

from keras_tsad.cli import main
from tests.support import assert_same, bakery, bakery_faults, environment, faulty, waves

pytestmark = pytest.mark.filterwarnings("default::UserWarning")
COMMAND = str(Path(sys.executable).with_name("keras-tsad"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, baseline):
    monkeypatch.chdir(tmp_path)
    series, labels = faulty()
    waves().to_csv("train.csv")
    series.assign(anomaly=labels).to_csv("test.csv", sep=";")
    baseline.save("model.keras")

    def run(line, stdin=""):
        monkeypatch.setattr(
            "sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(stdin.encode())))
        )
        status = main(line.split())
        return SimpleNamespace(status=status, **capsys.readouterr()._asdict())

    return run


@pytest.mark.parametrize("start", [[COMMAND], ["-m", "keras_tsad"]])
def test_help_does_not_import_keras(start):
    command = [sys.executable, "-X", "importtime", *start, "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, env=environment())
    assert "--model" in result.stdout
    assert "keras_tsad.cli" in result.stderr and "keras.src" not in result.stderr


@pytest.mark.on_tensorflow
def test_the_demo_finds_every_fault_and_starts_quietly(tmp_path):
    variables = environment()
    del variables["TF_CPP_MIN_LOG_LEVEL"]
    result = subprocess.run(
        [COMMAND, "demo"], cwd=tmp_path, capture_output=True, text=True, env=variables
    )
    assert [line.split()[0] for line in result.stderr.splitlines()] == ["Fitting", *["Saved"] * 3]
    found = result.stdout.split("Report:")[1]
    assert all(name in found for name in ("pressure", "temperature", "flow", "vibration"))
    assert sorted(path.name for path in (tmp_path / "demo").iterdir()) == [
        "plant.html",
        "plant.keras",
        "plant.png",
    ]


def test_dismiss_accept_and_mute_change_the_model_file_and_can_be_undone(run):
    def starts(model="auto.keras"):
        return [
            event["start"][11:16] for event in json.loads(run(f"detect {model} new.csv --json").out)
        ]

    rows = waves(900, seed=1, start="2025-02-01")
    rows.iloc[[*range(120, 130), *range(360, 370)], 1] += 30
    rows.iloc[600:, 0] += 3
    rows.to_csv("new.csv")
    assert run("fit train.csv -o auto.keras -q --epochs 1 --min-change a=1 c=5%").status == 0
    assert starts() == ["02:00", "06:00", "10:00"]
    assert (
        "Dismissed [0]: 'b' from 2025-02-01 02:00"
        in run("dismiss auto.keras new.csv --event 0").out
    )
    assert starts() == ["10:00"]
    assert "Accepted [0]: 'a' +" in run("accept auto.keras new.csv --start 2025-02-01T10:00").out
    assert run("dismiss auto.keras --undo -o other.keras").status == 0
    assert starts("other.keras")[:2] == ["02:00", "06:00"] and "06:00" not in starts()
    assert "Accepted" not in run("accept auto.keras --undo 0").out
    assert "Muted: 'a'" in run("mute auto.keras a").out
    rows.assign(a=["ERR", 1, 2] * 300).to_csv("new.csv")
    assert starts() == []
    assert run("mute auto.keras a --undo").out.splitlines()[1:] == [
        "min_change: {'a': 1.0, 'c': '5%'}"
    ]
    assert keras.saving.load_model("auto.keras").optimizer.iterations > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("dismiss model.keras test.csv --start 2025-02-01", "either --start and --end, or --event"),
        ("dismiss model.keras test.csv --event 7", "1 event(s), and none with the id 7"),
        ("dismiss model.keras test.csv --start noon --end 2", "`start` must be a label"),
        ("dismiss model.keras", "Give the FILE"),
        ("dismiss model.keras --undo", "of what was dismissed, model.keras has none"),
        ("accept model.keras test.csv --sensors z", "`sensors` names 'z'"),
        ("accept model.keras test.csv --sensors b -o new.h5", "must end in .keras"),
        ("mute model.keras a", "cannot mute a sensor"),
        ("mute model.keras a --undo", "'a' is not muted"),
        ("fit train.csv -o new.keras --min-change 1 a=2", "as one size for all"),
    ],
)
def test_a_mistake_in_steering_leaves_the_model_file_alone(run, line, message):
    before, result = Path("model.keras").read_bytes(), run(line)
    assert result.status == 1 and message in result.err
    assert Path("model.keras").read_bytes() == before


def test_text_inputs_holidays_and_kinds_in_fit_detect_and_watch(run):
    bakery()[:3000].to_csv("bakery.csv")
    rows, faults = bakery_faults()
    rows.to_csv("later.csv")
    flags = "--inputs product --kinds tank=state --holidays 2025-02-12 2025-05-29"
    assert run(f"fit bakery.csv -o new.keras --seed 0 {flags}").status == 0
    assert keras.saving.load_model("new.keras").get_config()["kinds"] == {"tank": "state"}
    events = json.loads(run("detect new.keras later.csv --json").out)
    assert [event["sensors"][0] for event in events] == list(faults)
    rows.iloc[20, 0] = "barley"
    watched = run("watch new.keras", rows[:130].to_csv())
    assert watched.status == 0 and "'barley'" in watched.err
    assert json.loads(watched.out.splitlines()[0])["start"] == str(rows.index[96])
    assert "NAME=level" in run("fit train.csv -o new.keras --kinds level").err


def test_fit_then_detect(run):
    fitted = run("fit train.csv -o new.keras --model nearest-window --window 8")
    assert (fitted.status, fitted.out) == (0, "")
    assert "val_loss" in fitted.err
    (event,) = json.loads(run("detect new.keras test.csv --json").out)
    assert (event["start"], event["sensors"][0]) == ("2025-02-01T02:30:00", "b")
    assert "02:30:00" in run("detect new.keras test.csv").out
    assert run("detect new.keras test.csv -o scores.csv --plot plot.png").out == ""
    assert_same(
        pd.read_csv("scores.csv")["score"], keras.saving.load_model("new.keras").score(faulty()[0])
    )
    assert Path("plot.png").stat().st_size > 10_000


def test_the_default_takes_roles_and_names_the_columns_when_one_is_unknown(run):
    fitted = run("fit train.csv -o new.keras --epochs 1 -q --inputs a --direction b=down")
    assert "Saved AutoDetector" in fitted.err
    config = keras.saving.load_model("new.keras").get_config()
    assert (config["inputs"], config["direction"]) == (["a"], {"b": "down"})
    assert json.loads(run("detect new.keras test.csv --json --hindsight").out) == []
    assert "columns are 'a', 'b', 'c'" in run("fit train.csv -o new.keras --inputs z").err


def test_evaluate(run):
    assert json.loads(run("evaluate model.keras test.csv --json").out)["recall"] == 1
    Path("labels.txt").write_text("\n".join(map(str, faulty()[1])))
    for source in ("labels.txt", "anomaly"):
        assert "random" in run(f"evaluate model.keras test.csv --labels {source}").out


def test_tune(run):
    result = run("tune train.csv -o best.keras --model tcn --trials 1 --epochs 1 -q")
    assert 0 < json.loads(result.out)["synthetic_vus_pr"] <= 1
    assert keras.saving.load_model("best.keras").columns == ["a", "b", "c"]


def test_names_like_formulas_stay_text(run):
    waves().rename(columns={"a": "=1+1"}).to_csv("odd.csv", index_label="@SUM(A1)")
    run("fit odd.csv -o odd.keras --model mahalanobis")
    run("detect odd.keras odd.csv -o scores.csv")
    assert list(pd.read_csv("scores.csv"))[:4] == [
        "'@SUM(A1)",
        "score",
        "flag",
        "contribution_=1+1",
    ]


@pytest.mark.parametrize("name", ["a;=1+1", "a\t@SUM(A1)", 'a,"+1', "a\r\n-1"])
def test_no_formula_shows_however_a_spreadsheet_splits_the_header(run, name):
    waves().rename(columns={"a": name}).to_parquet("odd.parquet")
    assert run("scan odd.parquet -o scores.csv -q").status == 0
    header = Path("scores.csv").read_text().partition("contribution_b")[0]
    cells = [cell.strip(' "') for cell in re.split(r"[,;\t\r\n]", header)]
    assert "contribution_a" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_output_that_is_the_input_under_another_name_is_refused(run, link):
    before = Path("test.csv").read_bytes()
    link("test.csv", "other.csv")
    assert "also an input" in run("detect model.keras test.csv -o other.csv").err
    assert Path("test.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("option", "writer"),
    [
        ("-o old.csv", "pandas.DataFrame.to_csv"),
        ("--plot old.png", "matplotlib.figure.Figure.savefig"),
        ("--html old.html", "pathlib.Path.write_text"),
    ],
)
def test_a_failed_write_keeps_the_older_file_and_leaves_no_other(run, monkeypatch, option, writer):
    def fill_the_disk(*arguments, **options):
        next(x for x in arguments if isinstance(x, Path)).write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (older := Path(option.split()[1])).write_bytes(b"older")
    files = set(Path().iterdir())
    monkeypatch.setattr(writer, fill_the_disk)
    result = run(f"detect model.keras test.csv {option}")
    assert (result.status, "No space left" in result.err) == (1, True)
    assert (older.read_bytes(), set(Path().iterdir())) == (b"older", files)


@pytest.mark.parametrize(
    "write",
    [
        lambda rows: rows[["c", "a", "b"]].assign(note="x").to_csv(sep=";", decimal=","),
        lambda rows: rows.to_csv(header=False),
        lambda rows: rows.reset_index().to_json(orient="records", lines=True, date_format="iso"),
    ],
)
def test_watch_prints_a_line_as_an_event_opens_and_closes(run, write):
    result = run("watch model.keras", write(faulty()[0]))
    opened, closed = map(json.loads, result.out.splitlines())
    assert (result.status, opened["event"], closed["event"]) == (0, "open", "close")
    assert "02:30:00" in closed["start"] and "02:39:00" in closed["end"]


def test_watch_skips_a_bad_line_and_resumes_from_its_state(run):
    lines = faulty()[0].to_csv(index=False, header=False).splitlines(keepends=True)
    first = run(
        "watch model.keras --state state.json", "".join([*lines[:9], "1,x,3\n", *lines[9:155]])
    )
    assert first.status == 1 and "skipped line 10: Column 'b' holds 'x'" in first.err
    closed = json.loads(run("watch model.keras --state state.json", "".join(lines[155:])).out)
    assert (closed["event"], closed["start"], closed["end"]) == ("close", 150, 159)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("detect model.keras absent.csv", "absent.csv: No such file"),
        ("detect train.csv test.csv", "not a .keras model"),
        ("detect cut.keras test.csv", "truncated"),
        ("detect foreign.keras test.csv", "foreign Keras model"),
        ("detect newer.keras test.csv", "newer format"),
        ("detect model.keras train.csv --drop b", "lacks the column(s) 'b'"),
        ("detect model.keras train.csv -o train.csv", "also an input"),
        ("detect model.keras test.csv -o a.html --html ./a.html", "for two results"),
        ("fit train.csv -o model.h5", "must end in .keras"),
        ("fit train.csv -o absent/model.keras", "does not exist"),
        ("fit train.csv -o model.keras --model ensemble --window 5000", "Too few rows"),
        ("fit train.csv -o model.keras --window 8", "change --model"),
        ("evaluate model.keras train.csv", "no label column"),
        ("watch model.keras", "no rows"),
    ],
)
def test_a_mistake_gives_one_line(run, line, message):
    whole = Path("model.keras").read_bytes()
    Path("cut.keras").write_bytes(whole[:500])
    keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)]).save("foreign.keras")
    with zipfile.ZipFile("newer.keras", "w") as archive:
        archive.writestr("config.json", json.dumps({"config": {"format_version": 99}}))
    result = run(line)
    assert (result.status, result.out, result.err.count("\n")) == (1, "", 1)
    assert message in result.err
    assert Path("model.keras").read_bytes() == whole


def test_names_print_on_an_output_that_lacks_their_letters(run, monkeypatch):
    for name, rows in (("train.csv", waves()), ("test.csv", faulty()[0])):
        rows.rename(columns={"b": "débit"}).to_csv(name)
    assert run("fit train.csv -o named.keras --model mahalanobis").status == 0
    output = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", output)
    assert main(["detect", "named.keras", "test.csv"]) == 0
    assert rb"d\xe9bit" in output.buffer.getvalue()
