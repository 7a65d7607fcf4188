"""How often `stumpy`'s matrix profile has its highest score on the anomaly of a `shapes` series."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import _runner
from keras_tsad import _scoreboard, datasets

# One process for all the series, since stumpy compiles for half a minute.
_IN_PEERS = """
import sys, numpy as np, stumpy
for line in sys.stdin:
    path, window = line.rsplit(maxsplit=1)
    np.save(path, stumpy.stump(np.load(path), int(window)).P_)
    print(flush=True)
"""

if __name__ == "__main__":
    parser = _runner.development_parser(__doc__)
    parser.add_argument("--peers", default=".venv-peers/bin/python", help="the peers' Python")
    arguments = parser.parse_args()
    windows = _scoreboard.read_windows(arguments.windows)
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def work(series: str) -> dict[str, Any]:
        data, window = datasets.read_tsb_ad(arguments.folder / "shapes" / series), windows[series]
        np.save(path := Path(scratch, "rows.npy"), data.test.to_numpy(float)[:, 0])
        assert peer.stdin and peer.stdout
        print(path, window, file=peer.stdin, flush=True)
        if not peer.stdout.readline():
            raise RuntimeError(f"stumpy failed on {series}.")
        # Each window's distance goes to its middle row.
        scores = np.pad(np.load(path), ((window - 1) // 2, window // 2), "edge")[len(data.train) :]
        labels = data.labels.to_numpy(bool)[len(data.train) :]
        found = _scoreboard.grade(labels, scores, np.zeros(len(labels), bool), window)
        return {name: float(found[name]) for name in ("top_hit", "vus_pr")}

    jobs = [
        {"series": path.name} for path in _scoreboard.labelled_files(arguments.folder / "shapes")
    ]
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen([arguments.peers, "-c", _IN_PEERS], **pipes) as peer,
    ):
        _runner.run("matrix_profile", jobs, work, arguments)
