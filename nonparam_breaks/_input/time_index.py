"""The row labels, and the check that dates run forwards."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

_ISO_DATE = r"\d{4}-\d{2}(-\d{2}([T ].*)?)?"


def row_labels(X: Any, y: Any, n: int) -> pd.Index:
    """The index of X or of y, whichever has one; if both do, they must agree."""
    indexes = [data.index for data in (X, y) if isinstance(data, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise ValueError(
            "The indexes of X and y disagree, so their rows may not belong together. Align them, "
            "say with X.align(y, join='inner', axis=0), or pass y.to_numpy() to pair by position."
        )
    return indexes[0] if indexes else pd.RangeIndex(n)


def as_times(index: Any) -> pd.DatetimeIndex | None:
    """The instants that an index of dates or periods stands for, else None."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if not isinstance(index, pd.Index) or isinstance(index, pd.MultiIndex):
        return None
    if index.dtype.kind == "M":
        return pd.DatetimeIndex(index)
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    return None


def check_order(index: pd.Index) -> None:
    times = index if isinstance(index, pd.TimedeltaIndex) else as_times(index)
    if times is None and index.inferred_type == "string" and index.str.fullmatch(_ISO_DATE).all():
        times = pd.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
    if times is None or (times.is_monotonic_increasing and not times.hasnans):
        return
    if times.hasnans:
        raise ValueError(
            f"The index has a missing date (NaT), first at row {int(times.isna().argmax())}. "
            "Drop those rows or give them a date."
        )
    row = int(np.argmax(times[1:] < times[:-1])) + 1
    cause = "newest first (decreasing)" if times.is_monotonic_decreasing else "shuffled"
    raise ValueError(
        f"The dates in the index are not sorted in increasing time order: they are {cause}, and "
        f"row {row} ({index[row]}) is earlier than the row before. Call sort_index() on X and y."
    )
