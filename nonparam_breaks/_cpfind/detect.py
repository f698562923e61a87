"""Run the paper's method on a standardised series."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nonparam_breaks._cpfind.bisection import Bisection
from nonparam_breaks._cpfind.joining import join_searches
from nonparam_breaks._cpfind.method import CPFind
from nonparam_breaks._cpfind.series import KernelSeries
from nonparam_breaks._prepare.atoms import active_rows, uncertain_rows
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._segment.records import Advance, Detection, Settings, silent
from nonparam_breaks._segment.regimes import Regimes
from nonparam_breaks._segment.rows import on_all_rows
from nonparam_breaks._segment.scan import MEAN_BREAK_LEVEL, Scan
from nonparam_breaks._segment.selection import spaced
from nonparam_breaks._smoothing.interactions import has_interactions
from nonparam_breaks._types import Array

_MIN_SUBSET_ROWS = 20  # Fewer are not worth a search of their own. A judgement.


def regimes_for_cpfind(regimes: Regimes) -> Regimes:
    """Its tests rest on the kernel curves, so any interaction must be settled before the search."""
    if regimes.x.shape[1] < 2:
        return regimes
    series = KernelSeries(regimes.x, regimes.y, regimes.smoothing)
    centre = series.whole_fit.centre
    interacts = has_interactions(regimes.x, centre, series.untied - centre)
    return regimes.with_trees(regimes.y) if interacts else regimes


def cpfind(regimes: Regimes, clock: Clock, settings: Settings, advance: Advance) -> Detection:
    """`advance` is a progress callback, called with the number of rows finished."""
    series = KernelSeries(regimes.x, regimes.y, regimes.smoothing)
    rows = uncertain_rows(series.x, series.y)
    if found := _search_subset(rows, _with_active_rows, series, clock, settings):
        advance(series.n)
        return found
    return _with_active_rows(series, clock, settings, advance)


def _with_active_rows(
    series: KernelSeries, clock: Clock, settings: Settings, advance: Advance
) -> Detection:
    """Where most rows hold one value, the others are also searched alone, at half of alpha."""
    half = settings._replace(alpha=settings.alpha / 2)
    if found := _search_subset(active_rows(series.y), _given_lags, series, clock, half):
        return join_searches(_given_lags(series, clock, half, advance), found, settings.min_length)
    return _given_lags(series, clock, settings, advance)


def _search_subset(
    rows: Array | None,
    search: Callable[[KernelSeries, Clock, Settings, Advance], Detection],
    series: KernelSeries,
    clock: Clock,
    settings: Settings,
) -> Detection | None:
    """The search of some rows alone, if there are enough."""
    if rows is None:
        return None
    gap = settings.min_length
    min_length = max(gap * len(rows) // series.n, min(gap, settings.fewest_rows // 2))
    fewer = settings._replace(min_length=min_length)
    if len(rows) < max(fewer.rows_needed, _MIN_SUBSET_ROWS):
        return None
    part = KernelSeries(np.asfortranarray(series.x[rows]), series.y[rows], series.smoothing)
    return on_all_rows(search(part, clock.at(rows), fewer, silent), rows, series.n, gap)


def _given_lags(
    series: KernelSeries, clock: Clock, settings: Settings, advance: Advance
) -> Detection:
    if not settings.lags:
        return _bisected(series, settings, advance)
    # The paper conditions a lone series on its past. After a large jump in level, the past
    # before and after does not overlap; without it the noise is dependent, and needs the scan.
    y = series.y
    half = settings._replace(alpha=settings.alpha / 2)
    rows = np.arange(max(settings.lags), len(y))
    if len(rows) < settings.rows_needed:
        return Scan(series.x, y, clock, settings).detect(advance)
    lagged = np.array([y[rows - lag] for lag in settings.lags]).T
    past = KernelSeries(lagged, y[rows], series.smoothing)
    given_past = on_all_rows(_bisected(past, half, silent), rows, len(y), half.min_length)
    in_level = Scan(series.x, y, clock, half._replace(lags=())).detect(advance)
    in_level = in_level._replace(breaks=spaced(in_level.breaks, len(y), half.min_length))
    return join_searches(given_past, in_level, half.min_length)


def _bisected(series: KernelSeries, settings: Settings, advance: Advance) -> Detection:
    """For the variance alone, first subtract breaks in the centre, which look like spread."""
    if settings.moment == "variance":
        for_mean = settings._replace(moment="mean", alpha=MEAN_BREAK_LEVEL)
        in_mean = _bisected(series, for_mean, silent)
        if breaks := [each.location.position for each in in_mean.breaks]:
            series = series.less(series.untied - series.residual(breaks))
    method = CPFind(series, settings.moment, settings.min_length)
    return Bisection(method, settings.alpha, settings.rows_needed, advance).run()
