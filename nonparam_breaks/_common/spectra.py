"""The family of noise, thinned so that many series can be weighed under all of it at once."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.aspects import LEVEL_WANDER_ODDS
from nonparam_breaks._weigh.changes import changes
from nonparam_breaks._weigh.noise import cosines, family, log_sum

# Judgements that trade exactness against time.
MAX_BLOCKS = 128  # In which a series is weighed.
_LOG_SPECTRUM_STEP = 1.5  # Members whose log spectra round to the same multiples count as one.
_BANDS = 5  # At which they are compared. With 3, random walks were measured to pass for steps.

# The prior. These are judgements too.
# Random walks that one series cannot show, but many can: in times white noise at the lowest cosine.
_FAINT_WALKS = np.array([[1.0], [2.0], [4.0]])
_FAINT_PRIOR = 0.1  # Of each, against 1 for white noise.

MIN_LOG_WEIGHT = -600  # A double underflows near e^-708.


class Spectra:
    """For `n` values of `block` rows each. By member: the `precision` of each cosine, and more.

    `information` is that about a step at each place from 0 to n. A member `is_short` unless it
    clearly wanders.
    """

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n = n
        whole = family(n, block, dependence)
        prior = np.exp(whole.log_joint(np.ones(len(whole.precision)), LEVEL_WANDER_ODDS))
        bands = np.linspace(0, len(whole.counts) - 1, _BANDS).astype(int)
        logs = np.log(whole.precision[:, bands] / whole.precision[:, -1:])
        keys = np.rint(logs / _LOG_SPECTRUM_STEP)
        keys[0] = np.inf  # White noise stands alone.
        order = np.argsort(-prior, kind="stable")
        _, first, group = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
        precision = whole.spectrum(order[first])
        prior = np.bincount(group.ravel(), prior[order])
        if dependence == "auto":
            faint = 1 / (1 + _FAINT_WALKS / np.arange(1, n) ** 2)
            faint /= np.exp(np.log(faint).mean(axis=1, keepdims=True))
            precision = np.vstack([precision, faint])
            prior = np.append(prior, [_FAINT_PRIOR] * len(faint))
        self.precision = precision
        self.log_prior = np.log(prior / prior.sum())
        self.is_short = np.ones(len(prior), bool)
        self.is_short[: len(first)] = ~whole.wanders[order[first]]
        self.information = changes(n, (1,)).norms(precision)[:, 0]

    def squares(self, coefficients: Array) -> Array:
        """By member and series, the weighted sum of squares."""
        return self.precision @ np.square(coefficients).T + 1e-100

    def log_likelihood(self, squares: Array) -> Array:
        """That of normal noise, with the scale integrated out under Jeffreys's prior."""
        return (1 - self.n) / 2 * np.log(squares)

    def posterior(self, squares: Array) -> Array:
        """By member and series."""
        logs = self.log_likelihood(squares) + self.log_prior[:, None]
        return np.exp(np.maximum(logs - log_sum(logs, axis=0), MIN_LOG_WEIGHT))

    def whitened(self, values: Array) -> tuple[Array, Array]:
        """By series: its cosines, and what takes each to a variance of 1."""
        coefficients = cosines(values)
        squares = self.squares(coefficients)
        posterior = self.posterior(squares)
        log_squares = (posterior * np.log(squares)).sum(axis=0)
        logs = posterior.T @ np.log(self.precision) - log_squares[:, None]
        return coefficients, np.exp(logs / 2) * np.sqrt(self.n - 1)

    def steps(self, coefficients: Array, members: Array) -> Array:
        """By each of these members, series and place: the product of each series with a step."""
        weighted = (self.precision[members, None] * coefficients).reshape(-1, self.n - 1)
        return changes(self.n, (1,)).products(weighted).reshape(-1, len(coefficients), self.n + 1)


@lru_cache(maxsize=32)
def spectra(n: int, block: int, dependence: Dependence) -> Spectra:
    return Spectra(n, block, dependence)
