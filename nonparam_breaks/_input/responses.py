"""A table with a column for each response."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import (
    as_numbers,
    column_at,
    column_labels,
    frame_or_array,
    is_polars,
)
from nonparam_breaks._input.sample import require_finite
from nonparam_breaks._types import Array


class Responses(NamedTuple):
    """A fresh array of `values` by response and row, with NaN for any that is missing."""

    values: Array
    names: list[Any]
    labels: pd.Index | None

    def column(self, k: int) -> Any:
        if self.labels is None:
            return self.values[k]
        return pd.Series(self.values[k], self.labels, name=self.names[k])

    def stand_in(self) -> Any:
        """A y with these labels, which is missing only where every response is."""
        values = np.where(np.isfinite(self.values).any(axis=0), 0.0, np.nan)
        return values if self.labels is None else pd.Series(values, self.labels)


def read_responses(table: Any, rows: int | None, nan_policy: str) -> Responses:
    """`rows` are those of X, if there is one."""
    if table is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call fit(X, Y) with "
            "a column of Y for each response, or fit(None, Y)."
        )
    if is_polars(table) and not hasattr(table, "shape"):
        raise TypeError("Y is a lazy polars frame. Call collect() on it first.")
    table = frame_or_array(table)
    if len(table.shape) == 1:
        table = table.to_frame() if hasattr(table, "to_frame") else table[:, None]
    if len(table.shape) != 2 or 0 in table.shape:
        raise ValueError(
            f"Y has shape {table.shape}. It needs rows, and a column for each response."
        )
    if rows not in (None, table.shape[0]):
        raise ValueError(
            f"X and Y have inconsistent numbers of samples: {rows} and {table.shape[0]} rows. Pass "
            "one row of Y for each row of X."
        )
    names = column_labels(table)
    index = table.index if isinstance(table, pd.DataFrame) else None
    values = np.empty(table.shape[::-1])
    remedy = "Drop it from Y, or convert it to numbers."
    for k, name in enumerate(names):
        subject = f"Response {name!r}"
        values[k] = as_numbers(column_at(table, k), subject, remedy)
        if nan_policy == "raise":
            require_finite(values[k], subject, index)
    values[np.isinf(values)] = np.nan
    return Responses(values, names, index)
