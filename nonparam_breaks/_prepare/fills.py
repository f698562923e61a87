"""Rows that were filled in, by repeating a value or by a straight line, and so say nothing new."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._types import Array

_SHORTEST = 3  # Equal changes in a row. Fewer are too short to pass for a segment.
_FEWEST_CHANGES = 30  # With fewer, y is a staircase with no noise.
_FINE = 5.0  # The usual change over the smallest. Below this, y repeats because it is rounded.
_BY_CHANCE = 0.02  # Stretches as long, expected in the series.
_ROUNDING = 1e-6


def measured_rows(y: Array, longest: int) -> Array | None:
    """All but the filled stretches of up to `longest` rows; None if that is all.

    A stretch is real if its value is that of many others, as zero is at night; if changes repeat
    that often by chance, as in a running count; or if it stands apart from both its neighbours,
    as an outage does.
    """
    change = np.diff(y)
    straight = np.abs(np.diff(change)) <= _ROUNDING * np.abs(change[1:])
    edges = np.diff(straight, prepend=False, append=False).nonzero()[0]
    first, last = edges[::2], edges[1::2] + 1  # y is on one line at these rows and between them.
    short = (last - first >= _SHORTEST) & (last - first <= longest)
    first, last = first[short], last[short]
    if not len(first) or len(sizes := np.abs(change[change != 0])) < _FEWEST_CHANGES:
        return None
    usual, large = np.quantile(sizes, [0.5, 0.9])
    if usual < _FINE * sizes.min():
        return None
    shares = np.unique(np.round(change[change != 0] / usual, 6), return_counts=True)[1] / len(sizes)
    _, value, count = np.unique(y[first], return_inverse=True, return_counts=True)
    real = count[value] > max(len(first) / 20, 1)
    real |= len(y) * (shares @ shares) ** (last - first - (change[first] != 0)) > _BY_CHANCE
    if (last - first).sum() < len(y) / 2:  # Where all values are held, so is the odd wild one.
        jumps = np.abs(np.pad(change, 1, constant_values=np.inf))
        real |= np.minimum(jumps[first], jumps[last + 1]) > large
    measured = np.ones(len(y), dtype=bool)
    for start, stop in zip(first[~real], last[~real], strict=True):
        measured[start + 1 : stop + (y[start] == y[stop])] = False
    return None if measured.all() else np.flatnonzero(measured)
