"""Execute the notebooks. As a script, `python -m tests.run_notebooks`, it stores their outputs."""

import os
import sys
import tempfile
from unittest import mock

import nbformat
from nbclient import NotebookClient

from tests.support import ROOT, environment

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def execute(path):
    notebook = nbformat.read(path, 4)
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    variables = environment(
        PATH=search_path, MPLBACKEND="module://matplotlib_inline.backend_inline"
    )
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, variables):
        NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        notebook = execute(path)
        for cell in notebook.cells:
            # Start-up messages hold local paths.
            if "outputs" in cell:
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
