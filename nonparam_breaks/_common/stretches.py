"""The evidence for a common break in any stretch of a panel, as the detector's search asks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from nonparam_breaks._common.factors import factors
from nonparam_breaks._common.pool import FEWEST_VALUES, Pool, pools
from nonparam_breaks._common.scores import PanelScores
from nonparam_breaks._segment.evidence import Evidence
from nonparam_breaks._segment.records import Location, Settings
from nonparam_breaks._segment.stretches import SHORTEST, Span
from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.aspects import Aspect, View
from nonparam_breaks._weigh.calibration import Question, log_pvalue
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.odds import Change
from nonparam_breaks._weigh.series import plain_series
from nonparam_breaks._weigh.stretch import Weighing

_ODDS = {"level": 1.0, "spread": 0.3, "shape": 0.9}  # About those of the detector's aspects.
# The odds grow with the number of series, as far as simulated false alarms stay below alpha.
_SERIES_PER_ODDS = 6
_MAX_ODDS_FACTOR = 4

# The rest are judgements.
_MAX_FACTORS = {"level": 4, "spread": 2, "shape": 2}  # Each is weighed as a series, which is slow.
_FACTORS_SHARE = 0.5  # Of an aspect's odds, which goes to its factors if it has any.
_MIN_ROWS_BEYOND_LEVEL = 24  # Fewer cannot show a change of spread or of shape.
_CLEAR_BLOCKS = 4  # An interval of no more blocks is narrowed to the row,
_MIN_NARROWING_ROWS = 64  # among at least so many rows on each side.
_END_DAMPING_DIVISOR = (
    100  # One row in so many is added to a contrast's variance, to damp the ends.
)


class PanelAspect(NamedTuple):
    """One aspect of a stretch. Of the rows of its `table`, these `responses` have a say.

    Their `loadings` are on each factor, and `own_pools` have what the factors leave.
    """

    name: str
    odds: float
    table: Array
    responses: Array
    loadings: list[Array]
    own_pools: list[tuple[Array, Pool]]


class PanelStretches:
    """Of `n` rows, in which a segment has at least `gap`. Each is computed once."""

    may_mimic_steps = True

    def __init__(self, scores: PanelScores, settings: Settings) -> None:
        self.scores, self.settings = scores, settings
        self.n = scores.level.shape[1]
        self.gap = min(settings.min_length, SHORTEST)
        self._weighed: dict[Span, Weighing | None] = {}
        self._aspects: dict[Span, list[PanelAspect]] = {}

    def aspects(self, start: int, stop: int) -> list[PanelAspect]:
        if (start, stop) not in self._aspects:
            self._aspects[start, stop] = [aspect for aspect, _ in self._factored(start, stop)]
        return self._aspects[start, stop]

    def weighed(self, start: int, stop: int) -> Weighing | None:
        """None if there are too few rows, or nothing in them that could change."""
        if stop - start < self.settings.fewest_rows:
            return None
        if (start, stop) not in self._weighed:
            factored = self._factored(start, stop)
            self._aspects[start, stop] = [aspect for aspect, _ in factored]
            each = [
                Aspect(moment_of(aspect.name), self._views(aspect, shared))
                for aspect, shared in factored
            ]
            self._weighed[start, stop] = Weighing(each, stop - start, self.gap) if each else None
        return self._weighed[start, stop]

    def evidence(self, question: Question, statistic: float, rows: int, share: float) -> Evidence:
        """A factor gathers the wander of many series, so the threshold allows for faint wander."""
        question = "break amid wander" if self.settings.dependence == "auto" else question
        log_p = log_pvalue(question, statistic, rows, True, "both")
        return Evidence(statistic, min(log_p - math.log(share), 0.0))

    def located(self, change: Change, span: Span, sides: tuple[Span, Span]) -> Location:
        """A clear break that was seen in blocks is weighed again among the rows around it."""
        moment = change.moment
        while change.block > 1 and change.high - change.low <= _CLEAR_BLOCKS * change.block:
            reach = max(2 * _CLEAR_BLOCKS * change.block, _MIN_NARROWING_ROWS)
            start, stop = max(change.row - reach, span[0]), min(change.row + reach, span[1])
            if (weighed := self.weighed(start, stop)) is None:
                break
            closer = weighed.one.shifted(start)
            agrees = change.low - change.block <= closer.row <= change.high + change.block
            if not (agrees and closer.evidence > 0 and closer.block < change.block):
                break
            change = closer
        row = min(max(change.row, span[0] + self.gap), span[1] - self.gap)
        half = change.width // 2
        low = max(min(change.low, row - half), 1)
        high = min(max(change.high, row + half), self.n - 1)
        return Location(row, low, high, moment, 2 * half + 1)

    def _factored(self, start: int, stop: int) -> list[tuple[PanelAspect, list[Array]]]:
        """Each aspect, and the series of its factors, which are too long to keep."""
        scores, moment, dependence = self.scores, self.settings.moment, self.settings.dependence
        tables = {"level": scores.level[:, start:stop]} if moment != "variance" else {}
        odds = dict(_ODDS)
        if stop - start >= _MIN_ROWS_BEYOND_LEVEL:
            if moment != "mean":
                tables["spread"] = scores.spread[:, start:stop]
            if moment != "variance":
                tables["shape"] = max(scores.shapes[:, :, start:stop], key=_largest_steps)
                odds["shape"] /= len(scores.shapes)
        found = []
        for name, table in tables.items():
            usable = np.flatnonzero(np.isfinite(table).sum(axis=1) >= FEWEST_VALUES)
            usable = usable[np.nanmax(table[usable], axis=1) > np.nanmin(table[usable], axis=1)]
            if len(usable):
                parts = factors(table[usable].astype(float), _MAX_FACTORS[name], dependence)
                own_pools = pools(parts.own, dependence, parts.share)
                aspect = PanelAspect(name, odds[name], table, usable, parts.loadings, own_pools)
                found.append((aspect, parts.shared))
        return found

    def _views(self, aspect: PanelAspect, shared: list[Array]) -> list[View]:
        """Each factor as the detector sees a lone series, and the responses' own parts in pools."""
        count = len(aspect.responses)
        odds = aspect.odds * _odds_factor(aspect.name, count)
        views = []
        for series in shared:
            lone = plain_series(np.zeros((len(series), 0)), series / (series.std() + 1e-100))
            share = odds * _FACTORS_SHARE / len(shared)
            for each in StretchModel(lone).aspects("mean", self.settings.dependence, self.gap):
                views += [view._replace(odds=share * view.odds) for view in each.views]
        for own, pool in aspect.own_pools:
            model: Any = pool
            share = odds * (1 - _FACTORS_SHARE * bool(shared)) * len(own) / count
            views.append(View(share, model))
        return views


def _odds_factor(aspect: str, count: int) -> float:
    """What multiplies the odds of a break among `count` series.

    The threshold allows for wander too faint to see in one series, which many series do show. But
    they may share bursts of volatility, however many they are.
    """
    if aspect == "spread":
        return 1.0
    return float(np.clip(count / _SERIES_PER_ODDS, 1, _MAX_ODDS_FACTOR))


def moment_of(aspect: str) -> Moment:
    return "variance" if aspect == "spread" else "mean"


def _largest_steps(values: Array) -> float:
    """The largest sum over the series of the squared CUSUM contrasts at one place.

    The noise is taken to be white. Each square counts as far as it exceeds its mean of 1.
    """
    known = np.isfinite(values)
    sums, counts = np.where(known, values, 0).cumsum(axis=1), known.cumsum(axis=1)
    share = counts / np.maximum(counts[:, -1:], 1)
    variance = counts * (1 - share) + 1 + values.shape[1] / _END_DAMPING_DIVISOR
    chi = np.square(sums - share * sums[:, -1:]) / variance
    return float(np.maximum(chi - 1, 0).sum(axis=0).max())
