"""Older configs, as today's detectors take them."""

from __future__ import annotations

from typing import Any

from keras_tsad._runtime.storage import checked_version
from keras_tsad.thresholds import AlarmRules

# The arguments that came with format 3, at the values that older files imply.
_BEFORE_FORMAT_3: dict[str, dict[str, Any]] = {
    **{name: {"views": False} for name in ("TCN", "THOC", "EncDecAD", "SPREAD")},
    "USAD": {"views": False, "margin": None},
}


def saved_rules(saved: dict[str, Any]) -> AlarmRules:
    """Those of a config, or of notes. Older files keep one alarm for all sensors.

    They get each sensor's limits unless their rules are bare, which in format 1 was no choice.
    """
    rules = saved["alarm_rules"]
    limits = "idle" not in rules or any(rules[name] for name in ("follow", "release", "idle"))
    return AlarmRules(**{"by_sensor": False, "limits": limits, **rules})


def migrated(config: dict[str, Any], kind: type) -> dict[str, Any]:
    """The saved config of a detector of this kind in today's format, without its version."""
    version = checked_version(config)
    config = {name: value for name, value in config.items() if name != "format_version"}
    if version < 2:
        config["safeguards"] = False
    for base in kind.__mro__ if version < 3 else ():
        if base.__module__.startswith("keras_tsad."):
            config = {**_BEFORE_FORMAT_3.get(base.__name__, {}), **config}
    return config
