"""Assign rows to segments without detecting anew."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_times
from nonparam_breaks._types import Array

_ROUNDING = 1e-5  # In robust standard deviations; wide enough for float32.
# Rows compared at every start, and then starts compared in full. A judgement, to bound the work.
_MAX_COMPARED = 64
# If a larger share of the training runs recur, a match may be chance. A judgement: it is about the
# risk of taking later rows for training ones.
_MAX_RECURRING_SHARE = 0.02
_MIN_RUNS = 4  # That fit end to end in the rows. A judgement, to give runs room to recur.
_MISSING = 1e40  # The code for a missing value: beyond any real one, and safe from overflow.

AMBIGUOUS = (
    "The values of X cannot tell whether these rows are training rows or later ones, so their "
    "segments may be wrong. Make X a pandas frame with a date index, as by set_index; in a "
    'pipeline, keep that index with set_output(transform="pandas").'
)


class Rows(NamedTuple):
    """What is known of the rows to label. `y` is given only when scoring."""

    x: Array
    labels: pd.Index | None
    y: Array | None = None


def positional_labels(change_points: Array, n: int, first: int = 0) -> Array:
    return change_points.searchsorted(first + np.arange(n), side="right").astype(np.int64)


def label_rows(sample: Sample, change_points: Array, rows: Rows) -> tuple[Array, bool]:
    """Each row's segment, and whether that is unambiguous.

    Rows are placed by time, else by index, else as a run of training rows, else as later ones.
    """
    trained, asked = sample.times, as_times(rows.labels, sample.time_column is not None)
    if trained is not None and asked is not None and _kind(trained) == _kind(asked):
        return _by_time(trained, asked, change_points), True
    if sample.time_column is not None:
        raise ValueError(
            "The time column holds another kind of time than it did in fit. Use dates, durations "
            "or numbers in both."
        )
    future = np.full(len(rows.x), len(change_points), dtype=np.int64)
    if not len(change_points):
        return future, True
    old, new = _comparable(sample, rows)
    if (positions := _by_index(sample.index, rows.labels, old, new)) is not None:
        return change_points.searchsorted(positions, side="right").astype(np.int64), True
    starts = _matching_starts(old, new, before=change_points[-1])
    if not starts:
        return future, not _may_be_earlier(sample.index, rows.labels)
    matched = min(len(new), len(old) - starts[0])
    sure = len(starts) == 1 and _recurring_share(old, matched) < _MAX_RECURRING_SHARE
    whole = starts[0] == 0 and len(new) >= len(old)
    return positional_labels(change_points, len(new), starts[0]) if sure or whole else future, sure


def _kind(times: pd.Index) -> str:
    return times.dtype.kind if times.dtype.kind in "Mm" else "number"


def _by_time(trained: pd.Index, asked: pd.Index, change_points: Array) -> Array:
    if (getattr(trained, "tz", None) is None) != (getattr(asked, "tz", None) is None):
        raise ValueError(
            "Only one of the training dates and the dates of X has a time zone, so they cannot "
            "be compared. Make them alike with tz_localize."
        )
    if asked.hasnans:
        raise ValueError("X has a missing date (NaT). Drop or date those rows.")
    labels = np.zeros(len(asked), dtype=np.int64)
    for start in trained[change_points]:
        labels += np.asarray(asked >= start, dtype=bool)
    if len(asked) >= len(trained) and (asked[: len(trained)] == trained).all():
        # A break may fall among rows that share a stamp.
        labels[: len(trained)] = positional_labels(change_points, len(trained))
    return labels


def _comparable(sample: Sample, rows: Rows) -> list[Array]:
    """The training values and the new ones, standardised, with one code for what is missing."""
    tables, units = [sample.x, rows.x], sample.x_units
    if rows.y is not None:
        tables = [np.column_stack([sample.x, sample.y]), np.column_stack([rows.x, rows.y])]
        units = np.column_stack([units, sample.y_units])
    with np.errstate(over="ignore"):
        return [
            np.nan_to_num((t - units[0]) / units[1], nan=_MISSING).clip(-_MISSING, _MISSING)
            for t in tables
        ]


def _same(old: Array, new: Array) -> Array:
    return (np.abs(old - new) <= _ROUNDING * (1 + np.abs(old))).all(axis=-1)


def _by_index(trained: pd.Index, asked: pd.Index | None, old: Array, new: Array) -> Array | None:
    """Positions, if the labels are of training rows with the same values, or count on from them.

    Labels that count from 0 may be a new frame's own, so they decide only if they are all there,
    or if the training rows carry on from them.
    """
    if asked is None or asked.nlevels != trained.nlevels or not trained.is_unique:
        return None
    counting = _both_count(trained, asked)
    abutting = counting and trained[0] == len(asked)
    if asked.equals(pd.RangeIndex(len(asked))) and not (abutting or asked.equals(trained)):
        return None
    known = (positions := trained.get_indexer(asked)) >= 0
    if not _same(old[positions[known]], new[known]).all():
        return None
    if known.all():
        return positions
    return trained.searchsorted(asked, side="right") - 1 if counting else None


def _both_count(trained: pd.Index, asked: pd.Index) -> bool:
    return asked.dtype.kind == trained.dtype.kind == "i" and trained.is_monotonic_increasing


def _may_be_earlier(trained: pd.Index, asked: pd.Index | None) -> bool:
    return asked is not None and _both_count(trained, asked) and asked.max() < trained[0]


def _matching_starts(old: Array, new: Array, before: int) -> list[int]:
    """The first few training rows from which the new rows agree, as far as both go."""
    starts = np.arange(before)
    for k in range(min(len(new), _MAX_COMPARED)):
        starts = starts[
            (starts + k >= len(old)) | _same(old.take(starts + k, 0, mode="clip"), new[k])
        ]
    return [
        int(start)
        for start in starts[:_MAX_COMPARED]
        if _same(old[start : start + len(new)], new[: len(old) - start]).all()
    ]


def _recurring_share(old: Array, length: int) -> float:
    """The share of training runs of about this length that recur: a new run's chance to match."""
    keys = pd.factorize(old @ np.sqrt(2.0 + np.arange(old.shape[1])))[0]
    width = 1
    while 2 * width <= min(length, len(old) // _MIN_RUNS):
        keys, width = pd.factorize(keys[:-width] * len(old) + keys[width:])[0], 2 * width
    return float((np.bincount(keys)[keys] > 1).mean())
