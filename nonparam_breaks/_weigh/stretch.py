"""The Bayes factor for any break in a stretch: each aspect may or may not take part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.aspects import Aspect, View
from nonparam_breaks._weigh.noise import log_sum
from nonparam_breaks._weigh.own_curves import two_curves
from nonparam_breaks._weigh.sets import TEMPER, best_set

_PLACES = 1024
_NEVER = -30.0
_COINCIDENCE = 12.0  # Once one aspect changes at a row, the odds of each other grow by this.
_SET_ODDS = 0.22


class Change(NamedTuple):
    """Its middle row with a 95% interval, the rows that it takes, and its log Bayes factor.

    It was seen in the `moment`, and in blocks of `block` rows.
    """

    row: int
    low: int
    high: int
    width: int
    evidence: float
    block: int
    moment: Moment

    def shifted(self, rows: int) -> Change:
        return self._replace(row=self.row + rows, low=self.low + rows, high=self.high + rows)


class Weighed(NamedTuple):
    """Log Bayes factors times priors: for `one` break, and `many` for the best set of `several`.

    The first is a sum over `places`, and `profile` is the log factor at each.
    """

    one: Change
    several: list[Change]
    many: float
    places: Array
    profile: Array

    @property
    def statistic(self) -> float:
        return float(np.logaddexp(self.one.evidence, self.many))


def weigh(aspects: list[Aspect], n: int, gap: int, sets: bool = True) -> Weighed:
    """For n rows, of which a segment has at least `gap`."""
    views = [(aspect.moment, view) for aspect in aspects for view in aspect.views]
    places = np.arange(n + 1)
    if n > _PLACES:
        edges = (view.channel.edges for _, view in views)
        places = np.sort(np.concatenate([np.arange(_PLACES) * n // _PLACES, *edges]))
        places = places[np.append(True, places[1:] > places[:-1])]
    factors = [[_factors(view) for view in aspect.views] for aspect in aspects]
    odds = [
        np.log([[view.odds] for view in aspect.views])
        + [
            np.interp(places, view.channel.edges, total, _NEVER, _NEVER)
            for view, (total, _) in zip(aspect.views, own, strict=True)
        ]
        for aspect, own in zip(aspects, factors, strict=True)
    ]
    each = np.array([log_sum(logs, axis=0) if len(logs) > 1 else logs[0] for logs in odds])
    profile = _any_of(each)
    spans = np.log(np.diff(np.concatenate([[0], places[1:] + places[:-1], [2 * n]])) / (2 * n))
    logs, inner = profile + spans, (places >= gap) & (places <= n - gap)
    for away in (places, n - places):  # Wild rows at an end are outliers, not a break beside them.
        logs[inner & (away < 3 * gap)] -= np.logaddexp(0, log_sum(logs[away < gap]))
    evidence = float(log_sum(logs[inner]))
    k = _posterior_points(places, TEMPER * (logs - spans) + spans)[1]
    changed = np.flatnonzero(each[:, k] >= min(each[:, k].max(), 0))
    low, k, high = _posterior_points(places, TEMPER * _any_of(each[changed]) + spans)
    row, width, block, moments = min(max(int(places[k]), gap), n - gap), 1, 1, set()
    for j in np.flatnonzero(each[:, k] >= min(each[:, k].max(), 1)):
        channel, widths = (
            aspects[j].views[best := odds[j][:, k].argmax()].channel,
            factors[j][best][1],
        )
        nearest = np.abs(channel.edges - places[k]).argmin()
        width, block = (
            max(width, 1 + (int(widths[nearest]) - 1) * channel.block),
            max(block, channel.block),
        )
        moments.add(aspects[j].moment)
    moment: Moment = "both" if len(moments) > 1 else moments.pop()
    width = max(min(width, 2 * min(row, n - row) - 3), 1)
    one = Change(
        row, max(int(places[low]), 1), min(int(places[high]), n - 1), width, evidence, block, moment
    )
    found = [_several(moment, view, gap) for moment, view in views if sets and view.curves is None]
    many, several = max(found, key=lambda pair: pair[0], default=(-np.inf, []))
    return Weighed(one, several, many, places, profile)


def _any_of(odds: Array) -> Array:
    """The log odds that at least one aspect changes, from those of each: (Π (1 + κ B) - 1) / κ."""
    total = np.logaddexp(0, odds + np.log(_COINCIDENCE)).sum(axis=0)
    return total + np.log(-np.expm1(-total) / _COINCIDENCE)


def _factors(view: View) -> tuple[Array, Array]:
    """At each edge of the channel: the log Bayes factor for one change, and its likeliest width."""
    channel = view.channel
    factors = (
        channel.one_change() if view.curves is None else two_curves(channel, view.curves)[None]
    )
    total = log_sum(factors, axis=0) if len(factors) > 1 else factors[0]
    return np.maximum(total, _NEVER), channel.changes.widths[factors.argmax(axis=0)]


def _posterior_points(places: Array, logs: Array) -> tuple[int, int, int]:
    """Indices of the ends of the 95% interval and, between them, of the median of the main mode."""
    total = np.exp(np.maximum(logs - logs.max(), -40)).cumsum()
    low, high = total.searchsorted(total[-1] * np.array([0.025, 0.975]))
    reach = max(places[-1] // 40, 2)
    below, above = (np.interp(places + shift, places, total) for shift in (-reach - 1, reach))
    peak = (above - below).argmax()
    return int(low), int(total.searchsorted((below[peak] + above[peak]) / 2)), int(high)


def _several(moment: Moment, view: View, gap: int) -> tuple[float, list[Change]]:
    channel = view.channel
    if (found := best_set(channel, max(2, round(gap / channel.block)))) is None:
        return -np.inf, []
    rows = channel.edges[[found.places, *found.intervals]]
    widths, own = 1 + (found.widths - 1) * channel.block, found.own + np.log(view.odds)
    changes = [
        Change(row, low, high, width, evidence, channel.block, moment)
        for row, low, high, width, evidence in zip(
            *rows.tolist(), widths.tolist(), own.tolist(), strict=True
        )
    ]
    return found.evidence + np.log(view.odds * _SET_ODDS), changes
