from contextlib import ExitStack

import nbformat
import numpy as np
import pandas as pd
import pytest

from tests.run_notebooks import NOTEBOOKS, execute, new_kernel
from tests.support import SHORT_EPOCHS, WITHOUT_GC


@pytest.fixture(scope="module")
def shared_kernel():
    """Importing Keras takes longer than most notebooks do."""
    with new_kernel() as kernel:
        yield kernel


@pytest.fixture
def made_up_nab_file(tmp_path):
    """In the form of the real one, so that nothing is downloaded."""
    values = 100 + 50 * np.sin(np.arange(1500) * np.pi / 24) + np.random.default_rng(0).random(1500)
    values[900:910] -= 60
    stamps = pd.date_range("2014-07-01", periods=1500, freq="30min", name="timestamp")
    (folder := tmp_path / "nab/data/realKnownCause").mkdir(parents=True)
    pd.Series(values, stamps, name="value").to_csv(folder / "nyc_taxi.csv")


@pytest.mark.usefixtures("made_up_nab_file")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, shared_kernel, tmp_path):
    notebook, chooses_a_backend = nbformat.read(path, 4), "KERAS_BACKEND" in path.read_text("utf-8")
    setup = [
        WITHOUT_GC,
        f"import os; os.chdir({str(tmp_path)!r}); os.environ['KERAS_TSAD_DATA'] = os.getcwd()\n",
        "" if chooses_a_backend else SHORT_EPOCHS,
        "%reset -f",
    ]
    notebook.cells.insert(0, nbformat.v4.new_code_cell("".join(setup)))
    with ExitStack() as stack:
        execute(notebook, stack.enter_context(new_kernel()) if chooses_a_backend else shared_kernel)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
