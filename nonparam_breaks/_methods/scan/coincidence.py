"""Breaks that show in several channels at once, though no one channel is sure of them.

A shutdown lowers the level, flattens the curve and stills the noise, all on one day.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._methods.scan.alternatives import NOTHING, Alternative, Proposal
from nonparam_breaks._methods.scan.channel_search import ChannelSearch
from nonparam_breaks._methods.scan.kinds import JOINT, JUMP, LEVEL, SPREAD, SPREAD_JUMP
from nonparam_breaks._methods.scan.limits import Limits
from nonparam_breaks._noise.placement import Placer
from nonparam_breaks._noise.step_search import log_prior_amid
from nonparam_breaks._types import Array

_MAX_BREAKS = 6
_MIN_ROWS = 20
_TWINS = {JUMP: LEVEL, SPREAD_JUMP: SPREAD}  # These see the same change, so count as one.


class Coincidence:
    """Steps at shared rows. Each channel has its own noise, and may or may not take part."""

    def __init__(self, searches: list[ChannelSearch], limits: Limits) -> None:
        self._gap = max(limits.min_length, limits.bursts.longest + 1, _MIN_ROWS)
        # A channel for large changes has nothing to add unless it has seen one.
        self._searches = [
            s for s in searches if s.channel.kind.ranked or len(s.candidates)
        ] or searches
        self._n = int(searches[0].channel.edges[-1])
        self._rows = np.arange(0, self._n + 1, max(min(s.channel.block for s in self._searches), 2))
        kinds = [_TWINS.get(search.channel.kind, search.channel.kind) for search in self._searches]
        self._groups = [[kind is each for each in kinds] for kind in dict.fromkeys(kinds)]

    def alternative(self) -> Alternative:
        """Propose under the noise as it is with no break and, if that moves, under white noise."""
        if len(self._groups) < 2 or self._n < 2 * self._gap:
            return NOTHING
        nulls = [search.steps.null for search in self._searches]
        options = [self._forward([search.steps.null_placer for search in self._searches], 1)]
        if self._by_group([null.noise.white < 0.5 for null in nulls]).sum() > 1:
            whites = [s.steps.model.white_variance(s.steps.rules.fixed) for s in self._searches]
            path = self._forward(self._placers(whites), _MAX_BREAKS)
            options += [path[:count] for count in range(1, len(path) + 1)]
        weighed = [(*self._weigh(list(rows)), rows) for rows in {tuple(o) for o in options if o}]
        if not weighed:
            return NOTHING
        evidence, white, variances, rows = max(weighed, key=lambda option: option[0])

        placers = cache(lambda: self._placers(variances))

        def proposal(row: int) -> Proposal:
            others = [other for other in rows if other != row]
            gain = self._gain(placers(), others, row)
            (near,) = np.isfinite(gain).nonzero()
            own = evidence - (max(self._weigh(others)[0], 0) if others else 0)
            return Proposal(own, self._rows[near[0] - 1 : near[-1] + 2], gain[near], white)

        return Alternative(evidence, lambda: [proposal(row) for row in sorted(rows)], JOINT)

    def _forward(self, placers: list[Placer], most: int) -> list[int]:
        """Add the best row in turn, then move each given the others."""
        rows: list[int] = []
        while len(rows) < most and (gain := self._gain(placers, rows)).max() > np.log(self._n) - 1:
            rows.append(int(self._rows[gain.argmax()]))
        for k in range(len(rows) if len(rows) > 1 else 0):
            gain = self._gain(placers, rows[:k] + rows[k + 1 :], rows[k])
            rows[k] = int(self._rows[gain.argmax()])
        return rows

    def _placers(self, variances: list[Array]) -> list[Placer]:
        return [
            Placer(search.steps.model, search.steps.rules, variance)
            for search, variance in zip(self._searches, variances, strict=True)
        ]

    def _gain(self, placers: list[Placer], rows: list[int], around: int | None = None) -> Array:
        """The log Bayes factor for one more break at each row, or in the segment `around` one."""
        squares = [
            np.interp(self._rows, s.channel.edges[:-1], placer.squares(s.places(rows)))
            for s, placer in zip(self._searches, placers, strict=True)
        ]
        best = self._by_group(squares)
        gain = np.logaddexp(0, (best - np.log1p(best) - 1) / 2).sum(axis=0) - len(best) * np.log(2)
        bounds = np.array(sorted([0, *rows, self._n]))
        after = bounds.searchsorted(self._rows).clip(1)
        allowed = (
            np.minimum(self._rows - bounds[after - 1], bounds[after] - self._rows) >= self._gap
        )
        allowed[[0, -1]] = False
        if around is not None:
            allowed &= after == bounds.searchsorted(around)
        return np.where(allowed, gain, -np.inf)

    def _weigh(self, rows: list[int]) -> tuple[float, bool, list[Array]]:
        """The log Bayes factor, whether all the noise is then white, and each channel's noise."""
        factors, noises = zip(*(search.evidence_at(rows) for search in self._searches), strict=True)
        parts = np.sort(np.logaddexp(0, self._by_group(factors)))
        variances, count, places = [noise.variance for noise in noises], len(rows), len(self._rows)
        evidence = parts.sum() + np.log(JOINT.prior / count) if parts[-2] > 1 else -np.inf
        evidence -= gammaln(places) - gammaln(count + 1) - gammaln(places - count)
        evidence += min(map(log_prior_amid, noises))
        if evidence > -3 * count - 5:
            placers = self._placers(variances)
            for row in rows:  # The number of places that are about as good.
                gain = self._gain(placers, [other for other in rows if other != row], row)
                evidence += np.logaddexp.reduce(gain - gain.max())
        return float(evidence), all(noise.white > 0.5 for noise in noises), variances

    def _by_group(self, values: list | tuple) -> Array:
        table = np.array(values)
        return np.array([table[members].max(axis=0) for members in self._groups])
