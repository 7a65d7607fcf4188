"""Fitting many detectors without tracing each one again."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import keras

from keras_tsad._fitting.snapshot import Snapshot
from keras_tsad._series.runs import Categories
from keras_tsad.layers._base import classes_in
from keras_tsad.models import Detector

_MOST_MODELS = 8


def without(recipe: Any, *keys: str) -> Any:
    """Without these entries of each model in it. A user's own dicts stay whole."""
    if isinstance(recipe, list):
        return [without(item, *keys) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe
    dropped = keys if "class_name" in recipe or "trainable" in recipe else ()
    return {key: without(value, *keys) for key, value in recipe.items() if key not in dropped}


def new_like(model: Detector) -> Detector:
    """An unfitted detector with the same arguments."""
    saved = without(keras.saving.serialize_keras_object(model), "build_config")
    return keras.saving.deserialize_keras_object(saved, classes_in(model))


class Pool:
    """Keeps the last few models, and resets one whenever the same shapes come up again.

    A model that `fit` returns is therefore valid only until the next call.
    """

    def __init__(self, adjust: Callable[[Detector], None] = lambda model: None) -> None:
        """`adjust` is given each new model, before it is built."""
        self._adjust = adjust
        self._kept: dict[tuple[type, str], tuple[Detector, Snapshot]] = {}

    def fit(
        self,
        recipe: dict[str, Any],
        x: Any,
        validation_split: float = 0.2,
        *,
        categories: Categories | None = None,
        **options: Any,
    ) -> Detector:
        """Fit the detector that `recipe`, from `serialize_keras_object`, describes.

        `categories` are those of columns that are numbers already.
        """
        self._adjust(model := keras.saving.deserialize_keras_object(recipe))
        rows = model.gather_rows(x, options.pop("validation_data", None), validation_split)
        rows = dataclasses.replace(rows, categories=categories) if categories else rows
        shapes = model.layout_for(rows).shapes()
        # Keras numbers the names by itself.
        key = type(model), json.dumps([without(recipe, "name"), shapes], sort_keys=True)
        if key in self._kept:
            planner, (model, initial) = model, self._kept.pop(key)
            model.stand_in_for(planner)
            initial.restore_variables()
        else:
            model.prepare_for(rows)
            initial = Snapshot(model)
        # Kept only once the fit has ended, since one that fails may leave more than weights behind.
        model.fit(rows, **options)
        self._kept[key] = model, initial
        if len(self._kept) > _MOST_MODELS:
            del self._kept[next(iter(self._kept))]
        return model
