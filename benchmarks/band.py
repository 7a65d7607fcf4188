"""How well `AutoDetector`'s band holds the normal test rows of the series that have stamps."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import keras_tsad as tsad
from benchmarks import _runner
from keras_tsad import _scoreboard
from keras_tsad._auto.distribution import BAND_QUANTILES, pinball_loss

GROUPS = ("cloud", "rivers", "web")


def measured(data: tsad.datasets.Dataset, network: bool) -> dict[str, Any]:
    """Means over the sensors. The constant band has the quantiles of the training errors."""
    model = tsad.models.AutoDetector(network=network, seed=0)
    model.fit(data.train, verbose=0)
    test, labels = (part.iloc[len(data.train) :] for part in (data.test, data.labels))
    report, values = model.detect(test, data.train), test.to_numpy()
    normal = ~labels.to_numpy(bool)[:, None] & ~np.isnan(values)
    errors = (data.train - model.detect(data.train).expected).to_numpy()
    constant = [report.expected.to_numpy() + x for x in np.nanquantile(errors, BAND_QUANTILES, 0)]
    band, values = [report.lower.to_numpy(), report.upper.to_numpy()], np.nan_to_num(values)
    held = (band[0] <= values) & (values <= band[1])
    ratios = pinball_loss(values, band, normal) / pinball_loss(values, constant, normal)
    return {"held": float(held[normal].mean()), "loss_ratio": float(ratios.mean())}


if __name__ == "__main__":
    parser = _runner.parser(__doc__)
    parser.add_argument("folder", type=Path, help="the development series")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)

    def work(group: str, series: str, network: bool) -> dict[str, Any]:
        return measured(tsad.datasets.read_tsb_ad(arguments.folder / group / series), network)

    jobs = [
        {"group": group, "series": path.name, "network": network}
        for network in (True, False)
        for group in GROUPS
        for path in _scoreboard.labelled_files(arguments.folder / group)
    ]
    _runner.run("band", jobs, work, arguments)
