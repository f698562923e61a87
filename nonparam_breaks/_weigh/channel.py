"""The Bayes factor for one change in one series, summed over the family of noise."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.changes import RULED_OUT, changes
from nonparam_breaks._weigh.noise import cosines, family, log_sum
from nonparam_breaks._weigh.tails import discounted, heaviness, skewness

SIZE_PRICE = 1.4  # Laplace's constant, for a size whose logarithm is uniform over a range of 150.
_MEMBERS = 16
_FAINT = 7.0  # A chi-square below which the members hardly differ, and the factor is small.
_CLEAR_SLOPE = 8.0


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
    than usual, by the factor `inflation`, a change counts for less.
    """

    def __init__(
        self, values: Array, edges: Array, prior: Prior, inflation: Array | float = 1.0
    ) -> None:
        self.edges, self.prior, self.n = edges, prior, len(values)
        self.block = round((edges[-1] - edges[0]) / self.n)
        self.family, self.changes = (
            family(self.n, self.block, prior.dependence),
            changes(self.n, prior.widths),
        )
        self.inflation = inflation * np.ones(self.n + 1)
        self.log_prior = self.changes.log_prior.copy()
        self.log_prior[:, : prior.margin] = self.log_prior[:, self.n + 1 - prior.margin :] = (
            RULED_OUT
        )
        self._fit(values, cosines(values))
        self._with_slopes = self.null

    def _fit(self, values: Array, coefficients: Array) -> None:
        self.values, self.coefficients = values, coefficients
        self._floor = 1e-20 * (coefficients @ coefficients) + 1e-100
        self.squares = self.weighted_squares(coefficients)
        joint = self.family.log_joint(self.squares, self.prior.odds)
        self.null_likelihood = float(log_sum(joint))
        self.null = joint - self.null_likelihood  # The log posterior, with no change.
        self.likeliest = int(self.null.argmax())

    def weighted_squares(self, coefficients: Array) -> Array:
        """Under each member, which is the last axis."""
        return (self.family.totals(coefficients**2) + self._floor) @ self.family.precision.T

    @property
    def white(self) -> bool:
        """Whether, with no change, the noise is probably white. Then no change can mask another."""
        return self.prior.dependence != "none" and self.null[0] > np.log(0.5)

    @cached_property
    def skew(self) -> float:
        return skewness(self.values)

    @property
    def log_odds_under_wander(self) -> Array:
        """By member, the log of the factor on the prior of a change."""
        return np.log(self.prior.change_odds_under_wander) * self.family.wanders

    def slow_variance(self) -> float:
        """The part of the variance that is wander."""
        share = self.family.slow_share(np.exp(np.maximum(self.null, -60)))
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
        for _ in range(2):
            if not self.family.wanders[self.likeliest]:
                break
            (curves, design), precision = (
                self.changes.end_curves,
                self.family.spectrum(self.likeliest),
            )
            cross, own = design @ (precision * self.coefficients), design**2 @ precision
            best = int((explained := cross**2 / own).argmax())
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
        precision = self.family.spectrum(members)
        return self.changes.products(precision * self.coefficients), self.changes.norms(precision)

    def one_change(self) -> Array:
        """The log Bayes factor for a change, times the prior of its width: by width and place."""
        pilots = np.array(sorted({0, self.likeliest}))
        cross, own = self.profiles(pilots)
        explained = np.where(self.log_prior > RULED_OUT, cross * cross / own, 0)
        if self.white and self.n * explained.max() < _FAINT * self.squares[0]:
            total = self._log_factors(cross[0], own[0], self.squares[0]) + self.null[0]
            return _not_faint(total) + self.size_prior(cross[0] / own[0]) + self.log_prior
        members, weights = self._members(explained.argmax(axis=2))
        cross, own = self.profiles(members)
        factors = self._log_factors(cross, own, self.squares[members, None, None])
        factors += (weights + self.log_odds_under_wander[members])[:, None, None]
        cross, own = (
            np.take_along_axis(each, factors.argmax(axis=0)[None], 0)[0] for each in (cross, own)
        )
        total = log_sum(factors, axis=0)
        kind, place = np.unravel_index([(total + self.log_prior).argmax()], total.shape)
        # A long contrast is skewed only as far as its two sides differ in length.
        lopsided = np.maximum(np.linspace(-1, 1, self.n + 1) ** 2, 1 / np.maximum(own, 1))
        total = self.robust(total, own / lopsided, self.inflation, self.tails(kind, place))
        return _not_faint(total) + self.size_prior(cross / own) + self.log_prior

    def tails(self, kinds: Array, places: Array) -> float:
        """How far the noise is from normal, as a skewness, beside these changes."""
        return max(self.skew, heaviness(self.values, places, self.changes.widths[kinds]))

    @staticmethod
    def robust(factor: Array, information: Array, inflation: Array, skew: float) -> Array:
        """A log Bayes factor, less what it owes to noise that is locally large or not normal."""
        chi = np.maximum(2 * factor + 6, 0)  # About the chi-square that gives such a factor.
        return factor - (chi - discounted(chi / inflation, information, skew)) / 2

    def size_prior(self, sizes: Array) -> Array | float:
        least = self.prior.least
        return -np.log1p(np.square(least**2 / (sizes * sizes + 1e-50))) if least else 0.0

    def _log_factors(self, cross: Array, own: Array, squares: Array) -> Array:
        """Laplace's approximation, for a size whose logarithm has a flat prior."""
        chi = (1 - self.n) * np.log1p(-np.minimum(cross * cross / (own * squares), 1 - 1e-12))
        return (chi - np.log1p(chi)) / 2 - SIZE_PRICE

    def _members(self, places: Array) -> tuple[Array, Array]:
        """A few members, and the log weights with which they stand for all in the sum.

        They are evenly spaced quantiles of two posteriors: with no change, and with one at any of
        these likely `places`, which are by pilot and width.
        """
        kinds, places = np.indices(places.shape)[1].ravel(), places.ravel()
        likely = self.changes.coefficients(kinds, places)
        cross, own = (
            self.family.totals(np.array([likely * self.coefficients, likely**2]))
            @ self.family.precision.T
        )
        changed = self.null + self._log_factors(cross, own + 1e-100, self.squares).max(axis=0)
        chance = np.exp(np.maximum([self.null, changed - log_sum(changed)], -60)).mean(axis=0)
        members = np.unique(chance.cumsum().searchsorted((np.arange(_MEMBERS) + 0.5) / _MEMBERS))
        weights = self.null[members] - np.log(np.minimum(_MEMBERS * chance[members], 1))
        return members, weights - log_sum(weights)


def _not_faint(factor: Array) -> Array:
    """B² / (B + 2). A change too small to show is no change, and must not join a coincidence."""
    return factor - np.log1p(2 * np.exp(-np.maximum(factor, -9)))
