"""Cycles in the noise: the day, the week and the year, or a period counted in rows.

Left in, a cycle hides breaks twice over: it widens the noise, and it passes for persistence.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.channel import Channel, Prior
from nonparam_breaks._weigh.noise import cosines
from nonparam_breaks._weigh.robust import median, running_median, typical, without_outliers
from nonparam_breaks._weigh.sets import best_set

_YEAR = 365.2425
_FEWEST_TURNS = 2.9
_HARMONICS = 4
_CHANCE = 7.0  # A chi-square up to which a harmonic counts for nothing.
_PHASES_A_DAY = 96
_PERIODS = (*range(2, 13), 24, 48, 52, 96, 144, 168, 288)
_MAX_ROWS = 8192


class Clock(NamedTuple):
    """The caller's position of each row, and its local time in days since 1970, if dated."""

    rows: Array
    days: Array | None = None

    def at(self, rows: Array) -> Clock:
        return Clock(self.rows[rows], None if self.days is None else self.days[rows])


class Cycle(NamedTuple):
    """A level for each phase of a `period`, in the calendar or in rows. A day has `slots`."""

    period: str | int
    slots: int = 1
    levels: Array = np.zeros(1)

    def phase(self, clock: Clock) -> Array:
        if isinstance(self.period, int) or clock.days is None:
            return clock.rows % self.period
        if self.period == "year":
            return clock.days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
        ticks = np.floor(clock.days * self.slots + 1e-6).astype(np.int64)
        return ticks % (self.slots * (7 if self.period == "week" else 1))

    def at(self, clock: Clock) -> Array:
        """A phase that was never seen has the level 0."""
        return self.levels.take(self.phase(clock), mode="clip")


def phase_cycles(residual: Array, clock: Clock) -> list[Cycle]:
    """The clear cycles that have a level of their own at each phase."""
    found: list[Cycle] = []

    def try_cycle(cycle: Cycle, span: int) -> None:
        nonlocal residual
        if (levels := _levels(residual, cycle.phase(clock), span)).any():
            found.append(cycle._replace(levels=np.append(levels, 0)))
            residual = residual - found[-1].at(clock)

    for cycle, span in _calendar_cycles(clock):
        try_cycle(cycle, span)
    for _ in range(2):
        if not (period := _likeliest_period(residual, clock.rows)):
            break
        try_cycle(Cycle(period), period)
    return found


def year_at(sizes: Array, days: Array | None) -> Array | float:
    """The yearly cycle that `seasons` found."""
    return np.tensordot(sizes, waves(days), 2) if days is not None and sizes.any() else 0.0


def waves(days: Array) -> Array:
    """The cosine and the sine of each harmonic of the year."""
    angles = np.outer(2 * np.pi / _YEAR * np.arange(1, _HARMONICS + 1), days)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def seasons(residual: Array, clock: Clock, centre: Array, x: Array) -> Array:
    """The sizes of the clear harmonics of the year, fitted beside the curve and any clear steps."""
    n, days, none = len(residual), clock.days, np.zeros((_HARMONICS, 2))
    if days is None or not 0 < _spacing(days) < 28:
        return none
    if np.minimum(np.diff(days), _YEAR / 4).sum() < 2 * 363:  # A long gap shows no year.
        return none
    edges = np.arange(min(n, 1024) + 1) * n // min(n, 1024)
    regressors = [centre, *(x.T if x.shape[1] <= 10 else [])]
    table = np.vstack([without_outliers(residual, 4), *waves(days), *regressors])
    values, *terms = np.add.reduceat(table, edges[:-1], axis=1) / np.diff(edges)
    if len(values) < 4 * len(terms):
        return none
    channel = Channel(values, edges, Prior(widths=(1, 3, 7, 15)))
    steps = _clear_changes(channel)
    design, member = np.vstack([cosines(np.array(terms)), steps]), 0
    for _ in range(2):
        weighted = design * channel.family.spectrum(member)
        inverse = np.linalg.pinv(weighted @ design.T, 1e-10, hermitian=True)
        sizes = inverse @ (weighted @ channel.coefficients)
        squares = channel.weighted_squares(channel.coefficients - sizes @ design)
        used, member = member, int(channel.family.log_joint(squares, 1.0).argmax())
    pairs = sizes[: 2 * _HARMONICS].reshape(-1, 2)
    chi = (
        (pairs**2 / inverse.diagonal()[: 2 * _HARMONICS].reshape(-1, 2)).sum(axis=1)
        * channel.n
        / squares[used]
    )
    return pairs * (1 - (_CHANCE / np.maximum(chi, _CHANCE)) ** 2)[:, None]


def _clear_changes(channel: Channel) -> Array:
    """The likeliest change, or set of them, as regressors."""
    found, factors = best_set(channel, 5), channel.one_change()
    kinds, places = np.unravel_index([factors.argmax()], factors.shape)
    if found and found.evidence > max(factors.max() - np.log(channel.n), 0):
        kinds, places = channel.changes.widths.searchsorted(found.widths), found.places
    return channel.changes.coefficients(kinds, places)


def _spacing(days: Array) -> float:
    gaps = np.diff(days)
    return median(gaps[gaps > 0]) if (gaps > 0).any() else 0.0


def _calendar_cycles(clock: Clock) -> Iterator[tuple[Cycle, int]]:
    """Those that the dates can show, and the rows in each."""
    days = clock.days
    if days is None or not (spacing := _spacing(days)):
        return
    span = days[-1] - days[0] + spacing
    slots = int(np.clip(round(1 / spacing), 1, _PHASES_A_DAY))
    for shown, cycle, length in (
        (slots > 1, Cycle("day", slots), 1),
        (spacing < 3.5, Cycle("week"), 7),
        (slots > 1, Cycle("week", slots), 7),  # Weekdays and weekends differ in shape.
        (28 <= spacing < 200, Cycle("year"), _YEAR),
    ):
        if shown and span >= _FEWEST_TURNS * length:
            yield cycle, max(round(len(days) * length / span), 2)


def _likeliest_period(residual: Array, rows: Array) -> int | None:
    """The period whose phases best explain the changes from row to row."""
    count = rows.searchsorted(rows[0] + _MAX_ROWS)
    if count < 8:
        return None
    changes = np.zeros(rows[count - 1] - rows[0])
    changes[rows[: count - 1] - rows[0]] = _tamed(np.diff(residual[:count]))
    n, variance = len(changes), changes @ changes / len(changes) + 1e-100
    best, best_worth = None, 20.0
    for period in (each for each in _PERIODS if n >= 4 * each):
        sums = np.einsum("ij->j", changes[: n - n % period].reshape(-1, period))
        if (worth := sums @ sums * period / (n * variance) - 2 * period) > best_worth:
            best, best_worth = period, worth
    return best


def _levels(residual: Array, phase: Array, span: int) -> Array:
    """The centre, at each phase, of what a moving average over one cycle leaves; if it is clear.

    A step disturbs each phase once, so this starts from medians, and then takes a Huber step.
    """
    counts, rows = np.bincount(phase), slice(_MAX_ROWS)
    detail = residual - uniform_filter1d(residual, span)
    levels = _medians(detail[:50_000], phase[:50_000], len(counts))
    levels += np.bincount(phase, _tamed(detail - levels[phase])) / np.maximum(counts, 1)
    effect, terms = levels[phase], np.count_nonzero(counts)
    left = np.append(0, _tamed(np.diff((residual - effect)[rows])).cumsum())
    noise = Channel(left, np.arange(len(left) + 1), Prior())
    chi = (
        noise.weighted_squares(cosines(effect[rows]))[noise.likeliest]
        / noise.squares[noise.likeliest]
        * (len(left) - terms)
    )
    # Steps at regular times leak into a moving average, but a running median lets them pass whole.
    unstepped = residual[rows] - running_median(residual[rows], max(span // 2, 2))
    again = _medians(unstepped, phase[rows], len(counts))[phase[rows]]
    cycle = effect[rows] - effect[rows].mean()
    return levels * (chi > 2 * terms + 10 and again @ cycle > cycle @ cycle / 2)


def _medians(values: Array, group: Array, count: int) -> Array:
    """Zero for a group that is empty."""
    sizes, ordered = np.bincount(group, minlength=count), values[np.lexsort((values, group))]
    ranks = sizes.cumsum() - sizes + [(sizes - 1) // 2, sizes // 2]
    return ordered.take(ranks, mode="clip").mean(axis=0) * (sizes > 0)


def _tamed(values: Array) -> Array:
    middle = median(values)
    limit = 3 * typical(values - middle)
    return values.clip(middle - limit, middle + limit)
