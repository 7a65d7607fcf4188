"""Draw the README's picture: `scan` on New York's taxi rides, from NAB."""

from pathlib import Path

import pandas as pd

import keras_tsad as tsad

if __name__ == "__main__":
    data = tsad.datasets.load_nab("realKnownCause/nyc_taxi")
    rides = pd.concat([data.train, data.test]).set_axis(["passengers"], axis=1)
    report = tsad.scan(rides)
    print(report)
    labels = data.labels.reindex(rides.index, fill_value=0)
    report.plot(labels, path=Path(__file__).parent.parent / "docs/taxi.png")
