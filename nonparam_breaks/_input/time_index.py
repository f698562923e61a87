"""The row labels, and the times that they stand for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.columns import (
    UnindexedFrame,
    as_table,
    column_at,
    column_labels,
    is_polars,
    pandas_column,
)
from nonparam_breaks._input.date_text import parse_dates
from nonparam_breaks._types import Array


def has_index(data: Any) -> bool:
    """Return whether the caller's data label their rows."""
    return isinstance(data, pd.Series | pd.DataFrame) and not isinstance(data, UnindexedFrame)


def row_labels(
    table: Any, y: Any, time_column: int | None, day_first: bool | None = None
) -> pd.Index:
    """The time column, or else the index of X or of y. If both have an index, they must agree."""
    indexes = [data.index for data in (table, y) if has_index(data)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise ValueError(
            "The indexes of X and y disagree, so their rows may not belong together. Align them, "
            "say with X.align(y, join='inner', axis=0), or pass y.to_numpy() to pair by position."
        )
    if time_column is None:
        return indexes[0] if indexes else pd.RangeIndex(table.shape[0])
    name = column_labels(table)[time_column]
    return time_labels(column_at(table, time_column), f"time={name!r}", day_first).rename(name)


def lone_table(X: Any, trained: pd.Index, day_first: bool | None) -> pd.DataFrame:
    """A frame with no columns, from what a lone series' methods take for X: None, or dates."""
    if X is None:
        return pd.DataFrame(index=trained)
    if isinstance(X, pd.DataFrame) and (X.shape[1] == 0 or as_times(X.index) is not None):
        return X.iloc[:, :0]
    if len(shape := np.shape(X)) == 2 and shape[1] == 1:
        X = column_at(as_table(X), 0)
    elif len(shape) != 1:
        raise ValueError("This detector was fitted with X=None, so X must be None, or the dates.")
    return pd.DataFrame(index=time_labels(pandas_column(X) if is_polars(X) else X, "X", day_first))


def time_labels(column: Any, subject: str, day_first: bool | None = None) -> pd.Index:
    """Values that are said to be times, as dates, periods, durations or numbers."""
    labels = decoded_index(column)
    if labels.inferred_type == "string":
        if (dates := parse_dates(labels, day_first)) is not None:
            return dates
        if labels.str.fullmatch(r"\s*\d+\s*").all():
            return pd.to_numeric(labels)
    if as_times(labels, numbers=True) is None:
        raise ValueError(
            f"{subject} must hold dates, periods, date text of one form, or numbers; it starts "
            f"with {labels[:3].tolist()}. Convert it with pd.to_datetime(..., format=...)."
        )
    return labels


def decoded_index(values: Any) -> pd.Index:
    """Decoded if categorical, and with the dtype that the values have in common."""
    is_half_precision = getattr(values, "dtype", None) == np.float16  # No index can hold that.
    index = pd.Index(values.astype(float) if is_half_precision else values, tupleize_cols=False)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    return index.infer_objects()


def as_times(index: Any, numbers: bool = False, day_first: bool | None = None) -> pd.Index | None:
    """The instants or durations that an index, or one of its levels, stands for; else None.

    Numbers count only if asked for: an integer index is seldom a time.
    """
    if not isinstance(index, pd.Index):
        return None
    if isinstance(index, pd.MultiIndex):
        levels = (
            as_times(index.get_level_values(k), False, day_first) for k in range(index.nlevels)
        )
        found = [times for times in levels if times is not None]
        return max(found, key=lambda times: times.is_monotonic_increasing, default=None)
    index = decoded_index(index)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "Mm":
        return (pd.DatetimeIndex if index.dtype.kind == "M" else pd.TimedeltaIndex)(index)
    if index.dtype.kind in "iuf":
        return index if numbers else None
    if (kind := index.dropna().inferred_type) in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return parse_dates(index, day_first) if kind == "string" else None


def in_days(times: pd.Index | None, local: bool = False) -> Array | None:
    """Days since 1970, or since the start for durations. `local` is by the clock on the wall."""
    if isinstance(times, pd.DatetimeIndex):
        naive = times.tz_localize(None) if local or times.tz is None else times.tz_convert(None)
        return (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    if isinstance(times, pd.TimedeltaIndex):
        return times.to_numpy() / np.timedelta64(1, "D")
    return None


def as_numeric_times(times: pd.Index) -> Array:
    """Return the times in days, or as they are if they are numbers already."""
    days = in_days(times)
    return times.to_numpy(float) if days is None else days
