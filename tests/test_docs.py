"""Every example in the README and the docs runs, each page in a folder of its own."""

import io
import re
import shlex
from pathlib import Path

import pytest

from keras_tsad import cli
from keras_tsad._fitting import training
from tests.support import ROOT, SHORT_EPOCHS, faulty, run_python, waves

PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])
# Commands that install, or start several processes. `.ci/run` and other tests cover them.
ELSEWHERE = ("make ", "pip ", "export ", "KERASTUNER_")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language):
    def marks(code):
        return [pytest.mark.on_tensorflow] * (".export(" in code or "import tensorflow" in code)

    found = {page: "".join(blocks(page, language)) for page in PAGES}
    pages = [
        pytest.param(page, id=page.stem, marks=marks(code)) for page, code in found.items() if code
    ]
    return pytest.mark.parametrize("page", pages)


@pytest.fixture(autouse=True)
def short_training(monkeypatch):
    def two_epochs(fit, first, last, *rest):
        return training.run_epochs(fit, first, min(last, first + 2), *rest)

    monkeypatch.setattr(training, "_MOST_STEPS", 4)
    monkeypatch.setattr("keras_tsad.models._fittable.run_epochs", two_epochs)


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    if "MirroredStrategy" in code:  # It would outlive the test.
        run_python(SHORT_EPOCHS + code)
    else:
        exec(code, {})


@pages_with("sh")
def test_shell_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"a": "load", "b": "temperature"}
    normal, (today, labels) = waves().rename(columns=names), faulty()
    today = today.rename(columns=names)
    normal.to_csv("normal.csv", index_label="time")
    for name in ("export.csv", "today.csv"):
        today.to_csv(name, index_label="time")
    today.assign(label=labels).to_csv("labelled.csv", index_label="time")
    Path("labelled").mkdir()
    today.assign(Label=labels).to_csv("labelled/pump_tr_140.csv", index=False)
    live = io.BufferedReader(io.BytesIO(Path("today.csv").read_bytes()))
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(live))
    for line in "".join(blocks(page, "sh")).splitlines():
        if not line.startswith(ELSEWHERE):
            program, *arguments = shlex.split(line.split("| ")[-1], comments=True)
            assert program == "keras-tsad"
            assert cli.main(arguments) == 0, line
