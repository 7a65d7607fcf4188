"""Loaders of public data sets. The labels are the work of the people credited in each."""

from __future__ import annotations

import json
import os
import re
import sys
from functools import cache
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd

from keras_tsad import _arguments
from keras_tsad._files import PathLike, cache_folder
from keras_tsad._messages import is_interactive, warn
from keras_tsad._reading.stamps import from_numbers, from_text
from keras_tsad._reading.table import Options
from keras_tsad.datasets._dataset import Dataset, labels_from_ranges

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

_SMD_MACHINES = [
    f"machine-{group}-{number}"
    for group, count in ((1, 8), (2, 9), (3, 11))
    for number in range(1, count + 1)
]
_SKAB_RUNS = [
    f"{folder}/{number}"
    for folder, numbers in (("valve1", range(16)), ("valve2", range(4)), ("other", range(1, 15)))
    for number in numbers
]
_SKAB_TRAINING_ROWS = 400
# Training rows, test rows and anomalies, as half-open ranges of the whole file.
_SHUTTLE_SPLITS = {
    "tek14": ((2089, 4098), (97, 2089), [(1101, 1200), (1456, 1955)]),
    "tek16": ((521, 3588), (3588, 4539), [(4271, 4370)]),
    "tek17": ((2469, 4588), (1543, 2469), [(2101, 2145)]),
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


def _nasa_table(spacecraft: str) -> pd.DataFrame:
    table = pd.read_csv(locate("nasa/labeled_anomalies.csv"))
    # P-2 is listed twice; TSB-AD uses its second row.
    table = table.drop_duplicates("chan_id", keep="last").set_index("chan_id")
    return table[table["spacecraft"] == spacecraft].sort_index()


def _nab_windows() -> dict[str, list[list[str]]]:
    windows = json.loads(locate("nab/labels/combined_windows.json").read_text())
    return {name.removesuffix(".csv"): ranges for name, ranges in windows.items()}


def entities(dataset: str) -> list[str]:
    """The names that `load_<dataset>` accepts.

    >>> entities("space_shuttle")
    ['tek14', 'tek16', 'tek17']
    """
    fixed = {"smd": _SMD_MACHINES, "skab": _SKAB_RUNS, "space_shuttle": list(_SHUTTLE_SPLITS)}
    _arguments.choice("dataset", dataset, ["smap", "msl", "nab", *fixed])
    if dataset in fixed:
        return list(fixed[dataset])
    return list(_nab_windows() if dataset == "nab" else _nasa_table(dataset.upper()).index)


def _load_nasa(spacecraft: str, channel: str) -> Dataset:
    table = _nasa_table(spacecraft)
    _arguments.choice("channel", channel, table.index)
    arrays = [
        np.load(locate(f"nasa/{part}/{channel}.npy"), allow_pickle=False)
        for part in ("train", "test")
    ]
    columns = ["telemetry", *(f"command_{number}" for number in range(1, arrays[0].shape[1]))]
    train, test = (pd.DataFrame(array, columns=columns) for array in arrays)
    ranges = json.loads(table["anomaly_sequences"][channel])
    labels = labels_from_ranges(test.index, [(first, last + 1) for first, last in ranges])
    return Dataset(f"{spacecraft.lower()}/{channel}", train, test, labels)


def load_smap(channel: str = "P-1") -> Dataset:
    """A channel of the SMAP satellite: telemetry and 24 commands (Hundman et al. 2018)."""
    return _load_nasa("SMAP", channel)


def load_msl(channel: str = "C-1") -> Dataset:
    """A channel of the Curiosity rover: telemetry and 54 commands (Hundman et al. 2018)."""
    return _load_nasa("MSL", channel)


def load_smd(machine: str = "machine-2-1") -> Dataset:
    """A server's 38 metrics, with the labelled `causes` of its events (Su et al. 2019)."""
    _arguments.choice("machine", machine, _SMD_MACHINES)
    columns = [f"metric_{number}" for number in range(1, 39)]
    train, test = (
        pd.read_csv(locate(f"smd/{part}/{machine}.txt"), header=None, names=columns)
        for part in ("train", "test")
    )
    labels = pd.Series(np.loadtxt(locate(f"smd/test_label/{machine}.txt"), np.int64), name="label")
    listing = locate(f"smd/interpretation_label/{machine}.txt").read_text()
    causes = pd.DataFrame(
        [
            (int(start), int(stop) - 1, [f"metric_{n}" for n in re.findall(r"\d+", sensors)])
            for start, stop, sensors in re.findall(r"(\d+)-(\d+):(.*)", listing)
        ],
        columns=["start", "end", "sensors"],
    )
    return Dataset(f"smd/{machine}", train, test, labels, causes)


def load_skab(run: str = "valve1/0") -> Dataset:
    """A run of SKAB's water-pump rig, split after 400 rows as on its leaderboard."""
    run = _arguments.choice("run", str(run).removesuffix(".csv"), _SKAB_RUNS)
    table = pd.read_csv(locate(f"skab/{run}.csv"), sep=";", index_col=0, parse_dates=True)
    labels = table.pop("anomaly").astype(np.int64).rename("label")
    table, split = table.drop(columns="changepoint"), _SKAB_TRAINING_ROWS
    return Dataset(f"skab/{run}", table.iloc[:split], table.iloc[split:], labels.iloc[split:])


def load_nab(name: str = "realKnownCause/nyc_taxi") -> Dataset:
    """A series of the Numenta Anomaly Benchmark; its first 15% of rows are for training.

    Rows are put in time order. Some files have gaps and repeated time stamps.
    """
    windows = _nab_windows()
    by_stem = {key.split("/")[1]: key for key in windows}
    name = str(name).removesuffix(".csv")
    name = _arguments.choice("name", by_stem.get(name, name), windows)
    table = pd.read_csv(locate(f"nab/data/{name}.csv"), index_col=0, parse_dates=True)
    table = table.sort_index(kind="stable")
    spans = [table.index.slice_locs(*map(pd.Timestamp, window)) for window in windows[name]]
    labels, split = labels_from_ranges(table.index, spans), int(0.15 * len(table))
    return Dataset(f"nab/{name}", table.iloc[:split], table.iloc[split:], labels.iloc[split:])


def _load_discord(
    name: str,
    files: list[str],
    columns: list[str],
    train: tuple[int, int],
    test: tuple[int, int],
    anomalies: list[tuple[int, int]],
) -> Dataset:
    values = np.column_stack([np.loadtxt(locate(f"discords/{file}")) for file in files])
    table = pd.DataFrame(values, columns=columns)
    labels = labels_from_ranges(table.index, anomalies).iloc[slice(*test)]
    return Dataset(name, table.iloc[slice(*train)], table.iloc[slice(*test)], labels)


def load_gesture() -> Dataset:
    """The position of an actor's hand; 0 means it was lost (Keogh, Lin and Fu 2005)."""
    files = ["ann_gun_CentroidA.txt"]
    return _load_discord("gesture", files, ["x", "y"], (3000, 11251), (0, 3000), [(2071, 2810)])


def load_power_demand() -> Dataset:
    """A Dutch facility's demand every 15 minutes, with holidays (Keogh, Lin and Fu 2005)."""
    files, holidays = ["dutch_power_demand.txt"], [(8255, 8998), (11349, 12143)]
    return _load_discord("power_demand", files, ["demand"], (15287, 33432), (501, 15287), holidays)


def load_ecg() -> Dataset:
    """Two leads of an electrocardiogram with one odd beat (Keogh, Lin and Fu 2005)."""
    files, leads = ["chfdbchf15_1.csv", "chfdbchf15_2.csv"], ["lead_1", "lead_2"]
    return _load_discord("ecg", files, leads, (3381, 14244), (33, 3381), [(2251, 2400)])


def load_space_shuttle(name: str = "tek16") -> Dataset:
    """The current through a space-shuttle valve (Keogh, Lin and Fu 2005)."""
    name = _arguments.choice("name", str(name).lower(), _SHUTTLE_SPLITS)
    files = [f"{name.upper()}.txt"]
    return _load_discord(f"space_shuttle/{name}", files, ["current"], *_SHUTTLE_SPLITS[name])


def _on_time_index(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    column = table.pop("time")
    try:
        index = (from_numbers if column.dtype.kind in "iuf" else from_text)(column, Options())
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None
    if index.hasnans:
        row = int(np.argmax(index.isna())) + 1
        raise ValueError(f"Cannot read {path}: its time in data row {row} is no time stamp.")
    if not index.is_monotonic_increasing:
        warn(f"Sorted the rows of {path} by time.")
    return table.set_axis(index.rename(column.name)).sort_index(kind="stable")


def read_tsb_ad(path: PathLike, train_rows: int | None = None) -> Dataset:
    """One of TSB-AD's CSV files (Liu and Paparrizos 2024).

    As in that benchmark, `test` is the whole series and `train` its first `train_rows` rows,
    which the file's name gives (`..._tr_500_...`) unless you do. A `time` column becomes the
    index, and the rows are put in its order.
    """
    path = Path(path)
    if train_rows is None:
        if not (match := re.search(r"_tr_(\d+)", path.name)):
            raise ValueError(f"The name {path.name!r} has no `_tr_<rows>` part. Pass `train_rows`.")
        train_rows = int(match[1])
    table = pd.read_csv(path)
    if "Label" not in table:
        raise ValueError(f"{path} has no `Label` column, so it is not one of TSB-AD's files.")
    if _arguments.integer("train_rows", train_rows) > len(table):
        raise ValueError(f"`train_rows` is {train_rows}, but {path} has only {len(table)} rows.")
    if "time" in table:
        table = _on_time_index(table, path)
    labels = table.pop("Label").astype(np.int64).rename("label")
    return Dataset(path.stem, table.iloc[:train_rows], table, labels)
