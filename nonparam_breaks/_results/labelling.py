"""Assign rows to segments without seeing y."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonparam_breaks._input.sample import Sample
from nonparam_breaks._input.time_index import as_times
from nonparam_breaks._types import Array

_ROUNDING = 1e-5  # In robust standard deviations; wide enough for float32.


def positional_labels(change_points: Array, n: int) -> Array:
    return change_points.searchsorted(np.arange(n), side="right").astype(np.int64)


def label_rows(sample: Sample, change_points: Array, x: Array, index: Any) -> Array:
    """By time if both have dates; by position if x begins with the training rows; else last."""
    trained, asked = as_times(sample.index), as_times(index)
    if trained is not None and asked is not None:
        return _by_time(trained, asked, change_points)
    if _begins_with(x, sample):
        return positional_labels(change_points, len(x))
    return np.full(len(x), len(change_points), dtype=np.int64)


def _by_time(trained: pd.DatetimeIndex, asked: pd.DatetimeIndex, change_points: Array) -> Array:
    if (trained.tz is None) != (asked.tz is None):
        raise ValueError(
            "Only one of the training dates and the dates of X has a time zone, so they cannot "
            "be compared. Make them alike with tz_localize."
        )
    if asked.hasnans:
        raise ValueError("The index of X has a missing date (NaT). Drop or date those rows.")
    labels = np.zeros(len(asked), dtype=np.int64)
    for start in trained[change_points]:
        labels += asked >= start
    if len(asked) >= len(trained) and (asked[: len(trained)] == trained).all():
        # A break may fall among rows that share a stamp.
        labels[: len(trained)] = positional_labels(change_points, len(trained))
    return labels


def _begins_with(x: Array, sample: Sample) -> bool:
    if len(x) < len(sample.x):
        return False
    return all(
        np.allclose(new[: len(old)] - centre, old - centre, _ROUNDING, _ROUNDING * scale, True)
        for new, old, centre, scale in zip(x.T, sample.x.T, *sample.x_units, strict=True)
    )
