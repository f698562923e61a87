"""The family of noise, thinned so that many series can be weighed under all of it at once."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.changes import changes
from nonparam_breaks._weigh.noise import cosines, family, log_sum

_ALIKE = 1.5  # Members whose log spectra round to the same multiples of this count as one.
_BANDS = 5  # At which they are compared. With 3, random walks were measured to pass for steps.
_FAINT = np.array([[1.0], [2.0], [4.0]])  # Random walks, in times white noise at the lowest cosine.
_FAINT_PRIOR = 0.1  # Of each, against 1 for white noise. One series cannot show them, but many can.
_WANDER_ODDS = 0.5


class Spectra:
    """For `n` values of `block` rows each. By member: the `precision` of each cosine, and more.

    `information` is that about a step at each place from 0 to n. A member `is_short` unless it
    clearly wanders.
    """

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n, whole = n, family(n, block, dependence)
        prior = np.exp(whole.log_joint(np.ones(len(whole.precision)), _WANDER_ODDS))
        bands = np.linspace(0, len(whole.counts) - 1, _BANDS).astype(int)
        keys = np.rint(np.log(whole.precision[:, bands] / whole.precision[:, -1:]) / _ALIKE)
        keys[0] = np.inf  # White noise stands alone.
        order = np.argsort(-prior, kind="stable")
        _, first, group = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
        precision, prior = whole.spectrum(order[first]), np.bincount(group.ravel(), prior[order])
        if dependence == "auto":
            faint = 1 / (1 + _FAINT / np.arange(1, n) ** 2)
            faint /= np.exp(np.log(faint).mean(axis=1, keepdims=True))
            precision = np.vstack([precision, faint])
            prior = np.append(prior, [_FAINT_PRIOR] * len(faint))
        self.precision, self.log_prior = precision, np.log(prior / prior.sum())
        self.is_short = np.append(
            ~whole.wanders[order[first]], np.ones(len(prior) - len(first), bool)
        )
        self.information = changes(n, (1,)).norms(precision)[:, 0]

    def squares(self, coefficients: Array) -> Array:
        """By member and series, the weighted sum of squares."""
        return self.precision @ np.square(coefficients).T + 1e-100

    def log_likelihood(self, squares: Array) -> Array:
        return (1 - self.n) / 2 * np.log(squares)

    def posterior(self, squares: Array) -> Array:
        """By member and series."""
        logs = self.log_likelihood(squares) + self.log_prior[:, None]
        return np.exp(np.maximum(logs - log_sum(logs, axis=0), -600))

    def whitened(self, values: Array) -> tuple[Array, Array]:
        """By series: its cosines, and what takes each to a variance of 1."""
        squares = self.squares(coefficients := cosines(values))
        posterior = self.posterior(squares)
        logs = (
            posterior.T @ np.log(self.precision)
            - (posterior * np.log(squares)).sum(axis=0)[:, None]
        )
        return coefficients, np.exp(logs / 2) * np.sqrt(self.n - 1)

    def steps(self, coefficients: Array, members: Array) -> Array:
        """By each of these members, series and place: the product of each series with a step."""
        weighted = (self.precision[members, None] * coefficients).reshape(-1, self.n - 1)
        return changes(self.n, (1,)).products(weighted).reshape(-1, len(coefficients), self.n + 1)


@lru_cache(maxsize=32)
def spectra(n: int, block: int, dependence: Dependence) -> Spectra:
    return Spectra(n, block, dependence)
