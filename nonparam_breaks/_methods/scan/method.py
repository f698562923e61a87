"""The scan of one stretch of rows: does any kind of break stand out from its noise?"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nonparam_breaks._methods.scan import channels
from nonparam_breaks._methods.scan.alternatives import Alternative
from nonparam_breaks._methods.scan.channel_search import ChannelSearch
from nonparam_breaks._methods.scan.channels import Channel
from nonparam_breaks._methods.scan.coincidence import Coincidence
from nonparam_breaks._methods.scan.directions import strongest_directions
from nonparam_breaks._methods.scan.kinds import SHAPE, SPREAD_SHAPE, Kind
from nonparam_breaks._methods.scan.limits import Limits
from nonparam_breaks._noise.growth import steep_trend
from nonparam_breaks._noise.innovations import WILD_ROWS, Predictor, winsorised, without_outliers
from nonparam_breaks._noise.spectra import Noise, spectra
from nonparam_breaks._noise.steps import StepModel
from nonparam_breaks._scores.ranks import CELLS, tail_shape
from nonparam_breaks._scores.residuals import Residuals
from nonparam_breaks._smoothing.ranks import normal_scores, quantile_cells
from nonparam_breaks._types import Array, Dependence, Moment

_MIN_ROWS_FOR_SHAPES = 36  # Fewer show only a change of level.
_DECISIVE = 20.0  # A channel with this log Bayes factor needs no help from the others.
_CONTAGION = 6.0  # Where the level wanders, the odds that other channels do rise so much.
_CALM = 0.08  # Where the other segments do not, the odds that this one does fall so much.


class Question(NamedTuple):
    """What to look for. `lags` are those of a lone series, along which its shape may change."""

    moment: Moment
    dependence: Dependence
    limits: Limits
    lags: tuple[int, ...] = ()


class Scan:
    """The `searches` of one stretch, one for each channel. Rows are counted from its start.

    Channels of the `calm` kinds are white noise in the rest of the series.
    """

    def __init__(
        self, residuals: Residuals, question: Question, calm: Collection[Kind] = ()
    ) -> None:
        _, dependence, limits, _ = self._question = question
        trend = steep_trend(residuals.values) if dependence == "auto" else 0.0
        self._residuals = residuals = residuals._replace(values=residuals.values - trend)
        self._tamed = winsorised(residuals.values / residuals.spread)
        noise, predictor, level = self._level_noise([])
        self._white = noise.white >= 0.5
        if not self._white:  # Then an outlier is one that is far from its neighbours.
            self._tamed = without_outliers(residuals.values / residuals.spread, one_limit=True)[0]
            noise, predictor, level = self._level_noise([])
        # A weak break looks like faint wander, so only wander that is a tenth of the noise counts.
        wander = 1.0 if np.any(trend) else noise.wander * min(10 * noise.slow_part, 1)
        self.searches = []
        for channel in self._channels(predictor, self._tamed - level):
            odds = 1 if channel.kind.is_level else 1 + (_CONTAGION - 1) * wander
            odds *= channel.share ** (1 - wander / 2)  # Wander is less choosy of its shape.
            odds *= _CALM if channel.kind in calm else 1
            if len(channel.values) >= 4:
                self.searches.append(ChannelSearch(channel, dependence, limits, odds))

    def alternatives(self, moment: Moment = "both") -> list[Alternative]:
        """The terms of the Bayes factor for a break, in the channels that watch `moment`."""
        searches = [each for each in self.searches if moment in (each.channel.kind.moment, "both")]
        alone, bar = [], 0.0
        for search in sorted(searches, key=lambda search: -search.clearest):
            # A far fainter channel cannot rival a decisive one. The parts will be scanned anew.
            if search.clearest >= bar:
                alone.append(search.alternative)
                if alone[-1].evidence > _DECISIVE and search.channel.kind.ranked:
                    bar = max(bar, search.clearest / 3)
        if not alone or max(each.evidence for each in alone) > _DECISIVE:
            return alone
        return [*alone, Coincidence(searches, self._question.limits).alternative()]

    def wandering(self) -> dict[Kind, bool]:
        """Whether each ranked channel is other than white noise, if it has no break."""
        ranked = [each for each in self.searches if each.channel.kind.ranked]
        return {each.channel.kind: each.steps.null.noise.white < 0.5 for each in ranked}

    def predictable(self, breaks: list[int]) -> Array:
        """The part of y that the past of its noise predicts, if it has these breaks."""
        if self._white:
            return np.zeros(1)
        _, predictor, level = self._level_noise(breaks)
        forecast = predictor.forecast(self._tamed - level)
        return forecast * self._residuals.spread * self._residuals.unit

    def _level_noise(self, breaks: list[int]) -> tuple[Noise, Predictor, Array]:
        """The noise between the breaks, its predictor, and the level of each row's segment."""
        channel = channels.level_channel(self._tamed, 1)
        family = spectra(len(channel.values), 1, self._question.dependence)
        fit = StepModel(channel.values, family).fit(channel.places(breaks))
        level = channel.values - fit.residual + fit.residual.mean()
        return (
            fit.noise,
            Predictor(family, fit.noise),
            level if len(level) == len(self._tamed) else level.repeat(np.diff(channel.edges)),
        )

    def _channels(self, predictor: Predictor, noise: Array) -> list[Channel]:
        residuals, (moment, _, limits, lags) = self._residuals, self._question
        innovations = residuals.values / residuals.spread - predictor.forecast(noise)
        z = normal_scores(innovations, residuals.groups)
        scale = channels.local_scale(z)
        even = z / scale - (z / scale).mean()
        found, by_shape = [], {}
        if moment != "variance":
            found.append(channels.level_channel(predictor.rebuild(noise, even)))
            found.append(channels.jump_channel(residuals, min(limits.min_length - 1, WILD_ROWS)))
            by_shape[SHAPE] = even, z, np.maximum(scale, 0.4) ** -2
        if len(z) < _MIN_ROWS_FOR_SHAPES:
            return found
        if moment != "mean":
            skew = tail_shape(innovations)[0]
            found += [channels.spread_channel(z, skew), channels.spread_jump_channel(residuals)]
            sizes = channels.squares(even, skew) ** (2 / 3)
            sizes = (sizes - sizes.mean()) / sizes.std()
            by_shape[SPREAD_SHAPE] = sizes, sizes, np.ones(1)
        axes = residuals.cells + [quantile_cells(np.roll(even, lag), CELLS) for lag in lags]
        directions = strongest_directions([scores for scores, *_ in by_shape.values()], axes)
        for (kind, (_, scores, weights)), direction in zip(
            by_shape.items(), directions, strict=False
        ):
            found.append(channels.shape_channel(kind, scores, direction, weights))
        return found
