"""Check that the rows run forwards in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from nonparam_breaks._input.columns import column_at, column_labels, is_polars
from nonparam_breaks._input.time_index import as_times, decoded_index
from nonparam_breaks._types import Array

_TIME_NAMES = ("year", "date", "time", "timestamp")
# An index of row numbers seems shuffled by these judgements.
_MIN_ROWS = 10
_MAX_SPARSITY = 10  # A sample may keep one row in so many.
_SHUFFLED_DESCENTS = (0.25, 0.75)  # The share of the rows that go back, which is 1/2 at random.
# Dates seem to be those of stacked series, for the error's wording, if they go back less than once
_MIN_STACKED_ROWS = 3  # in so many rows, and most dates of the first series come again.

# When summer time ends, in either hemisphere: the months, and the hours on the clock.
_AUTUMN_MONTHS = (2, 3, 4, 9, 10, 11)
_NIGHT_HOURS = (23, 0, 1, 2, 3)
_NEARLY_A_YEAR = pd.Timedelta(days=300)  # The date of the change moves from year to year.


def require_order(times: pd.Index, labels: pd.Index, column: Any = None) -> None:
    """The times are those of this `column` of X, or else of the index."""
    place = "the index" if column is None else f"column {column!r}"
    if times.hasnans:
        raise ValueError(
            f"There is a missing date (NaT) in {place}, first at row {int(times.isna().argmax())}. "
            "Drop those rows or give them a date."
        )
    if problem := _disorder(times, labels, place, column):
        raise ValueError(problem)


def doubts_about_order(table: Any, index: pd.Index, used: list[int]) -> list[str]:
    """For undated rows: a warning if what looks like their time is out of order."""
    names = [] if issparse(table) else column_labels(table)
    others = {(f"column {name!r}", name): j for j, name in enumerate(names) if j not in used}
    candidates = {
        key: decoded_index(column_at(table, j))
        for key, j in others.items()
        if not _is_nested(table, j)
    }
    for k in range(index.nlevels):
        candidates[f"index level {index.names[k]!r}", None] = index.get_level_values(k)
    problems = []
    for (place, column), labels in candidates.items():
        name = str(labels.name if column is None else column).lower()
        numbers = name == "year" or (name in _TIME_NAMES and labels.is_monotonic_decreasing)
        if (times := as_times(labels, numbers)) is not None:
            problems.append(_disorder(times[~times.isna()], labels[~times.isna()], place, column))
    if not problems:
        return _shuffled_counts(index)
    if not all(problems):
        return []
    return [f"{problems[0]} If that is not the time of the rows, drop it."]


def _shuffled_counts(index: pd.Index) -> list[str]:
    """Row numbers in no order. Identifiers are sparser, and reversed rows are often meant."""
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing or len(index) < _MIN_ROWS:
        return []
    if index.hasnans or int(index.max()) - int(index.min()) > _MAX_SPARSITY * len(index):
        return []
    low, high = _SHUFFLED_DESCENTS
    if not index.is_unique or not low < np.mean(index[1:] < index[:-1]) < high:
        return []
    return [
        f"The index counts rows, but in no order (it starts {index[:3].tolist()}), so the rows "
        "seem to be shuffled, as train_test_split does. Call sort_index() on the data or, if the "
        "rows are in time order, reset_index(drop=True)."
    ]


def _is_nested(table: Any, column: int) -> bool:
    return is_polars(table) and table.dtypes[column].is_nested()


def _disorder(times: pd.Index, labels: pd.Index, place: str, column: Any) -> str:
    back = 1 + np.flatnonzero(times[1:] < times[:-1])
    if not len(back) or only_clock_changes(times, back):
        return ""
    sort = "sort_index()" if column is None else f"sort_values({column!r})"
    cause, remedy = "shuffled", f"Call {sort} on the data."
    if times.is_monotonic_decreasing:
        cause = "newest first (decreasing)"
    elif _seem_stacked(times, back):
        cause = "those of several series, stacked"
        remedy = "Fit one series at a time, or pass the long table to detect_many."
    return (
        f"The dates in {place} are not sorted in increasing time order: they are {cause}, and "
        f"row {back[0]} ({labels[back[0]]}) is earlier than the row before. {remedy}"
    )


def _seem_stacked(times: pd.Index, back: Array) -> bool:
    """`back` are the rows that are earlier than the row before."""
    first, rest = times[: back[0]], times[back[0] :]
    seldom_back = len(back) < len(times) / _MIN_STACKED_ROWS
    return seldom_back and len(first) > 1 and first.isin(rest).mean() > 0.5


def only_clock_changes(times: pd.Index, back: Array) -> bool:
    """Without a zone, one hour of one night a year comes twice, as summer time ends."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return False
    before, after = times[back - 1], times[back]
    within_an_hour = before - after < pd.Timedelta(hours=1)
    in_autumn = after.month.isin(_AUTUMN_MONTHS) & after.hour.isin(_NIGHT_HOURS)
    yearly = after[1:] - after[:-1] > _NEARLY_A_YEAR
    return bool(within_an_hour.all() and in_autumn.all() and yearly.all())
