"""Run either method on a standardised series."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nonparam_breaks._methods.cpfind.method import CPFind
from nonparam_breaks._methods.scan.limits import SHORTEST, Limits
from nonparam_breaks._methods.scan.method import Question
from nonparam_breaks._noise.bursts import Bursts, longest_burst, recurrent_bursts
from nonparam_breaks._noise.cycles import Clock, without_cycles
from nonparam_breaks._noise.drift import drift
from nonparam_breaks._noise.fills import measured_rows
from nonparam_breaks._noise.gaps import unseen_movement
from nonparam_breaks._noise.growth import steadied
from nonparam_breaks._scores.atoms import active_rows, uncertain_rows
from nonparam_breaks._scores.series import Series
from nonparam_breaks._search.bisection import Bisection
from nonparam_breaks._search.joining import either, on_all_rows
from nonparam_breaks._search.records import Detection, Settings
from nonparam_breaks._search.rounds import Rounds
from nonparam_breaks._types import Array

AUTO_MIN_LENGTH = {"scan": SHORTEST, "cpfind": 20}
_MEAN_BREAK_LEVEL = 0.01
_MIN_ACTIVE_ROWS = 20

Advance = Callable[[int], object]


def _silent(rows: int) -> None:
    pass


def detect(
    series: Series, clock: Clock, settings: Settings, advance: Advance = _silent
) -> Detection:
    """`advance` hears of each row once."""
    if (n := series.n) < settings.rows_needed:
        advance(n)
        return Detection([], [], np.zeros(1), drift=math.nan if settings.independent else 0.0)
    rows = None if settings.independent else measured_rows(series.y, longest_burst(clock))
    if rows is not None and (
        found := _among(rows, _with_uncertain_rows, series, clock, settings, midway=False)
    ):
        advance(n)
        return found
    return _with_uncertain_rows(series, clock, settings, advance)


def _with_uncertain_rows(
    series: Series, clock: Clock, settings: Settings, advance: Advance
) -> Detection:
    if (rows := uncertain_rows(series.x, series.y)) is not None and (
        found := _among(rows, _with_active_rows, series, clock, settings)
    ):
        advance(series.n)
        return found
    return _with_active_rows(series, clock, settings, advance)


def _with_active_rows(
    series: Series, clock: Clock, settings: Settings, advance: Advance
) -> Detection:
    half = settings._replace(alpha=settings.alpha / 2)
    if (rows := active_rows(series.y)) is not None and (
        found := _among(rows, _by_method, series, clock, half)
    ):
        return either(_by_method(series, clock, half, advance), found, settings.min_length)
    return _by_method(series, clock, settings, advance)


def _among(
    rows: Array,
    search: Callable[[Series, Clock, Settings, Advance], Detection],
    series: Series,
    clock: Clock,
    settings: Settings,
    midway: bool = True,
) -> Detection | None:
    """The search of some rows alone, if there are enough."""
    gap = settings.min_length
    fewer = settings._replace(
        min_length=max(gap * len(rows) // series.n, min(gap, settings.fewest_rows // 2))
    )
    if len(rows) < max(fewer.rows_needed, _MIN_ACTIVE_ROWS):
        return None
    part = Series(np.asfortranarray(series.x[rows]), series.y[rows], series.smoothing)
    return on_all_rows(search(part, clock.at(rows), fewer, _silent), rows, series.n, gap, midway)


def _by_method(series: Series, clock: Clock, settings: Settings, advance: Advance) -> Detection:
    if settings.method == "scan":
        return _scan(series, clock, settings, advance)
    if not settings.lags:
        return _cpfind(series, settings, advance)
    # The paper conditions a lone series on its past. After a large jump in level, the past
    # before and after does not overlap; without it the noise is dependent, and needs the scan.
    y = series.y
    half, rows = settings._replace(alpha=settings.alpha / 2), np.arange(max(settings.lags), len(y))
    if len(rows) < settings.rows_needed:
        return _scan(series, clock, settings, advance)._replace(drift=math.nan)
    past = Series(np.array([y[rows - lag] for lag in settings.lags]).T, y[rows], series.smoothing)
    given_past = on_all_rows(_cpfind(past, half, _silent), rows, len(y), half.min_length)
    return either(
        given_past, _scan(series, clock, half._replace(lags=()), advance), half.min_length
    )


def _cpfind(series: Series, settings: Settings, advance: Advance) -> Detection:
    def search(series: Series, asked: Settings, advance: Advance) -> Detection:
        method = CPFind(series, asked.moment, asked.min_length)
        return Bisection(method, asked.alpha, asked.rows_needed, advance).run()

    return _watching_moment(search, series, settings, advance)


def _scan(series: Series, clock: Clock, settings: Settings, advance: Advance) -> Detection:
    in_units, x, y = series, series.x, series.y
    n, rows, bursts = len(y), np.arange(len(y)), Bursts()
    if settings.dependence != "none":
        series = in_units = without_cycles(series, clock)
        lone = not np.ptp(x, axis=0).any()
        if lone and settings.moment != "variance" and (logs := steadied(y)) is not y:
            series = without_cycles(Series(x, logs, series.smoothing), clock)
        if (unseen := unseen_movement(series.residual([]), clock)).any():
            series = series.less(unseen)
        rows, bursts = recurrent_bursts(series.residual([]), series.whole_fit.centre, clock)

    def search(series: Series, asked: Settings, advance: Advance) -> Detection:
        limits = Limits(asked.min_length, bursts)
        question = Question(asked.moment, asked.dependence, limits, asked.lags)
        return Rounds(series, question, asked.alpha, advance).run()

    if settings.min_length > SHORTEST:
        finest = search(series.at(rows), settings._replace(min_length=SHORTEST), _silent)
        rows = rows[_outside_episodes(finest, len(rows), settings.min_length)]
    found = _watching_moment(search, series.at(rows), settings, advance)
    if len(rows) < n:
        advance(n - len(rows))
        found = on_all_rows(found, rows, n, settings.min_length)
    if settings.dependence == "none":
        return found
    breaks = [each.location.position for each in found.breaks]
    return found._replace(drift=drift(in_units.residual(breaks), breaks))


def _outside_episodes(found: Detection, n: int, min_length: int) -> Array:
    """Whether each row is outside the segments that are too short, unless those are the rule."""
    places = [(0, 0, 0), *(each.location[:3] for each in found.breaks), (n, n, n)]
    position, low, high = np.array(places).T
    kept = (high[1:] - low[:-1] >= min_length).repeat(np.diff(position))
    return kept | (kept.sum() < max(0.75 * n, 2 * min_length))


def _watching_moment(
    search: Callable[[Series, Settings, Advance], Detection],
    series: Series,
    settings: Settings,
    advance: Advance,
) -> Detection:
    """For the variance alone, first subtract breaks in the centre, which look like spread."""
    if settings.moment == "variance":
        in_mean = search(series, settings._replace(moment="mean", alpha=_MEAN_BREAK_LEVEL), _silent)
        if breaks := [each.location.position for each in in_mean.breaks]:
            series = series.less(series.untied - series.residual(breaks))
    return search(series, settings, advance)
