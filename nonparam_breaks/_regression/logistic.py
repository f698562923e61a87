"""Additive logistic regression, for a response that takes only two values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from nonparam_breaks._regression.penalised import NormalEquations, PenalisedFit
from nonparam_breaks._regression.splines import Basis
from nonparam_breaks._types import Array

# Judgements.
_PASSES = 5  # Of Fisher's scoring. Too few for the log odds to run off where x separates y.
_FIRST_MARGIN = 0.2  # Times the variance of y: how far the first probabilities keep from 0 and 1.
_FEWEST_A_TERM = 10  # Rows of the rarer value for each covariate: the usual rule of thumb.
# A row's variance is at least this share of the mean one, since no fitted probability is exact.
_LEAST_VARIANCE = 0.02


class Logistic(NamedTuple):
    """The model that y is `high` and not `low` with the log odds `intercept` + B `coefficients`."""

    low: float
    high: float
    intercept: float
    coefficients: Array
    mean_variance: float

    def probability(self, basis: Basis) -> Array:
        """Return the chance of the high value at each row."""
        return expit(self.intercept + basis.sum(self.coefficients))

    def mean(self, basis: Basis) -> Array:
        """Return the expected y at each row."""
        return self.low + (self.high - self.low) * self.probability(basis)

    def relative_variance(self, basis: Basis) -> Array:
        """Return p (1 - p) at each row, over its mean among the rows that were fitted."""
        p = self.probability(basis)
        return p * (1 - p) / self.mean_variance + _LEAST_VARIANCE


def takes_two_values(y: Array, covariates: int) -> bool:
    """Return whether y has just two values, of which the rarer is common enough to show a curve."""
    lows, highs = np.count_nonzero(y == y.min()), np.count_nonzero(y == y.max())
    return bool(lows + highs == len(y) and min(lows, highs) >= _FEWEST_A_TERM * covariates)


def fit_logistic(basis: Basis, y: Array, first_mean: Array) -> Logistic:
    """Fit penalised splines to the log odds, by iteratively reweighted least squares.

    It starts from a rough estimate of the mean of y at each row. The splines are drawn towards a
    line in the normal score of x, so that a probability serves as well as its log odds would.
    """
    low, high = float(y.min()), float(y.max())
    is_high = y == high
    rate = is_high.mean()
    intercept, margin = float(logit(rate)), _FIRST_MARGIN * rate * (1 - rate)
    curve = logit(((first_mean - low) / (high - low)).clip(margin, 1 - margin)) - intercept
    fit = PenalisedFit(basis.with_even_knots())
    for _ in range(_PASSES):
        p = expit(intercept + curve)
        variances = p * (1 - p)
        variances += _LEAST_VARIANCE * variances.mean()
        working = curve + (is_high - p) / variances
        gram, weighted = basis.scaled_gram(np.sqrt(variances)), variances * working
        equations = NormalEquations(gram, basis.products(weighted), weighted @ working, len(y))
        curve = basis.sum(coefficients := fit.solve(equations))
    p = expit(intercept + curve)
    return Logistic(low, high, intercept, coefficients, float(np.mean(p * (1 - p))) + 1e-100)
