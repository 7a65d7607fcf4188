"""Each remedy in the recipe for too many alarms removes its alarm, and spares the fault."""

import dataclasses
import re

import numpy as np
import pytest

from tests.scenarios import pump
from tests.support import ROOT, fit_plain

FAULT = slice(1400, 1430)


@pytest.fixture
def plant():
    train, test = pump(np.random.default_rng(0))
    test.iloc[FAULT, 2] += 3
    return train, test


def harmless(model, rows):
    rows.iloc[[*range(100, 112), *range(700, 715)], 0] += 15
    return lambda: model.dismiss(rows, rows.index[100], rows.index[111])


def here_to_stay(model, rows):
    rows["flow"] += 15
    return lambda: model.accept(rows[:300], sensors=["flow"])


def broken(model, rows):
    rows.iloc[300:, 0] = 0
    return lambda: setattr(model, "muted", ["flow"])


def too_small(model, rows):
    rows.iloc[300:400, 0] += 4
    return lambda: setattr(model, "min_change", {"flow": 8})


def blip(model, rows):
    rows.iloc[[300, 700], 0] += 4
    rules = dataclasses.replace(model.alarm_rules, min_duration=5)
    return lambda: setattr(model, "alarm_rules", rules)


def rougher(model, rows):
    rows["flow"] += np.random.default_rng(1).normal(0, 1.2, len(rows))
    return lambda: model.calibrate(rows[:1200], false_alarm_rate=1e-4)


def false_rows(report):
    assert report.flags[FAULT].mean() > 0.8
    # A change that begins with the first row is still a step from the training rows.
    return report.flags[10:].sum() - report.flags[FAULT.start : FAULT.stop + 15].sum()


@pytest.mark.parametrize("nuisance", [harmless, here_to_stay, broken, too_small, blip, rougher])
def test_a_remedy_without_a_refit(plant, nuisance):
    model, rows = fit_plain("AutoDetector", plant[0]), plant[1]
    remedy = nuisance(model, rows)
    assert false_rows(model.detect(rows)) > 0
    remedy()
    assert false_rows(model.detect(rows)) == 0


def test_paging_only_for_critical_events(plant):
    train, rows = plant
    rows.iloc[300:400, 0] += 2.5
    rows.iloc[700, 1] += 9
    events = fit_plain("AutoDetector", train).detect(rows).events
    assert len(events) >= 3
    assert events.query("severity == 'critical'")["start"].tolist() == [rows.index[FAULT.start]]


@pytest.mark.parametrize("remedy", [{"inputs": ["load"]}, {"direction": {"flow": "down"}}])
def test_a_remedy_with_a_refit(plant, remedy):
    rng, (train, rows) = np.random.default_rng(0), plant
    for part in plant:
        part["load"] = np.repeat(rng.uniform(0, 1, len(part) // 8), 8)
    rows.iloc[208:240, 3] = 3
    for part in plant:
        part["flow"] += 5 * part["load"]
    columns = list(rows)[: 4 if "inputs" in remedy else 3]
    assert false_rows(fit_plain("AutoDetector", train[columns]).detect(rows[columns])) > 0
    assert (
        false_rows(fit_plain("AutoDetector", train[columns], **remedy).detect(rows[columns])) == 0
    )


def test_the_example_leaves_only_the_drop_in_sales():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.DOTALL)
    exec(blocks[0] + blocks[-1], names := {})
    assert names["events"]["start"].astype(str).tolist() == ["2025-04-08 12:00:00"]
