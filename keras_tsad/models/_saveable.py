"""Saving, loading and exporting a detector."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any, Self

import keras

from keras_tsad import _arguments, _upstream
from keras_tsad._files import PathLike
from keras_tsad._fitting.layout import Layout
from keras_tsad._fitting.settings import NAMES
from keras_tsad._fitting.snapshot import undone_on_failure
from keras_tsad._formats import models, storage
from keras_tsad._formats.models import migrated, migrated_layout, saved_rules
from keras_tsad._scoring import export
from keras_tsad._scoring.adjustments import Adjustments
from keras_tsad._series.runs import listed
from keras_tsad.models._steerable import Steerable
from keras_tsad.thresholds import AlarmRules


class Saveable(Steerable):
    """The methods that write and read files, and those that Keras calls for that."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls, *args, **kwargs)
        vars(model)["_keywords"] = tuple(kwargs)
        return model

    def save(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write a `.keras` file. If that fails, an older file of the name stays whole."""
        write = partial(super().save, overwrite=overwrite, **kwargs)
        storage.write_whole(write, filepath, ".keras", overwrite)

    def save_weights(self, filepath: PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        write = partial(super().save_weights, overwrite=overwrite, **kwargs)
        if kwargs.get("max_shard_size"):
            write(filepath)
        else:
            storage.write_whole(write, filepath, ".weights.h5", overwrite)

    def load_weights(self, filepath: PathLike, skip_mismatch: bool = False, **kwargs: Any) -> None:
        """Restore a checkpoint. An unbuilt model with the same arguments takes its sizes.

        If the file does not fit, or is damaged, the model stays as it was.
        """
        with storage.on_local_disk(filepath) as path, undone_on_failure(self):
            if not self.built and (notes := storage.read_notes(path)):
                self.build_from_config(notes["layout"])
            self.build_optimizers()
            super().load_weights(path, skip_mismatch, **kwargs)
        self._changed()

    def set_weights(self, weights: Any) -> None:
        super().set_weights(weights)
        self._changed()

    def set_state_tree(self, state_tree: Any) -> None:
        super().set_state_tree(state_tree)
        self._changed()

    def export(
        self,
        filepath: PathLike,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: None = None,
        *,
        dtype: str = "float32",
    ) -> None:
        """Write a "tf_saved_model" folder or an "onnx" file that maps raw rows to scores.

        `dtype` is the input's: choose "float64" for meters, and for sensors such as 1e9 ± 1. A
        warning says when float32 will not do.
        """
        _arguments.unused("export", input_signature=input_signature)
        export.export(self, self.fitted(), filepath, format, dtype)

    def _own_arguments(self, **found: Any) -> dict[str, Any]:
        """For the config: by default, the attributes named like the arguments of `__init__`.

        A subclass may have passed more of them on to its parent, as `**kwargs`.
        """
        parameters = inspect.signature(type(self).__init__).parameters.values()
        names = [
            own.name for own in parameters if own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
        ]
        for name in [*names, *(own for own in self._keywords if hasattr(self, own))]:
            if name not in (*found, *NAMES, "self", "alarm_rules", "name", "trainable", "dtype"):
                value = getattr(self, name)
                found[name] = list(value) if isinstance(value, list | tuple) else value
        return found

    def _shared_arguments(self) -> dict[str, Any]:
        return {name: getattr(self._settings, name) for name in self._SHARED}

    def save_own_variables(self, store: storage.Store) -> None:
        if self.built:
            # Keras saves a model before its layers, so a checkpoint in mid-fit is calibrated.
            self._current_threshold()
            storage.write_own_state(
                self,
                store,
                layout=self.layout.to_dict(),
                alarm_rules=vars(self._rules),
                adjustments=self.adjustments.to_json(),
            )

    def _adopt(self, layout: Layout, rules: AlarmRules) -> None:
        """Take the notes of a file whose weights are being loaded."""
        found, own = layout.shapes(), self.layout.shapes()
        if differing := [name for name in own if found[name] != own[name]]:
            raise ValueError(
                f"These weights are for a model with other {listed(differing)} than this one was "
                "built with. Load them into a new, unbuilt model."
            )
        self._layout, self._rules = layout, rules
        if self._training is not None:
            self._training.calibrated = True  # The file brings its own calibration.

    def load_own_variables(self, store: storage.Store) -> None:
        if self.built:
            notes = storage.notes_in(store)
            self._adopt(migrated_layout(notes["layout"]), saved_rules(notes))
            # Older files have none, and leave a `min_change` that was given.
            given, saved = self.adjustments.min_change, notes.get("adjustments")
            self._adjust(Adjustments.from_json(saved) if saved else Adjustments(min_change=given))
            storage.read_own_variables(self, store, models.IF_ABSENT)
            if notes["format_version"] < 4:
                models.move_to_pipelines(self, self.layout, store)

    def get_config(self) -> dict[str, Any]:
        config = {
            "format_version": storage.FORMAT_VERSION,
            "name": self.name,
            "trainable": self.trainable,
            "dtype": self.dtype_policy.name,
            "alarm_rules": dict(vars(self._rules)),
            **self._shared_arguments(),
        }
        return {**self._own_arguments(), **config}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        config = migrated(config, cls)
        return cls(**{**config, "alarm_rules": saved_rules(config)})

    def get_build_config(self) -> dict[str, Any] | None:
        return self.layout.to_dict() if self.built else None

    def build_from_config(self, config: dict[str, Any] | None) -> None:
        if config:
            self.build_as(migrated_layout(config))

    def get_compile_config(self) -> dict[str, Any]:
        config = super().get_compile_config()
        return config and {**config, "loss": keras.saving.serialize_keras_object(self.loss)}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        config = _upstream.with_public_optimizers(config)
        # Members have brought their own optimizers.
        config = {} if self._members else keras.saving.deserialize_keras_object(config)
        # What pays depends on the back end and the device, not on the file.
        for option in ("jit_compile", "steps_per_execution", "auto_scale_loss"):
            config.pop(option, None)
        self.compile(**config)
        self.build_optimizers()

    def state_sync(self) -> None:
        """Callbacks call this in mid-epoch, when JAX holds the weights outside the members."""
        for model in (super(), *self._members):
            _upstream.fetch_weights(model)

    jax_state_sync = state_sync
