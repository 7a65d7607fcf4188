"""Harmless changes, which no one would want an alarm for."""

from __future__ import annotations

import numpy as np

from keras_tsad.datasets._synthetic.backgrounds import Background
from keras_tsad.datasets._synthetic.draws import Draws, lagging


def _change(draws: Draws, rows: int) -> np.ndarray:
    """Of size about 1: a slow drift, a trend, or a few lasting steps."""
    kind = draws.choice(3, p=[0.5, 0.15, 0.35])
    if kind == 0:
        return draws.smooth_noise(rows, draws.log_uniform(0.1, 0.7) * rows)
    if kind == 1:
        return np.linspace(-1, 1, rows) * draws.normal()
    return lagging(draws.steps(rows, draws.uniform(0.3, 1) * rows), draws.log_uniform(1, 100))


def drift(draws: Draws, background: Background, unrest: float) -> np.ndarray:
    """What to add to the readings. The load grows or shrinks, and levels and noise change."""
    pattern, shared, noise = map(background.stacked, ("pattern", "shared", "noise"))
    rows, swings = len(pattern), np.std(pattern + shared + noise, axis=0)
    growth = unrest * draws.chance(0.7) * draws.log_uniform(0.05, 0.5) * _change(draws, rows)
    added = np.expm1(growth)[:, None] * (pattern - pattern.min(axis=0))
    lively = np.mean(noise != 0, axis=0) > 0.5
    for sensor in np.flatnonzero(lively & (draws.random(len(swings)) < 0.5)):
        size = unrest * draws.log_uniform(0.05, 1.5) * swings[sensor]
        added[:, sensor] += size * _change(draws, rows)
        roughness = unrest * draws.chance(0.5) * draws.uniform(0, 0.5) * _change(draws, rows)
        added[:, sensor] += np.expm1(roughness) * noise[:, sensor]
    return added


def blips(draws: Draws, background: Background, height: float) -> np.ndarray:
    """Small, brief disturbances that come all the time, in the load or in single sensors.

    Their usual `height` is in deviations of a sensor's chance movements.
    """
    shared, noise, gains = map(background.stacked, ("shared", "noise", "gain"))
    added, spreads = np.zeros_like(noise), np.std(np.diff(shared + noise, axis=0), axis=0)
    spreads *= np.mean(noise != 0, axis=0) > 0.5
    rising, longest = draws.random(), draws.count(2, 60)
    for start in np.flatnonzero(draws.random(len(noise)) < draws.log_uniform(5e-4, 8e-3)):
        course = np.hanning(draws.count(1, longest) + 2)[1:-1, None][: len(noise) - start]
        struck = gains != 0 if draws.chance(0.4) else draws.permutation(len(gains)) == 0
        size = draws.sign(rising) * height * draws.lognormal(0, 0.4) * struck * spreads
        added[start : start + len(course)] += size * course
    return added


def rounded(draws: Draws, values: np.ndarray) -> np.ndarray:
    """Some sensors are read coarsely."""
    units = values.std(axis=0) * np.exp(draws.uniform(np.log(0.01), np.log(0.3), values.shape[1]))
    coarse = (draws.random(len(units)) < 0.2) & np.any(values % 1 != 0, axis=0) & (units > 0)
    units = np.where(coarse, units, 1)
    return np.where(coarse, np.round(values / units) * units, values)
