"""A checked series: the caller's rows, and the standardised complete ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import (
    column_labels,
    read_covariates,
    read_response,
    select_columns,
)
from nonparam_breaks._input.time_index import as_times, check_order, row_labels
from nonparam_breaks._smoothing.ranks import robust_units
from nonparam_breaks._types import Array

_FAR = 1e30  # Standardised values stop here, so that their fourth powers stay finite.


@dataclass(frozen=True)
class Sample:
    """Copies of the chosen columns, one row for each of the caller's.

    `x_units` and `y_units` hold a centre and a scale, a pair for each column.
    """

    x: Array
    y: Array
    index: pd.Index
    columns: list[int]
    x_names: list[str]
    y_name: str
    x_units: Array
    y_units: Array

    def complete_rows(self, start: int = 0, stop: int | None = None) -> Array:
        """Positions, counted from `start`, of the rows in a range with no missing value."""
        return np.flatnonzero(_complete(self.x[start:stop], self.y[start:stop]))

    def days(self) -> Array | None:
        """Each row's local time in days since 1970, if the rows are dated."""
        if (times := as_times(self.index)) is None:
            return None
        return (times.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")

    def standardise(self, x: Array) -> Array:
        return np.asfortranarray(_standardised(x, self.x_units))

    def standardised(self, start: int = 0, stop: int | None = None) -> tuple[Array, Array]:
        """x and y of the complete rows in a range, free of their units and origin."""
        x, y = self.x[start:stop], self.y[start:stop]
        if not (rows := _complete(x, y)).all():
            x, y = x[rows], y[rows]
        return self.standardise(x), _standardised(y, self.y_units)


def read_sample(
    table: Any, y: Any, covariates: Any, nan_policy: str, ordered: bool = True
) -> Sample:
    columns, labels = select_columns(table, covariates), column_labels(table)
    values, y_name = read_response(y)
    if len(values) != table.shape[0]:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {table.shape[0]} and {len(values)} "
            "rows. Pass one value of y for each row of X."
        )
    index = row_labels(table, y, len(values))
    if ordered:
        check_order(index)
    x = read_checked(table, columns, nan_policy, index)
    if nan_policy == "raise":
        require_finite(values, "y" if y_name == "y" else f"y ({y_name!r})", index)
    rows = _complete(x, values)
    if not rows.any():
        raise ValueError(
            "Every row has a missing or infinite value. Leave out the empty columns with "
            "covariates=, and check y."
        )
    x_units = np.array([robust_units(column[rows]) for column in x.T]).reshape(-1, 2).T
    names = [str(labels[j]) if hasattr(table, "columns") else f"x{j}" for j in columns]
    y_units = np.array(robust_units(values[rows]))
    return Sample(x, values, index, columns, names, y_name, x_units, y_units)


def read_checked(table: Any, columns: list[int], nan_policy: str, index: Any = None) -> Array:
    """The chosen columns, which must be finite unless `nan_policy` is "omit"."""
    index = table.index if isinstance(table, pd.DataFrame) else index
    x, labels = read_covariates(table, columns), column_labels(table)
    if nan_policy == "raise":
        for values, j in zip(x.T, columns, strict=True):
            require_finite(values, f"Column {labels[j]!r} of X", index)
    return x


def require_finite(values: Array, subject: str, index: Any) -> None:
    if not (finite := np.isfinite(values)).all():
        row = int(finite.argmin())
        kind = "a missing value (NaN)" if np.isnan(values[row]) else "an infinite value (inf)"
        label = "" if index is None or str(index[row]) == str(row) else f" ({index[row]})"
        raise ValueError(
            f"{subject} has {kind}, first at row {row}{label}. Fill or drop such rows, or let "
            'the detector skip them with nan_policy="omit".'
        )


def _complete(x: Array, y: Array) -> Array:
    return np.isfinite(y) & np.isfinite(x).all(axis=1)


def _standardised(values: Array, units: Array) -> Array:
    with np.errstate(over="ignore"):
        return ((values - units[0]) / units[1]).clip(-_FAR, _FAR)
