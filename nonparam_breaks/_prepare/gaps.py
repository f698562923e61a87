"""Gaps in time. A series that wanders or trends moves on unseen, and so seems to jump."""

from __future__ import annotations

from functools import cache

import numpy as np

from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._smoothing.ranks import quantile, some_rows
from nonparam_breaks._types import Array

_NORMAL_MAD = 0.6745  # The median absolute value of a standard normal.

# The rest are judgements, which trade a false break at a gap against a true one that is smoothed.
_MIN_GAP = 4  # Missing rows. Fewer add little to the usual change from one row to the next.
_WINDOWS = (1, 2, 4, 8, 16)  # Rows whose mean is the level on one side. The steadiest is used.
_MIN_WINDOWS = 40  # That the series must hold.
_TOLERATED_CHANGE = 1.5  # The scan bears a change across a gap of this many times the usual one.
_MAX_WANDER_Z = 3.5  # Standard deviations of the change across a gap. A larger jump is a step.
_SPAN_DIVISOR = 5  # A gap counts for at most n over this: the series says little of longer spans.
_LAG_DIVISOR = 20  # Lags longer than n over this would mostly measure other breaks.
_TREND_PARTS = 20  # A trend is steady if, from each of so many parts to the next,
_RISING_SHARES = (0.1, 0.9)  # the share of rises is outside this range.
_MAX_SAMPLED_ROWS = 10_000  # From which the usual change is taken, to bound the cost.


def unseen_movement(residual: Array, clock: Clock) -> Array:
    """What to subtract, so that the jump across a gap is no rarer than it was in real time."""
    n = len(residual)
    if clock.days is None:
        spacing = np.diff(clock.rows)
    else:
        spacing = np.diff(clock.days if clock.elapsed is None else clock.elapsed)
    if n < _MIN_WINDOWS or not (spacing > 0).any():
        return np.zeros(n)
    missing = np.append(0, np.rint(spacing / np.median(spacing[spacing > 0])) - 1)
    missing[missing < _MIN_GAP] = 0
    if not missing.any():
        return np.zeros(n)
    time = np.arange(n) + missing.cumsum()
    slope = _steady_slope(residual, time)
    return slope * missing.cumsum() + _wander(residual - slope * time, missing)


def _steady_slope(values: Array, time: Array) -> float:
    """The median slope between successive parts; zero unless they rise or fall without pause."""
    parts = np.array_split(np.c_[values, time], _TREND_PARTS)
    means = np.array([part.mean(axis=0) for part in parts])
    slopes = np.divide(*np.diff(means, axis=0).T)
    low, high = _RISING_SHARES
    return 0.0 if low < (slopes > 0).mean() < high else float(np.median(slopes))


def _wander(values: Array, missing: Array) -> Array:
    """The part of each jump that wander explains, by a robust variogram of the series.

    It fades away from each gap, so that a lasting change of level can still be found.
    """
    n = len(values)
    sums = np.append(0.0, values.cumsum())
    sample = some_rows(n, _MAX_SAMPLED_ROWS)
    movement = np.zeros(n)

    def changes(ends: Array, window: int, lag: int) -> Array:
        """From the mean of the rows before each end to that of those `lag` rows after it."""
        first, last = np.maximum(ends - window, 0), np.minimum(ends + lag + window, n)
        before = (sums[ends] - sums[first]) / (ends - first)
        return (sums[last] - sums[ends + lag]) / (last - ends - lag) - before

    @cache
    def usual(window: int, lag: int) -> float:
        ends = sample[(sample > 0) & (sample < n - lag)]
        return quantile(np.abs(changes(ends, window, lag)), 0.5) / _NORMAL_MAD

    window = min((w for w in _WINDOWS if w <= n / _MIN_WINDOWS), key=lambda w: usual(w, 0))
    ends = np.flatnonzero(missing)
    for end, jump in zip(ends.tolist(), changes(ends, window, 0), strict=True):
        rows = min(int(missing[end]), n // _SPAN_DIVISOR)
        lag = min(rows, n // _LAG_DIVISOR)
        tolerated = _TOLERATED_CHANGE * usual(window, 0)
        # Beyond the lag, the variance grows in proportion to time, as a random walk's does.
        growth = max(usual(window, lag) ** 2 - tolerated**2, 0) * rows / lag
        across_gap = np.sqrt(tolerated**2 + growth)
        if tolerated < across_gap and abs(jump) < _MAX_WANDER_Z * across_gap:
            around = np.arange(max(end - rows, 0), min(end + rows, n))
            away = (around - end + 0.5) / rows
            movement[around] += jump * (1 - tolerated / across_gap) * (np.sign(away) - away) / 2
    return movement
