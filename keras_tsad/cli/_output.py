"""Results as JSON and as CSV."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from keras_tsad._files import atomic_path
from keras_tsad.report import Report


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def print_json(value: Any) -> None:
    if isinstance(value, dict):
        value = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in value.items()}
    print(json.dumps(value, default=_plain), flush=True)


def _as_text(cell: Any) -> Any:
    """A leading quote keeps a spreadsheet from running the cell as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def write_scores(report: Report, path: str) -> None:
    """The sensors' columns all start with `contribution_`, so only the index's name needs care."""
    frame = report.to_frame(contributions=True).astype({"flag": int})
    default = "row" if isinstance(frame.index, pd.RangeIndex) else "time"
    with atomic_path(path) as scratch:
        frame.to_csv(scratch, index_label=_as_text(frame.index.name or default))
