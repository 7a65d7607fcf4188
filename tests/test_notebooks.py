import numpy as np
import pandas as pd
import pytest

from tests.run_notebooks import NOTEBOOKS, execute


@pytest.fixture
def made_up_nab_file(tmp_path, monkeypatch):
    """In the form of the real one, so that nothing is downloaded."""
    values = 100 + 50 * np.sin(np.arange(1500) * np.pi / 24) + np.random.default_rng(0).random(1500)
    values[900:910] -= 60
    stamps = pd.date_range("2014-07-01", periods=1500, freq="30min", name="timestamp")
    (folder := tmp_path / "nab/data/realKnownCause").mkdir(parents=True)
    pd.Series(values, stamps, name="value").to_csv(folder / "nyc_taxi.csv")
    monkeypatch.setenv("KERAS_TSAD_DATA", str(tmp_path))


@pytest.mark.usefixtures("made_up_nab_file")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
