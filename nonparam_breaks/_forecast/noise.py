"""Forecast a series of residuals by kriging, under each likely member of the family of noise.

The formulas are those of universal kriging, with a free level and perhaps a free slope.
The past enters as means over blocks that lengthen with their age, so the cost stays linear.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, next_fast_len
from scipy.linalg import cho_factor, cho_solve

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.noise import cosines, family, frequency, log_sum

# One member stands for each stratum of the posterior by slow power: without a line, and with one.
# Strata are finer where the noise is slowest, since those members make the tails of a forecast.
_STRATA = np.array([0, 0.3, 0.55, 0.72, 0.84, 0.92, 0.965, 0.99, 1]), np.array([0, 0.6, 0.9, 1])
_NEGLIGIBLE = 1e-4
_BLOCK_GROWTH, _FEWEST_BLOCKS = 1.25, 24
_WANDER_ODDS, _LINE_ODDS = 1.0, 0.5  # By the interval score at placebo dates, which hardly varies.
_STEEPEST = 2.0  # A random walk's. Slower movement than the past can show is taken to be no wilder.
_PADDING = 4  # Spectra reach down to periods so many times the span, so nothing wraps around.
_RANGE = 1e-11  # The least power, as a share of the greatest, that double precision can carry.
_MOST_LEVERAGE = 0.8  # A cosine that the fit took up almost whole says nothing of the noise.


class Kriging(NamedTuple):
    """Under one member, which has this `probability`. Later values are `weights` times the past.

    `autocovariance` is by lag. `explained` takes weights on the later values to the variance that
    the past removes from their sum, which is negative as far as a level or a slope is in doubt.
    """

    probability: float
    weights: Array
    autocovariance: Array
    cross: Array
    multipliers: Array
    terms: Array

    def explained(self, later: Array | None = None) -> Array:
        """For each row of `later`, or else for each later value alone."""
        parts = self.weights, self.cross, self.multipliers, self.terms
        weights, cross, multipliers, terms = (p if later is None else later @ p for p in parts)
        return (weights * cross).sum(axis=1) + (multipliers * terms).sum(axis=1)


class Noise:
    """The posterior for some `values`, each the mean of `block` rows, and perhaps on a line.

    Where they are residuals, `leverage` is the share of each cosine that the fit took up.
    """

    def __init__(
        self,
        values: Array,
        block: int,
        dependence: Dependence,
        leverage: Array | float = 0.0,
        lines: bool = True,
    ) -> None:
        self.n = n = len(values)
        self.family = members = family(n, block, dependence)
        own = cosines(values) / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
        line = cosines(np.linspace(0, 1, n))
        total, cross, size = members.totals(np.array([own * own, own * line, line * line]))
        total, cross, size = (members.precision @ each for each in (total + 1e-100, cross, size))
        self._squares = np.array([total, np.maximum(total - cross * cross / size, 1e-12 * total)])
        logs = np.where(members.is_line, -np.inf, members.log_joint(total, _WANDER_ODDS))
        chi = (n - 2) * np.log(total / self._squares[1])
        odds = np.log(_LINE_ODDS) if lines and dependence == "auto" else -np.inf
        logs = np.array([logs, logs + (chi - np.log1p(chi)) / 2 + odds])
        self.posterior = np.exp(np.maximum(logs - log_sum(logs), -60))
        ages = np.unique(np.rint(_BLOCK_GROWTH ** np.arange(np.log(n) / np.log(_BLOCK_GROWTH))))
        even = np.arange(_FEWEST_BLOCKS + 1) * n // _FEWEST_BLOCKS
        self.edges = np.union1d(n - ages[ages < n / _FEWEST_BLOCKS * 4].astype(int), even)

    def spectrum(self) -> Array:
        """The posterior mean of the log variance of each cosine, as a variance."""
        logs = np.log(self._squares[0, :, None] / (self.n - 1) / self.family.precision)
        return np.exp(self.posterior.sum(axis=0) @ logs).repeat(self.family.counts)

    def past(self, values: Array) -> Array:
        """The means over the blocks, along the first axis."""
        return (np.add.reduceat(values, self.edges[:-1]).T / np.diff(self.edges)).T

    def forecasts(self, horizon: int) -> Iterator[Kriging]:
        """Of the next so many values."""
        n, edges, lengths = self.n, self.edges, np.diff(self.edges)
        later = n + np.arange(horizon)
        for has_line, member, probability in self._draws():
            autocovariance = self._autocovariance(member, n + horizon + 1)
            autocovariance *= self._squares[has_line, member] / max(n - 1 - has_line, 1)
            once = np.append(0, autocovariance.cumsum())
            # Half the variance of the sum of h values, for each h.
            twice = np.append(0, (once[1:] - autocovariance[0] / 2).cumsum())
            past = -np.diff(np.diff(twice[np.abs(edges[:, None] - edges)], axis=0), axis=1)
            past /= np.outer(lengths, lengths)
            cross = -np.diff(once[later[:, None] + 1 - edges], axis=1) / lengths
            powers = np.arange(1 + has_line)
            own = ((edges[1:] + edges[:-1] - 1)[:, None] / (2 * n)) ** powers
            terms = (later[:, None] / n) ** powers
            factor = cho_factor(past + 1e-12 * past.max() * np.eye(len(past)), check_finite=False)
            plain, of_own = (cho_solve(factor, each, check_finite=False) for each in (cross.T, own))
            multipliers = np.linalg.solve(own.T @ of_own, own.T @ plain - terms.T)
            weights = (plain - of_own @ multipliers).T
            yield Kriging(probability, weights, autocovariance, cross, multipliers.T, terms)

    def _draws(self) -> list[tuple[int, int, float]]:
        """Whether there is a line, the member, and the probability for which they stand."""
        order, found = np.argsort(-self.family.precision[:, 0], kind="stable"), []
        for has_line, strata in enumerate(_STRATA):
            if (running := self.posterior[has_line, order].cumsum())[-1] > _NEGLIGIBLE:
                members = order[running.searchsorted(running[-1] * (strata[1:] + strata[:-1]) / 2)]
                chances = np.bincount(members, running[-1] * np.diff(strata))
                found += [(has_line, int(k), float(chances[k])) for k in np.unique(members)]
        total = sum(chance for *_, chance in found)
        return [(has_line, member, chance / total) for has_line, member, chance in found]

    def _autocovariance(self, member: int, lags: int) -> Array:
        """Its log spectrum is linear in the log frequency between the bands, and below them."""
        size = next_fast_len(_PADDING * lags)
        omega = np.log(frequency(np.arange(size) + 0.5, size))
        bands, logs = np.log(self.family.middles), -np.log(self.family.precision[member])
        slope = np.clip((logs[1] - logs[0]) / (bands[1] - bands[0]), -_STEEPEST, 0)
        spectrum = np.exp(np.interp(omega, bands, logs) + slope * np.minimum(omega - bands[0], 0))
        return dct(np.maximum(spectrum, _RANGE * spectrum.max()))[:lags] / (2 * size)
