"""Execute the notebooks. As a script, `python -m tests.run_notebooks`, it stores their outputs.

It takes the paths of some, and by default runs all.
"""

import os
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient

from tests.support import ROOT, environment

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@contextmanager
def new_kernel():
    search_path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    variables = environment(
        PATH=search_path, MPLBACKEND="module://matplotlib_inline.backend_inline"
    )
    kernel = KernelManager()
    kernel.start_kernel(env=variables)
    try:
        yield kernel
    finally:
        kernel.shutdown_kernel(now=True)


def execute(notebook, kernel):
    client = NotebookClient(notebook, km=kernel, timeout=900, record_timing=False)
    try:
        return client.execute()
    finally:
        client.kc.stop_channels()


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or NOTEBOOKS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder), new_kernel() as kernel:
            notebook = execute(nbformat.read(path, 4), kernel)
        for cell in notebook.cells:
            # Start-up messages hold local paths.
            if "outputs" in cell:
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
