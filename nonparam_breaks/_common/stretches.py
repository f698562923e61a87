"""The evidence for a common break in any stretch of a panel, as the detector's search asks."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from nonparam_breaks._common.factors import Factors, factors
from nonparam_breaks._common.pool import FEWEST_VALUES, pools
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
_MOST_FACTORS = {"level": 4, "spread": 2, "shape": 2}
_SHARED = 0.5  # The share of an aspect's odds that goes to its factors, if it has any.
_SERIES_A_TRUST, _MOST_TRUST = 6, 4
_FEWEST_FOR_SPREAD = 24
_CLEAR_BLOCKS = 4  # An interval of no more blocks is narrowed to the row.


class PanelStretches:
    """Of `n` rows, in which a segment has at least `gap`. Each is computed once."""

    may_mimic_steps = True

    def __init__(self, scores: PanelScores, settings: Settings) -> None:
        self.scores, self.settings = scores, settings
        self.n, self.gap = scores.level.shape[1], min(settings.min_length, SHORTEST)
        self._weighed: dict[Span, Weighing | None] = {}

    def aspects(self, start: int, stop: int) -> list[tuple[str, float, Array, Array, Factors]]:
        """For each: its name and odds, the responses with a say, and their series and factors."""
        scores, moment, found = self.scores, self.settings.moment, []
        tables = {"level": scores.level[:, start:stop]} if moment != "variance" else {}
        odds = dict(_ODDS)
        if stop - start >= _FEWEST_FOR_SPREAD:
            if moment != "mean":
                tables["spread"] = scores.spread[:, start:stop]
            if moment != "variance":
                tables["shape"] = max(scores.shapes[:, :, start:stop], key=_largest_steps)
                odds["shape"] /= len(scores.shapes)
        for name, table in tables.items():
            own = np.flatnonzero(np.isfinite(table).sum(axis=1) >= FEWEST_VALUES)
            own = own[np.nanmax(table[own], axis=1) > np.nanmin(table[own], axis=1)]
            if len(own):
                values = table[own].astype(float)
                parts = factors(values, _MOST_FACTORS[name], self.settings.dependence)
                found.append((name, odds[name], own, values, parts))
        return found

    def weighed(self, start: int, stop: int) -> Weighing | None:
        """None if there are too few rows, or nothing in them that could change."""
        if (start, stop) not in self._weighed:
            enough = stop - start >= self.settings.fewest_rows
            each = [
                Aspect(moment_of(name), self._views(odds * _trust(name, len(parts.own)), parts))
                for name, odds, *_, parts in (self.aspects(start, stop) if enough else [])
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
            reach = max(2 * _CLEAR_BLOCKS * change.block, 64)
            start, stop = max(change.row - reach, span[0]), min(change.row + reach, span[1])
            if (weighed := self.weighed(start, stop)) is None:
                break
            closer = weighed.one.shifted(start)
            agrees = change.low - change.block <= closer.row <= change.high + change.block
            if not (agrees and closer.evidence > 0 and closer.block < change.block):
                break
            change = closer
        row, half = min(max(change.row, span[0] + self.gap), span[1] - self.gap), change.width // 2
        low, high = (
            max(min(change.low, row - half), 1),
            min(max(change.high, row + half), self.n - 1),
        )
        return Location(row, low, high, moment, 2 * half + 1)

    def _views(self, odds: float, parts: Factors) -> list[View]:
        """Each factor as the detector sees a lone series, and the responses' own parts in pools."""
        dependence, views = self.settings.dependence, []
        for series in parts.shared:
            lone = plain_series(np.zeros((len(series), 0)), series / (series.std() + 1e-100))
            for aspect in StretchModel(lone).aspects("mean", dependence, self.gap):
                share = odds * _SHARED / len(parts.shared)
                views += [view._replace(odds=share * view.odds) for view in aspect.views]
        for own, pool in pools(parts.own, dependence, parts.share):
            channel: Any = pool
            share = odds * (1 - _SHARED * bool(parts.shared)) * len(own) / len(parts.own)
            views.append(View(share, channel))
        return views


def _trust(aspect: str, count: int) -> float:
    """A factor on the odds, as far as simulated false alarms stay below alpha.

    The threshold allows for wander too faint to see in one series, which many series do show. But
    they may share bursts of volatility, however many they are.
    """
    return 1.0 if aspect == "spread" else float(np.clip(count / _SERIES_A_TRUST, 1, _MOST_TRUST))


def moment_of(aspect: str) -> Moment:
    return "variance" if aspect == "spread" else "mean"


def _largest_steps(values: Array) -> float:
    """The largest sum over the series of the squared contrasts at one place, as in white noise."""
    known, n = np.isfinite(values), values.shape[1]
    sums, counts = np.where(known, values, 0).cumsum(axis=1), known.cumsum(axis=1)
    share = counts / np.maximum(counts[:, -1:], 1)
    chi = np.square(sums - share * sums[:, -1:]) / (counts * (1 - share) + 1 + n / 100)
    return float(np.maximum(chi - 1, 0).sum(axis=0).max())
