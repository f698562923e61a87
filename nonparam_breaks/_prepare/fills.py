"""Rows that were filled in, by repeating a value or by a straight line, and so say nothing new."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

# Judgements. A fill that is kept passes for a fall in the spread, and a real stretch that is
# dropped may hide a break.
_MIN_RUN = 3  # Equal changes in a row. Fewer are too short to pass for a segment.
_MIN_CHANGES = 30  # With fewer, y is a staircase with no noise.
_MIN_FINENESS = 5.0  # The usual change over the smallest. Below this, y repeats as it is rounded.
_CHANCE_RUNS = 0.02  # A stretch is real if more than so many as long are expected in the series.
_SHARED_VALUE_DIVISOR = 20  # So is one whose value is that of more than one stretch in so many.
_LARGE_QUANTILE = 0.9  # So is one with a change beyond this quantile at both its ends.
_DIGITS = 6  # To which two changes must agree, to count as equal.


def measured_rows(y: Array, longest: int) -> Array | None:
    """All but the filled stretches of up to `longest` rows; None if that is all.

    A stretch is real if its value is that of many others, as zero is at night; if changes repeat
    that often by chance, as in a running count; or if it stands apart from both its neighbours,
    as an outage does.
    """
    change = np.diff(y)
    straight = np.abs(np.diff(change)) <= 10.0**-_DIGITS * np.abs(change[1:])
    edges = np.diff(straight, prepend=False, append=False).nonzero()[0]
    first, last = edges[::2], edges[1::2] + 1  # y is on one line at these rows and between them.
    short = (last - first >= _MIN_RUN) & (last - first <= longest)
    first, last = first[short], last[short]
    if not len(first):
        return None
    sizes = np.abs(change[change != 0])
    if len(sizes) < _MIN_CHANGES:
        return None
    usual, large = np.quantile(sizes, [0.5, _LARGE_QUANTILE])
    if usual < _MIN_FINENESS * sizes.min():
        return None
    _, repeats = np.unique(np.round(change[change != 0] / usual, _DIGITS), return_counts=True)
    shares = repeats / len(sizes)
    repeat_chance = shares @ shares  # That two changes are equal.
    _, value, count = np.unique(y[first], return_inverse=True, return_counts=True)
    real = count[value] > max(len(first) / _SHARED_VALUE_DIVISOR, 1)
    real |= len(y) * repeat_chance ** (last - first - (change[first] != 0)) > _CHANCE_RUNS
    if (last - first).sum() < len(y) / 2:  # Where all values are held, so is the odd wild one.
        jumps = np.abs(np.pad(change, 1, constant_values=np.inf))
        real |= np.minimum(jumps[first], jumps[last + 1]) > large
    measured = np.ones(len(y), dtype=bool)
    for start, stop in zip(first[~real], last[~real], strict=True):
        measured[start + 1 : stop + (y[start] == y[stop])] = False
    return None if measured.all() else np.flatnonzero(measured)
