"""Extend a fitted series with later rows, and tell its new breaks from those already reported."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._describe.cautions import warn
from nonparam_breaks._input.columns import as_numbers
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_times, decoded_index, row_labels
from nonparam_breaks._types import Array

# Rows by which a break may move between two fits, beyond its intervals, and still be the same one.
# A judgement: fewer reports a break twice, and more hides a new one beside it.
_MAX_SHIFT = 5


class Extended(NamedTuple):
    """A longer series, and the positions in it of the rows that `arrived`."""

    X: pd.DataFrame
    y: pd.Series
    arrived: Array


def extended(sample: Sample, X: pd.DataFrame, y: pd.Series) -> Extended:
    """The remembered rows and these, in order. Rows that come again replace the remembered ones."""
    labels = row_labels(X, y, sample.time_column, sample.day_first)
    index = sample.index.append(labels)
    columns = {j: pd.Series(np.full(len(index), np.nan)) for j in range(X.shape[1])}
    for k, j in enumerate(sample.columns):
        old, new = pd.Series(sample.x[:, k]), X.iloc[:, j]
        if k in sample.categories:
            known = sample.categories[k]
            old = old.map(dict(enumerate(known))).astype(object)
            columns[j] = pd.concat([old, new.astype(object)], ignore_index=True).astype("category")
        else:
            columns[j] = _joined(old, new)
    if sample.time_column is not None:
        columns[sample.time_column] = pd.Series(index)
    values = _joined(pd.Series(sample.y), y).rename(y.name)
    table = pd.DataFrame(columns, index=values.index).set_axis(X.columns, axis=1)
    n, rows = len(sample.y), np.arange(len(index))
    if sample.time_column is None and labels.equals(pd.RangeIndex(len(y))):
        # Such labels say nothing, as with arrays. The rows are new unless they repeat the old.
        again = np.array_equal(_numbers(y)[:n], sample.y, equal_nan=True)
        order, labelled = rows[n:] if again else rows, False
    elif sample.time_column is None and _numbered_afresh(sample, labels, _numbers(y)):
        order, labelled = rows, False
    else:
        order, labelled = _merged(sample, labels), sample.time_column is None
    index = index[order] if labelled else pd.RangeIndex(len(order))
    table, values = (each.iloc[order].set_axis(index) for each in (table, values))
    return Extended(table, values, np.flatnonzero(order >= len(sample.y)))


def unreported(breaks: dict[str, Array], reported: list[tuple[int, int]]) -> list[int]:
    """The numbers of the breaks left once each reported interval has claimed its nearest one."""
    free = dict(enumerate(zip(breaks["ci_low"], breaks["ci_high"], strict=True)))
    for low, high in reported:
        near = [k for k, (a, b) in free.items() if a - _MAX_SHIFT <= high and low <= b + _MAX_SHIFT]
        if near:
            del free[min(near, key=lambda k: abs(sum(free[k]) - low - high))]
    return list(free)


def _joined(old: pd.Series, new: pd.Series) -> pd.Series:
    return pd.Series(np.append(old, _numbers(new)))


def _numbers(column: pd.Series) -> Array:
    return as_numbers(column, f"Column {column.name!r}", "It held numbers in the earlier rows.")


def _numbered_afresh(sample: Sample, labels: pd.Index, y: Array) -> bool:
    """Whether integer labels count the rows of their own batch, less any that were dropped.

    Such labels start nearer to 0 than to the end of the earlier rows, and where they coincide
    with earlier labels, the values do not. It warns if they do not start at 0 itself.
    """
    if any(each.dtype.kind not in "iu" or each.hasnans for each in (labels, sample.index)):
        return False
    if not 0 <= 2 * labels[0] <= sample.index[-1]:
        return False
    _, old, new = np.intersect1d(sample.index, labels, return_indices=True)
    if not len(old):
        return bool(labels[0] == 0)
    if _repeats(y[new], sample.y[old]):
        return False
    if labels[0]:
        message = (
            f"The new rows are numbered from {labels[0]}, as some earlier ones were, but hold "
            "other values, so they are added as later rows. If that is right, call "
            "reset_index(drop=True) on each batch. If they correct earlier rows, call fit again."
        )
        warn([message], stacklevel=6)
    return True


def _repeats(new: Array, old: Array) -> bool:
    """Whether under half as many values differ as would by chance, for some may be corrections."""

    def differing(values: Array) -> int:
        return int(((values != old) & ~(np.isnan(values) & np.isnan(old))).sum())

    return 2 * differing(new) <= differing(np.random.default_rng(0).permutation(new))


def _merged(sample: Sample, labels: pd.Index) -> Array:
    """The rows to keep, in order, among the remembered ones followed by the new."""
    n, rows = len(sample.y), np.arange(len(sample.y) + len(labels))
    old, new = (
        as_times(decoded_index(index), True, sample.day_first) for index in (sample.index, labels)
    )
    if old is None or new is None or not old.is_monotonic_increasing:
        return rows
    if (old.dtype.kind in "iuf") != (new.dtype.kind in "iuf"):
        raise ValueError("The new rows have another kind of index than the earlier ones. Use one.")
    if new[-1] < old[-1]:
        raise ValueError(
            f"The new rows end at {labels[-1]}, before the earlier ones did ({sample.index[-1]}). "
            "Pass batches in time order, or call fit to start again."
        )
    if new[0] > old[-1] or (new[0] == old[-1] and not old.is_unique):  # Rows may share a stamp.
        return rows
    kept = np.flatnonzero(~old.isin(new))
    return np.insert(rows[n:], new.searchsorted(old[kept]), kept)
