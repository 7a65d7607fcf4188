"""What calls leave behind in the process, and what they write to a terminal or a log."""

import io
import json
import logging
import os
import random
import re
import signal
import sys
import threading
import unicodedata
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keras_tsad as tsad
from keras_tsad._messages import is_interactive, printable, silenced, warn
from keras_tsad.cli import main
from tests.support import ROOT, faulty, fit_plain, fit_small, waves

NAME = "p\x1b[2J\x07\x9bq\u202e"


def process_state():
    return {
        "filters": list(warnings.filters),
        "shown by": warnings.showwarning,
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "generators": (random.getstate(), np.random.get_state()[1].tobytes()),  # noqa: NPY002
        "policy": keras.config.dtype_policy().name,
        "floating-point errors": np.geterr(),
        "log levels": [logging.getLogger(name).level for name in ("", "tensorflow")],
        "output": sys.stdout.errors,
    }


@pytest.mark.filterwarnings("default::UserWarning")
def test_no_call_changes_the_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")
    faulty()[0].to_csv("rows.csv")

    def calls():
        model = fit_small("TCN", steps_per_epoch=1)
        model.detect(tsad.read_series("rows.csv"))
        model.save("model.keras")
        keras.saving.load_model("model.keras").stream().update(waves(3))
        tsad.scan("rows.csv", verbose=0)
        assert main(["detect", "model.keras", "rows.csv"]) == 0

    calls()  # Libraries add filters and variables as they are imported.
    assert "TF_CPP_MIN_LOG_LEVEL" not in os.environ
    before = process_state()
    calls()
    assert process_state() == before


@pytest.mark.on_tensorflow
def test_an_export_leaves_logging_unconfigured(baseline, tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    baseline.export(tmp_path / "served")
    assert logging.root.handlers == []


def test_only_the_command_touches_the_warning_filters():
    pattern = re.compile(r"warnings\.(catch_warnings|\w*filter\w*)\(")
    users = [
        path for path in (ROOT / "keras_tsad").rglob("*.py") if pattern.search(path.read_text())
    ]
    assert users == [ROOT / "keras_tsad/cli/_main.py"]


def test_silence_in_one_thread_leaves_the_others_warned():
    with pytest.warns(UserWarning, match="heard") as caught, silenced():  # noqa: PT031
        warn("unheard")
        thread = threading.Thread(target=warn, args=["heard"])
        thread.start()
        thread.join()
    assert len(caught) == 1


@given(st.text())
def test_printable_text_has_no_control_characters_and_keeps_the_rest(text):
    assert not [c for c in printable(text) if unicodedata.category(c) == "Cc"]
    assert printable(text) == text or not text.isprintable()


@pytest.mark.filterwarnings("default::UserWarning")
def test_control_characters_never_reach_a_terminal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    train, test = (rows.rename(columns={"b": NAME}) for rows in (waves(), faulty()[0]))
    model, lines = fit_plain("AutoDetector", train), []
    model.summary(print_fn=lambda text, **_: lines.append(text))
    report = model.detect(test.set_axis([f"{NAME}{n}" for n in range(300)]))
    assert report.events["sensors"][0][0] == NAME
    model.save("model.keras")
    test.assign(**{f"{NAME} note": NAME}).to_csv("test.csv")
    Path("failed.json").write_text(json.dumps({"status": "error", "error": NAME}))
    with pytest.raises(ValueError, match="failed query") as caught:
        tsad.read_series("failed.json")
    for arguments in (["test.csv"], ["test.csv", "--json"], [NAME]):
        main(["detect", "model.keras", *arguments])
    for text in (repr(report), report.to_string(), str(caught.value), *capsys.readouterr()):
        assert "[2J" in text and text.replace("\n", "").isprintable()
    assert "".join(lines).replace("\n", "").isprintable()


def test_a_log_gets_no_bars(capsys, monkeypatch):
    monkeypatch.setattr("keras_tsad._scoring.inference._PATIENCE_SECONDS", 0)
    model = tsad.models.Mahalanobis()
    model.fit(waves())
    model.score(waves(30_000))
    model.predict(waves().to_numpy()[None])
    tsad.scan(faulty()[0])
    out, err = capsys.readouterr()
    assert "val_loss" in out and (out + err).replace("\n", "").isprintable()


def test_a_notebook_gets_bars_although_it_is_no_terminal():
    from ipykernel.iostream import OutStream

    assert is_interactive(OutStream.__new__(OutStream))
    assert not is_interactive(io.StringIO()) and not is_interactive(None)
