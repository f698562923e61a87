"""The Bayes factor for one change in one series, summed over the family of noise."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.changes import RULED_OUT, changes, white_steps
from nonparam_breaks._weigh.noise import chances, cosines, family, log_sum
from nonparam_breaks._weigh.tails import discounted, heaviness, skewness

SIZE_PRICE = 1.4  # Laplace's constant, for a size whose logarithm is uniform over a range of 150.
_CHI_OVER_LOG_FACTOR = 6  # Chi-square less twice the log factor: 2 x 1.4 + log(1 + 25), near 25.

# The rest are judgements.
_MEMBERS = 16  # That stand for the family in a sum. The time is in proportion.
_MEMBER_QUANTILES = (np.arange(_MEMBERS) + 0.5) / _MEMBERS
_FAINT = 7.0  # A chi-square below which the members hardly differ, and the factor is small.
_CLEAR_SLOPE = 8.0  # The chi-square from which an end curve is taken out: p = 0.005.
_MOST_END_CURVES = 2  # One for each end.
_LEAST_LOG_FACTOR = -9  # Below it, a factor is not made smaller for being faint.


class Prior(NamedTuple):
    """`odds` are those of wander against white noise.

    Where the noise wanders, `change_odds_under_wander` multiplies the odds of a change.
    A change takes one of the `widths`, is seldom smaller than `least`, and leaves a `margin` of
    values at each end.
    """

    dependence: Dependence = "auto"
    odds: float = 1.0
    change_odds_under_wander: float = 1.0
    widths: tuple[int, ...] = (1,)
    least: float = 0.0
    margin: int = 2


class Channel:
    """A series in which one kind of break is a step or a ramp.

    Each value stands for the rows between two `edges`. Where the variance of the noise is larger
    than usual, by the factor `inflation`, a change counts for less. `null` is the log posterior
    of each member if there is no change.
    """

    def __init__(
        self, values: Array, edges: Array, prior: Prior, inflation: Array | float = 1.0
    ) -> None:
        self.edges, self.prior, self.n = edges, prior, len(values)
        self.block = round(int(edges[-1] - edges[0]) / self.n)
        self.family = family(self.n, self.block, prior.dependence)
        self.changes = changes(self.n, prior.widths)
        self.inflation = np.full(self.n + 1, inflation, float)
        self.log_prior = self.changes.log_prior.copy()
        self.log_prior[:, : prior.margin] = RULED_OUT
        self.log_prior[:, self.n + 1 - prior.margin :] = RULED_OUT
        self._information: dict[int, Array] = {}
        self._fit(values, cosines(values))
        self._with_slopes = self.null

    def _fit(self, values: Array, coefficients: Array) -> None:
        self.values, self.coefficients = values, coefficients
        self._floor = 1e-20 * (coefficients @ coefficients) + 1e-100
        self.squares = self.weighted_squares(coefficients)
        joint = self.family.log_joint(self.squares, self.prior.odds)
        self.null_likelihood = float(log_sum(joint))
        self.null = joint - self.null_likelihood
        self.likeliest = int(self.null.argmax())

    def weighted_squares(self, coefficients: Array, members: int | slice = slice(None)) -> Array:
        """Under one member, or under each, which is then the last axis."""
        totals = self.family.totals(coefficients**2) + self._floor
        return totals @ self.family.precision[members].T

    @property
    def white(self) -> bool:
        """Whether, with no change, the noise is probably white. Then no change can mask another."""
        return self.prior.dependence != "none" and self.null[0] > math.log(0.5)

    @cached_property
    def skew(self) -> float:
        return skewness(self.values)

    @cached_property
    def log_odds_under_wander(self) -> Array:
        """By member, the log of the factor on the prior of a change."""
        return math.log(self.prior.change_odds_under_wander) * self.family.wanders

    def slow_variance(self) -> float:
        """The part of the variance that is wander."""
        share = self.family.slow_share(chances(self.null))
        return float(share @ self.family.totals(self.coefficients**2) / self.n)

    def short_variance(self) -> float:
        """The long-run variance of the rest, given that there is wander."""
        logs = np.where(self.family.wanders, self.null, -np.inf)
        return self.family.short_variance(np.exp(logs - log_sum(logs)), self.squares)

    def wander(self) -> float:
        """The log Bayes factor for wander, end slopes included, against short memory."""
        wanders, null = self.family.wanders, self._with_slopes
        if not wanders.any():
            return RULED_OUT
        return float(log_sum(null[wanders]) - log_sum(null[~wanders]) - np.log(self.prior.odds))

    def without_end_slopes(self) -> Channel:
        """Cosines are level at the ends, so take out a slope there, unless a step fits better."""
        for _ in range(_MOST_END_CURVES):
            if not self.family.wanders[self.likeliest]:
                break
            curves, design = self.changes.end_curves
            precision = self.family.spectrum(self.likeliest)
            cross, own = design @ (precision * self.coefficients), design**2 @ precision
            explained = cross**2 / own
            best = int(explained.argmax())
            if self.n * explained[best] < _CLEAR_SLOPE * self.squares[self.likeliest]:
                break
            products, norms = self.profiles(np.array([self.likeliest]))
            if explained[best] < (products**2 / norms)[0, 0].max():
                break
            size = cross[best] / own[best]
            self._fit(self.values - size * curves[best], self.coefficients - size * design[best])
        return self

    def profiles(self, members: Array) -> tuple[Array, Array]:
        """Each change's product with the series, and with itself: by member, width and place."""
        if len(self.prior.widths) == 1 and members.tolist() == [0]:
            return white_steps(self.values)  # The commonest case needs no transform.
        precision = self.family.spectrum(members)
        return self.changes.products(precision * self.coefficients), self.changes.norms(precision)

    def information(self, member: int) -> Array:
        """Each change's product with itself under one member: by width and place."""
        if member not in self._information:
            self._information[member] = self.changes.norms(self.family.spectrum(member)[None])[0]
        return self._information[member]

    def one_change(self) -> Array:
        """The log Bayes factor for a change, times the prior of its width: by width and place."""
        pilots = np.array(sorted({0, self.likeliest}))
        cross, own = self.profiles(pilots)
        explained = cross * cross / own
        allowed = explained * (self.log_prior > RULED_OUT)
        if self.white and self.n * allowed.max() < _FAINT * self.squares[0]:
            total = self._log_factors(explained[0] / self.squares[0]) + self.null[0]
            return _not_faint(total) + self.size_prior(cross[0] / own[0]) + self.log_prior
        members, weights = self._members(allowed.argmax(axis=2))
        cross, own = self.profiles(members)
        factors = self._log_factors(cross * cross / (own * self.squares[members, None, None]))
        factors += (weights + self.log_odds_under_wander[members])[:, None, None]
        total = log_sum(factors, axis=0)
        # For each change, the member that adds the most gives its size and its information.
        leading = factors.argmax(axis=0) * total.size + np.arange(total.size).reshape(total.shape)
        cross, own = cross.take(leading), own.take(leading)
        kind, place = np.divmod([(total + self.log_prior).argmax()], self.n + 1)
        # A long contrast is skewed only as far as its two sides differ in length.
        innovations = own / np.maximum(self.changes.imbalance, 1 / np.maximum(own, 1))
        total = self.robust(total, innovations, self.inflation, self.tails(kind, place))
        return _not_faint(total) + self.size_prior(cross / own) + self.log_prior

    def tails(self, kinds: Array, places: Array) -> float:
        """How far the noise is from normal, as a skewness, beside these changes."""
        return max(self.skew, heaviness(self.values, places, self.changes.widths[kinds]))

    @staticmethod
    def robust(factor: Array, information: Array, inflation: Array, skew: float) -> Array:
        """A log Bayes factor, less what it owes to noise that is locally large or not normal."""
        chi = np.maximum(2 * factor + _CHI_OVER_LOG_FACTOR, 0)
        return factor - (chi - discounted(chi / inflation, information, skew)) / 2

    def size_prior(self, sizes: Array) -> Array | float:
        """The log of 1 / (1 + (least / size)⁴), which fades out the small changes."""
        least = self.prior.least
        return -np.log1p(np.square(least**2 / (sizes * sizes + 1e-50))) if least else 0.0

    def _log_factors(self, explained_share: Array) -> Array:
        """Laplace's approximation, for a size whose logarithm has a flat prior."""
        chi = (1 - self.n) * np.log1p(-np.minimum(explained_share, 1 - 1e-12))
        return (chi - np.log1p(chi)) / 2 - SIZE_PRICE

    def _members(self, places: Array) -> tuple[Array, Array]:
        """A few members, and the log weights with which they stand for all: importance sampling.

        They are evenly spaced quantiles of two posteriors: with no change, and with one at any of
        these likely `places`, which are by pilot and width.
        """
        likely = self.changes.coefficients(np.arange(places.size) % places.shape[1], places.ravel())
        cross = self.family.totals(likely * self.coefficients) @ self.family.precision.T
        own = self.family.totals(likely * likely) @ self.family.precision.T
        explained = (cross * cross / (own + 1e-100)).max(axis=0)
        changed = self.null + self._log_factors(explained / self.squares)
        changed = chances(changed - changed.max())
        chance = (chances(self.null) + changed / changed.sum()) / 2
        members = np.array(sorted(set(chance.cumsum().searchsorted(_MEMBER_QUANTILES).tolist())))
        weights = self.null[members] - np.log(np.minimum(_MEMBERS * chance[members], 1))
        return members, weights - log_sum(weights)


def _not_faint(factor: Array) -> Array:
    """B² / (B + 2). A change too small to show is no change, and must not join a coincidence."""
    return factor - np.log1p(2 * np.exp(-np.maximum(factor, _LEAST_LOG_FACTOR)))
