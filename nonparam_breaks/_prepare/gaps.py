"""Gaps in time. A series that wanders or trends moves on unseen, and so seems to jump."""

from __future__ import annotations

from functools import cache

import numpy as np

from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._smoothing.ranks import quantile, some_rows
from nonparam_breaks._types import Array

_SHORTEST = 4  # Missing rows. Fewer add little to the usual change from one row to the next.
_WINDOWS = (1, 2, 4, 8, 16)  # Rows whose mean is the level on one side.
_MOVES = 1.5  # The scan bears a change across a gap of this many times the usual one.
_PLAUSIBLE = 3.5  # Standard deviations of that change. A larger jump is a step.
_PARTS = 20
_MIN_ROWS, _MAX_ROWS = 40, 10_000


def unseen_movement(residual: Array, clock: Clock) -> Array:
    """What to subtract, so that the jump across a gap is no rarer than it was in real time."""
    n, spacing = len(residual), np.diff(clock.rows if clock.days is None else clock.days)
    if n < _MIN_ROWS or not (spacing > 0).any():
        return np.zeros(n)
    missing = np.append(0, np.rint(spacing / np.median(spacing[spacing > 0])) - 1)
    missing[missing < _SHORTEST] = 0
    if not missing.any():
        return np.zeros(n)
    time = np.arange(n) + missing.cumsum()
    slope = _steady_slope(residual, time)
    return slope * missing.cumsum() + _wander(residual - slope * time, missing)


def _steady_slope(values: Array, time: Array) -> float:
    """Zero, unless the values rise or fall without pause."""
    means = np.array([part.mean(axis=0) for part in np.array_split(np.c_[values, time], _PARTS)])
    slopes = np.divide(*np.diff(means, axis=0).T)
    return 0.0 if 0.1 < (slopes > 0).mean() < 0.9 else float(np.median(slopes))


def _wander(values: Array, missing: Array) -> Array:
    """This fades away from each gap, so that a lasting change of level can still be found."""
    n, sums = len(values), np.append(0.0, values.cumsum())
    sample, movement = some_rows(n, _MAX_ROWS), np.zeros(n)

    def changes(ends: Array, window: int, lag: int) -> Array:
        """From the mean of the rows before each end to that of those `lag` rows after it."""
        first, last = np.maximum(ends - window, 0), np.minimum(ends + lag + window, n)
        before = (sums[ends] - sums[first]) / (ends - first)
        return (sums[last] - sums[ends + lag]) / (last - ends - lag) - before

    @cache
    def usual(window: int, lag: int) -> float:
        ends = sample[(sample > 0) & (sample < n - lag)]
        return quantile(np.abs(changes(ends, window, lag)), 0.5) / 0.6745

    window = min((w for w in _WINDOWS if w <= n / _MIN_ROWS), key=lambda w: usual(w, 0))
    ends = np.flatnonzero(missing)
    for end, jump in zip(ends.tolist(), changes(ends, window, 0), strict=True):
        rows = min(int(missing[end]), n // 5)  # The series says little of longer spans.
        lag = min(rows, n // _PARTS)  # Longer lags would mostly measure other breaks.
        near = _MOVES * usual(window, 0)
        far = np.sqrt(near**2 + max(usual(window, lag) ** 2 - near**2, 0) * rows / lag)
        if near < far and abs(jump) < _PLAUSIBLE * far:
            around = np.arange(max(end - rows, 0), min(end + rows, n))
            away = (around - end + 0.5) / rows
            movement[around] += jump * (1 - near / far) * (np.sign(away) - away) / 2
    return movement
