"""Write whole detectors of the current format, with all that they report on some faulty rows.

Run `python -m tests.make_alarm_fixtures` once for each new format version, after `make_fixtures`.
"""

import json
import warnings

import numpy as np
import pandas as pd

from keras_tsad import models
from keras_tsad._formats.storage import FORMAT_VERSION
from tests.scenarios import pump
from tests.support import BAKERY_OPTIONS, ROOT, bakery, bakery_faults, small

# The stream is saved after this many rows, in the middle of the temperature's fault.
STREAMED_ROWS = 320


def faulty_pump():
    train, test = pump(np.random.default_rng(0))
    test = test[:700].round(3)
    test.iloc[[*range(100, 112), *range(600, 612)], 0] += 15
    test.iloc[300:360, 1] += 8
    test.iloc[450:520, 2] = 5.0
    return train, test


def metered_bakery():
    energy = 1e5 + np.random.default_rng(3).gamma(20, 1, len(bakery())).cumsum()
    test = bakery_faults()[0].assign(energy=energy[3000:]).round(3)
    test.iloc[500:, -1] += 40 * np.minimum(np.arange(1, len(test) - 499), 30)
    return bakery()[:3000].assign(energy=energy[:3000]), test


def record(folder, name, model, rows):
    report = model.detect(rows)
    events = report.events.astype(dict.fromkeys(("start", "end", "peak", "duration"), str))
    recorded = {
        "rows": rows.to_dict("list"),
        "stamps": [stamp.isoformat() for stamp in rows.index],
        "threshold": model.threshold,
        "scores": report.scores.round(5).tolist(),
        "hindsight": model.score(rows, hindsight=True).round(5).tolist(),
        "flagged": np.flatnonzero(report.flags).tolist(),
        "events": events.to_dict("records"),
    }
    model.save(folder / f"{name}.keras")
    (folder / f"{name}.json").write_text(json.dumps(recorded))


def recorded(version, name):
    """The model's path, the rows, and what that release made of them."""
    path = ROOT / f"tests/fixtures/format_{version}/alarms/{name}.keras"
    found = json.loads(path.with_suffix(".json").read_text())
    return path, pd.DataFrame(found["rows"], pd.to_datetime(found["stamps"])), found


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    folder = ROOT / f"tests/fixtures/format_{FORMAT_VERSION}/alarms"
    folder.mkdir()
    train, rows = faulty_pump()

    model = models.AutoDetector(seed=0)
    model.fit(train, verbose=0)
    record(folder, "default", model, rows)
    model.save_weights(folder / "default.weights.h5")
    stream = model.stream()
    stream.update(rows[:STREAMED_ROWS])
    assert stream.open_events
    stream.save(folder / "stream.json")

    model.dismiss(rows, rows.index[100], rows.index[111])
    model.accept(rows[130:290] + np.array([0, 6, 0]), ["temperature"])
    model.muted, model.min_change = ["pressure"], {"flow": "5%"}
    record(folder, "steered", model, rows + np.array([0, 6, 0]))

    model = models.AutoDetector(network=small("TCN"), stretch=0.5, seed=0)
    model.fit(train[-1500:], epochs=2, verbose=0)
    record(folder, "network_inside", model, rows)

    train, rows = metered_bakery()
    model = models.AutoDetector(seed=0, stretch=0.5, **BAKERY_OPTIONS)
    model.fit(train, verbose=0)
    record(folder, "codes_holidays_meter", model, rows)
