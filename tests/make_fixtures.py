"""Write the saved models of the current format: `python -m tests.make_fixtures`.

Run it once for each new format version. Older folders are never rewritten.
"""

import json

import numpy as np
import pandas as pd

from keras_tsad import models
from keras_tsad._formats.storage import FORMAT_VERSION
from tests.support import (
    BAKERY_OPTIONS,
    DETECTORS,
    FEW_VIEWS,
    ROOT,
    bakery,
    bakery_faults,
    beats,
    coupled,
    faulty,
    small,
    vibration,
    waves,
)

if __name__ == "__main__":
    folder = ROOT / f"tests/fixtures/format_{FORMAT_VERSION}"
    folder.mkdir()
    # One sensor drifts, so that the files hold every optional layer.
    train = waves().assign(c=lambda frame: frame["c"] / 100 + np.arange(600) / 50)
    rows = faulty()[0].assign(c=lambda frame: frame["c"] / 100)[90:170].round(3)
    rows = rows.reset_index(drop=True)
    expected = {"rows": rows.to_dict("list")}
    for name in DETECTORS:
        model = small(name)
        model.fit(train, epochs=2, verbose=0)
        model.save(folder / f"{name}.keras")
        expected[name] = {"threshold": model.threshold, "scores": model.score(rows).tolist()}
        expected[name]["flags"] = model.detect(rows).flags.tolist()
    with_optional_parts = {
        "stretched": models.TCN(filters=4, seed=0),
        "spheres": models.THOC.from_paper(window=8, units=4, seed=0),
        "thinned": models.USAD.from_paper(latent_units=4, seed=0),
    }
    train, test = beats(3000), beats(300, seed=1).round(3)
    for name, model in with_optional_parts.items():
        model.fit(train, epochs=1, steps_per_epoch=5, verbose=0)
        model.save(folder / f"{name}.keras")
        expected[name] = {
            "rows": test.to_dict("list"),
            "stamps": [stamp.isoformat() for stamp in test.index],
            "scores": model.score(test).tolist(),
        }
    # Its test rows are rounded and lack some readings, so their scores need all its weights.
    rows = waves(900).assign(
        c=lambda frame: np.cumsum(frame["c"] / 100 + 3), a=lambda frame: 2.98 + frame["a"] / 300
    )
    model, test = models.Mahalanobis(), rows[700:].round(2)
    test.iloc[[120, 121, 150], 2] = np.nan
    model.fit(rows[:700], verbose=0)
    model.save(folder / "metered.keras")
    expected["metered"] = {
        "rows": test.astype(object).where(test.notna(), None).to_dict("list"),
        "stamps": [stamp.isoformat() for stamp in test.index],
        "scores": model.score(test).tolist(),
    }
    # A network inside `AutoDetector`, beside the views of the spectrum.
    rows, few = vibration(9400).round(3), {"centered": 0, "normalized": 0, "statistics": 0}
    model = models.AutoDetector(network=small("USAD"), stretch=0.5, emphasis=few, seed=0)
    model.fit(rows[:9000], epochs=1, verbose=0)
    assert "spectrum" in "".join(model.layout.notes)
    model.save(folder / "inside.keras")
    expected["inside"] = {
        "rows": rows[9000:].to_dict("list"),
        "stamps": [stamp.isoformat() for stamp in rows.index[9000:]],
        "scores": model.score(rows[9000:]).tolist(),
    }
    # A distribution with its network, text as an input, holidays, phases and a sawtooth.
    model, rows = (
        models.AutoDetector(emphasis=FEW_VIEWS, seed=0, **BAKERY_OPTIONS),
        bakery_faults()[0],
    )
    model.fit(bakery()[:3000], verbose=0)
    model.save(folder / "bakery.keras")
    report = model.detect(rows := rows.round(3))
    expected["bakery"] = {
        "rows": rows.to_dict("list"),
        "stamps": [stamp.isoformat() for stamp in rows.index],
        "scores": report.scores.tolist(),
        "upper": report.upper["orders"].tolist(),
    }
    # Sensors that explain each other.
    rows = pd.DataFrame(coupled(700).round(2), pd.date_range("2025-01-01", periods=700, freq="s"))
    rows = rows.add_prefix("sensor_")
    rows.iloc[650:670, 0] += 1
    model = models.AutoDetector(network=False, emphasis=FEW_VIEWS, seed=0)
    model.fit(rows[:600], verbose=0)
    assert "relations" in "".join(model.layout.notes)
    model.save(folder / "related.keras")
    expected["related"] = {
        "rows": rows[600:].to_dict("list"),
        "stamps": [stamp.isoformat() for stamp in rows.index[600:]],
        "scores": model.score(rows[600:]).tolist(),
    }
    # With something dismissed, accepted and muted, and a `min_change`.
    model = models.AutoDetector(network=False, emphasis=FEW_VIEWS, min_change={"a": 1}, seed=0)
    model.fit(waves(), verbose=0)
    rows, model.muted = faulty()[0], ["c"]
    model.dismiss(rows, rows.index[150], rows.index[159])
    model.accept(rows[:140] + np.array([3, 0, 0]), ["a"])
    model.save(folder / "steered.keras")
    (folder / "expected.json").write_text(json.dumps(expected))
