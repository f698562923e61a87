"""The Bayes factor for any break in a stretch: each aspect may or may not take part."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.wander import log_wander_factor
from nonparam_breaks._types import Moment
from nonparam_breaks._weigh.aspects import Aspect
from nonparam_breaks._weigh.odds import Change, Odds, any_of
from nonparam_breaks._weigh.sets import best_set
from nonparam_breaks._weigh.shapes import Shape
from nonparam_breaks._weigh.step_model import StepModel

# Judgements, like the odds of the views.
_SET_ODDS = 0.22  # Of a set of changes in a view, against one change in it.
_WANDER_ODDS = {"mean": 1.0, "variance": 0.3}  # Against short memory, in the test of stability.


class Movement(NamedTuple):
    """The log odds that the level, the spread or a `shape` of either moves slowly."""

    moment: Moment
    shape: Shape | None
    evidence: float


class Several(NamedTuple):
    evidence: float
    changes: list[Change]


class Weighing:
    """Log Bayes factors times priors, for n rows of which a segment has at least `gap`.

    That for `one` break is a sum over the places of `odds`.
    """

    def __init__(self, aspects: list[Aspect], n: int, gap: int) -> None:
        self._aspects, self._gap = aspects, gap
        self.odds = Odds(aspects, n, gap)

    @cached_property
    def one(self) -> Change:
        """The likeliest single change."""
        return self.odds.likeliest()

    @cached_property
    def several(self) -> Several:
        """The best set of changes in any view."""
        found = [
            _several(aspect, view.model, view.odds, self._gap)
            for aspect in self._aspects
            for view in aspect.views
            if isinstance(view.model, StepModel)
        ]
        return max(found, key=lambda each: each.evidence, default=Several(-np.inf, []))

    @property
    def movements(self) -> list[Movement]:
        return [*map(_movement, self._aspects)]

    @property
    def statistic(self) -> float:
        """For a break, against any noise."""
        return float(np.logaddexp(self.odds.evidence(), self.several.evidence))

    @property
    def instability(self) -> float:
        """For a break or any slow movement, against short memory."""
        return float(any_of(np.array([self.statistic, *(m.evidence for m in self.movements)]), 1))


def _movement(aspect: Aspect) -> Movement:
    prior = _WANDER_ODDS[aspect.moment] * (aspect.shape.prior if aspect.shape else 1)
    series = aspect.views[0].with_end_slopes
    assert series is not None
    return Movement(aspect.moment, aspect.shape, log_wander_factor(series.null) + np.log(prior))


def _several(aspect: Aspect, model: StepModel, odds: float, gap: int) -> Several:
    """Return the best set of changes in one test series, whose prior odds are `odds`."""
    if (found := best_set(model, max(2, round(gap / model.block)))) is None:
        return Several(-np.inf, [])
    rows = model.edges[[found.places, *found.intervals]]
    widths, own = 1 + (found.widths - 1) * model.block, found.own + np.log(odds)
    shapes = {aspect.moment: aspect.shape} if aspect.shape else {}
    changes = [
        Change(row, low, high, width, evidence, model.block, aspect.moment, shapes)
        for row, low, high, width, evidence in zip(
            *rows.tolist(), widths.tolist(), own.tolist(), strict=True
        )
    ]
    return Several(found.evidence + np.log(odds * _SET_ODDS), changes)
