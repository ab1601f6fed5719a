"""Writes results to standard output as JSON Lines or CSV."""

import csv
import enum
import json
import math
import sys
from typing import Any

import numpy as np

from pdpdoa.common.sheets.text_cells import as_text_cell


class RowFormat(enum.StrEnum):
    jsonl = "jsonl"
    json = "json"
    csv = "csv"


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, np.ndarray):
        return [_plain(item) for item in value.astype(float).round(5).tolist()]
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(value) if key == "flags" else json.dumps(value)
    return as_text_cell(value) if isinstance(value, str) else value


class RowWriter:
    def __init__(self, row_format: RowFormat) -> None:
        self._csv = csv.writer(sys.stdout, lineterminator="\n") if row_format is RowFormat.csv else None
        self.rows = 0

    def write(self, row: dict[str, Any]) -> None:
        row = _plain(row)
        if self._csv is None:
            print(json.dumps(row))
        else:
            if not self.rows:
                self._csv.writerow(row)
            self._csv.writerow(map(_cell, row, row.values()))
        self.rows += 1
