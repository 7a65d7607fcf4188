"""Finding a public data file on disk, or fetching it from its pinned source."""

from __future__ import annotations

import os
import sys
from functools import cache
from importlib import resources
from pathlib import Path

from keras_tsad._files import cache_folder
from keras_tsad._terminal import is_interactive

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30
# Local prefix -> repository, commit and path. The first match counts.
_SOURCES = {
    "nasa/labeled_anomalies.csv": (
        "khundman/telemanom/2e6c5b6c3558e7835601519b7bdef37c649bdbdc/labeled_anomalies.csv"
    ),
    "nasa/": "imperial-qore/TranAD/7ffb98d0c18189cc3d9ab732b4cb0278200a0af0/data/SMAP_MSL/",
    "smd/": (
        "NetManAIOps/OmniAnomaly/7fb0e0acf89ea49908896bcc9f9e80fcfff6baf4/ServerMachineDataset/"
    ),
    "skab/": "waico/SKAB/b2c0d46c2971dcbfe71e26087b6d231998bb91c2/data/",
    "discords/": "GrammarViz2/grammarviz2_src/55657542f6e6d131c3c4733c9398c5da256e0fef/data/",
    "nab/": "numenta/NAB/ea702d75cc2258d9d7dd35ca8e5e2539d71f3140/",
}


@cache
def checksums() -> dict[str, str]:
    listing = resources.files("keras_tsad.datasets").joinpath("checksums.txt").read_text()
    return {name: digest for digest, name in map(str.split, listing.splitlines())}


def locate(name: str) -> Path:
    """The local copy of the file `name`, such as "smd/test/machine-2-1.txt"."""
    prefix = next(prefix for prefix in _SOURCES if name.startswith(prefix))
    url = f"{_HOST}/{_SOURCES[prefix]}{name.removeprefix(prefix)}"
    if folder := os.environ.get("KERAS_TSAD_DATA"):
        path = Path(folder).expanduser() / name
        if not path.is_file():
            raise FileNotFoundError(
                f"KERAS_TSAD_DATA is set, but {path} does not exist. Put {url} there, "
                "or unset KERAS_TSAD_DATA to have it downloaded."
            )
        return path
    import pooch

    path = cache_folder() / name
    # pooch would read the whole of a file that is there, and fetch it again if it was replaced.
    if not path.is_file():
        try:
            download = pooch.HTTPDownloader(is_interactive(sys.stderr), timeout=_TIMEOUT_SECONDS)
            pooch.retrieve(url, checksums().get(name), path.name, path.parent, downloader=download)
        except (OSError, ValueError) as error:
            raise OSError(
                f"Could not download {url} ({error}). Put that file at {path}, or set "
                f"KERAS_TSAD_DATA to a folder that holds {name}."
            ) from error
    return path
