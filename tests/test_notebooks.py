import nbformat
import pytest

from tests.run_notebooks import NOTEBOOKS, execute, new_kernel
from tests.support import SHORT_EPOCHS, WITHOUT_GC


@pytest.fixture(scope="module")
def shared_kernel():
    """Importing Keras takes longer than most notebooks do."""
    with new_kernel() as kernel:
        yield kernel


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, shared_kernel, tmp_path):
    notebook = nbformat.read(path, 4)
    setup = [WITHOUT_GC, f"import os; os.chdir({str(tmp_path)!r})\n", SHORT_EPOCHS, "%reset -f"]
    notebook.cells.insert(0, nbformat.v4.new_code_cell("".join(setup)))
    execute(notebook, shared_kernel)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
