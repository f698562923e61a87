"""The Bayes factor for any break in a stretch: each aspect may or may not take part."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Moment
from nonparam_breaks._weigh.aspects import Aspect, View
from nonparam_breaks._weigh.odds import Change, Odds, any_of
from nonparam_breaks._weigh.sets import best_set
from nonparam_breaks._weigh.shapes import Shape

_SET_ODDS = 0.22
_WANDER_ODDS = {"mean": 1.0, "variance": 0.3}  # Against short memory, in the test of stability.


class Movement(NamedTuple):
    """The log odds that the level, the spread or a `shape` of either moves slowly."""

    moment: Moment
    shape: Shape | None
    evidence: float


class Weighed(NamedTuple):
    """Log Bayes factors times priors: for `one` break, and `many` for the best set of `several`.

    The first is a sum over the places of `odds`.
    """

    one: Change
    several: list[Change]
    many: float
    odds: Odds
    movements: list[Movement]

    @property
    def statistic(self) -> float:
        """For a break, against any noise."""
        return float(np.logaddexp(self.one.evidence, self.many))

    @property
    def instability(self) -> float:
        """For a break or any slow movement, against short memory."""
        return float(any_of(np.array([self.statistic, *(m.evidence for m in self.movements)]), 1))


def weigh(aspects: list[Aspect], n: int, gap: int, sets: bool = True) -> Weighed:
    """For n rows, of which a segment has at least `gap`."""
    found = [
        _several(aspect.moment, view, gap)
        for aspect in aspects
        for view in aspect.views
        if sets and view.curves is None
    ]
    many, several = max(found, key=lambda pair: pair[0], default=(-np.inf, []))
    odds = Odds(aspects, n, gap)
    return Weighed(odds.likeliest(), several, many, odds, [*map(_movement, aspects)])


def _movement(aspect: Aspect) -> Movement:
    prior = _WANDER_ODDS[aspect.moment] * (aspect.shape.prior if aspect.shape else 1)
    return Movement(aspect.moment, aspect.shape, aspect.views[0].channel.wander() + np.log(prior))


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
