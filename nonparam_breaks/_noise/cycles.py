"""Cycles in the noise: the day, the week and the year, or a period counted in rows.

Left in, a cycle hides breaks twice over: it widens the noise, and it passes for persistence.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from nonparam_breaks._noise.innovations import running_median
from nonparam_breaks._noise.spectra import spectra
from nonparam_breaks._noise.steps import cosines
from nonparam_breaks._scores.series import Series
from nonparam_breaks._smoothing.ranks import quantile
from nonparam_breaks._types import Array

_YEAR = 365.2425
_MIN_REPEATS = 4
_FEW_REPEATS = 12
_MIN_YEARS = 2
_HARMONICS = 6
_PHASES_A_DAY = 96
_CALENDAR_PERIODS = (7, 12, 24, 48, 52, 96, 144, 168, 288)
_PERIODS = sorted({*range(2, 53), *_CALENDAR_PERIODS})
_MAX_ROWS = 10_000


class Clock(NamedTuple):
    """The caller's position of each row, and its local time in days since 1970, if dated."""

    rows: Array
    days: Array | None = None

    def at(self, rows: Array) -> Clock:
        return Clock(self.rows[rows], None if self.days is None else self.days[rows])


def without_cycles(series: Series, clock: Clock) -> Series:
    """The series with its short cycles as one more covariate, and the seasons taken out of y.

    As a covariate, a weekly pattern may swell, fade or break like any other part of the curve.
    """
    if np.ptp(series.y) == 0:
        return series
    if np.ptp(effects := phase_effects(series.residual([]), clock)):
        series = series.with_x(np.column_stack([series.x, effects / effects.std()]))
    regressors = [series.whole_fit.centre, *series.x.T[:10]]
    year = seasons(series.residual([]), clock, regressors)
    return series.less(year) if year.any() else series


def phase_effects(residual: Array, clock: Clock) -> Array:
    """The sum of the clear cycles that have a level of their own at each phase."""
    total = np.zeros(len(residual))
    for phase, span in _calendar_phases(clock):
        total += _effect(residual - total, phase, span)
    for _ in range(2):
        period = _likeliest_period(residual - total, clock.rows)
        if (
            not period
            or not (effect := _effect(residual - total, clock.rows % period, period)).any()
        ):
            break
        total += effect
    return total


def seasons(residual: Array, clock: Clock, regressors: list[Array]) -> Array:
    """The clear harmonics of the year, fitted beside `regressors`, which may be seasonal too."""
    n, days = len(residual), clock.days
    if days is None or not 0 < _spacing(days) < 28:
        return np.zeros(n)
    if np.minimum(np.diff(days), _YEAR / 4).sum() < _MIN_YEARS * 363:  # A long gap shows no year.
        return np.zeros(n)
    rows = slice(None, None, -(-n // _MAX_ROWS) | 1)
    angles = np.outer(days[rows], 2 * np.pi / _YEAR * np.arange(1, _HARMONICS + 1))
    trend = np.vander(np.linspace(-1, 1, len(angles)), 2)
    design = np.column_stack(
        [np.cos(angles), np.sin(angles), trend, *(v[rows] for v in regressors)]
    )
    if len(design) < 2 * design.shape[1]:
        return np.zeros(n)
    # A holiday is no season: harmonics fitted to it would ring through the year.
    values = residual - (total := _holidays(residual, days))
    slopes = np.linalg.lstsq(design, _tamed(values[rows]), rcond=1e-8)[0]
    left = _tamed(values[rows]) - design @ slopes
    for k, (a, b) in enumerate(slopes[: 2 * _HARMONICS].reshape(2, -1).T, start=1):
        angle = 2 * np.pi / _YEAR * k * days
        wave = a * np.cos(angle) + b * np.sin(angle)
        total += wave * _is_clear(wave[rows], left, 2)
    return total


def _holidays(residual: Array, days: Array) -> Array:
    """The median excursion on each day of the year, where most years show a large one."""
    day = (days // 1).astype(np.int64)
    day -= day[0]
    counts = np.bincount(day)
    (seen,) = counts.nonzero()
    daily = np.bincount(day, residual)[seen] / counts[seen]
    away = daily - running_median(daily, 41)
    dates = (seen + days[0] // 1).astype("datetime64[D]")
    of_year = (dates - dates.astype("datetime64[Y]")).astype(np.int64)
    years, (low, high) = np.bincount(of_year, minlength=366), _middles(away, of_year, 366)
    large = 3 * quantile(np.abs(away), 0.5)
    agreed = (years >= 3) & ((low > large) | (high < -large))
    by_day = np.zeros(len(counts))
    by_day[seen] = np.where(agreed, (low + high) / 2, 0)[of_year]
    return by_day[day]


def _spacing(days: Array) -> float:
    gaps = np.diff(days)
    return quantile(gaps[gaps > 0], 0.5) if (gaps > 0).any() else 0.0


def _calendar_phases(clock: Clock) -> Iterator[tuple[Array, int]]:
    """Each row's phase, and the rows in a cycle, for the cycles that the dates can show."""
    days = clock.days
    if days is None or not (spacing := _spacing(days)):
        return
    span = days[-1] - days[0] + spacing
    slots = int(np.clip(round(1 / spacing), 1, _PHASES_A_DAY))
    ticks = np.floor(days * slots + 1e-6).astype(np.int64)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    for shown, phase, length in (
        (slots > 1, ticks % slots, 1),
        (spacing < 3.5, ticks // slots % 7, 7),
        (slots > 1, ticks % (7 * slots), 7),  # Weekdays and weekends differ in shape.
        (28 <= spacing < 200, months % 12, _YEAR),
    ):
        if shown and span >= (_MIN_REPEATS - 1.1) * length:
            yield phase, max(round(len(days) * length / span), 2)


def _likeliest_period(residual: Array, rows: Array) -> int | None:
    """The period whose phases best explain the changes from row to row."""
    count = rows.searchsorted(rows[0] + _MAX_ROWS)
    changes = np.zeros(rows[count - 1] - rows[0])
    changes[rows[: count - 1] - rows[0]] = _tamed(np.diff(residual[:count]))
    n, variance = len(changes), np.square(changes).sum() / max(len(changes), 1) + 1e-100
    best, best_worth = None, 20.0
    for period in _PERIODS:
        if n < _MIN_REPEATS * period:
            break
        squares = np.square(np.einsum("ij->j", changes[: n - n % period].reshape(-1, period)))
        worth = squares.sum() * period / (n * variance) - 2 * period
        if worth > best_worth:
            best, best_worth = period, worth
    # Regimes of equal length repeat too, and so do their odd harmonics.
    multiples = range(best, 12 * best, 2 * best) if best else []
    return (
        None if any(_is_alternation(residual[:count], rows[:count], p) for p in multiples) else best
    )


def _is_alternation(residual: Array, rows: Array, period: int) -> bool:
    """Whether the pattern is two lasting levels in turn: regimes, unless the calendar says so."""
    if period in _CALENDAR_PERIODS or not 10 <= period <= len(rows) // 2:
        return False
    phase = rows % period
    means = np.bincount(phase, residual, period) / np.maximum(np.bincount(phase, None, period), 1)
    high = means > means.mean()
    runs = np.diff(np.tile(high, 2).astype(int)).nonzero()[0]
    explained = np.where(high, means[high].mean(), means[~high].mean()).var() if high.any() else 0
    return len(runs) in (3, 4) and np.diff(runs).min() >= 5 and explained > 0.88 * means.var()


def _effect(residual: Array, phase: Array, span: int) -> Array:
    """The centre, at each phase, of what a moving average over one cycle leaves."""
    counts = np.bincount(phase)
    detail = residual - uniform_filter1d(residual, span)
    # A step disturbs each phase once, so start from medians, and then take a Huber step.
    rows = slice(5 * _MAX_ROWS)
    medians = _middles(detail[rows], phase[rows], len(counts)).mean(axis=0)
    limit = 3 * quantile(np.abs(left := detail - medians[phase]), 0.6)
    levels = medians + np.bincount(phase, left.clip(-limit, limit)) / np.maximum(counts, 1)
    effect = levels[phase]
    clear = _is_clear(effect[rows], _tamed((residual - effect)[rows]), int((counts > 0).sum()))
    if clear and len(residual) < _FEW_REPEATS * span:  # A running median lets a step pass whole.
        unstepped = _middles(residual - median_filter(residual, span), phase, len(counts))
        clear = (
            unstepped.mean(axis=0)[phase] @ (effect - effect.mean())
            > len(effect) * effect.var() / 2
        )
    return effect * clear


def _is_clear(cycle: Array, left: Array, terms: int) -> bool:
    """Whether a cycle of so many terms stands out from the noise at its own frequencies."""
    family = spectra(len(left), 1, "auto")
    variance = family.weigh(family.energies(cosines(left))).variance
    square = (family.energies(cosines(cycle)) / variance).sum()
    return bool(square * (1 - terms / len(left)) > 2 * terms + 10)


def _middles(values: Array, group: Array, count: int) -> Array:
    """The lower and the upper median of each group; zero if it is empty."""
    sizes, ordered = np.bincount(group, minlength=count), values[np.lexsort((values, group))]
    ranks = sizes.cumsum() - sizes + [(sizes - 1) // 2, sizes // 2]
    return ordered.take(ranks, mode="clip") * (sizes > 0)


def _tamed(values: Array) -> Array:
    middle = quantile(values, 0.5)
    limit = 2 * quantile(np.abs(values - middle), 0.9)
    return values.clip(middle - limit, middle + limit)
