"""The Shiryaev-Roberts statistic: Bayes factors for a step, summed over where it may have begun."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._monitor.filters import LAGS, fitted_filters, rounded, sums_design
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.robust import spread_out, standard
from nonparam_breaks._weigh.sequential import Scored

_YOUNGEST_OTHERS = 8  # Rows, for a step in any aspect but the level.
_STEP = 1.0  # The scale of Cauchy's prior for a step, in standard deviations of a series.
_LEAST_ROOT = 0.4  # It limits how far the short tail of a skewed law is stretched.
# A sum of few rows has heavier tails than the rows seen can show, the more so one of products.
_FEW_ROWS_LEVEL, _FEW_ROWS = 0.35, 0.22
_TIMES = 256
_FEWEST_DEGREES = 3.0
_MOST_LOG = 80.0  # Single precision, which halves the time, holds no more.


def totals(scored: Scored, rows: slice, before: Array | None = None) -> Array:
    """Running totals of the values, their variances and the volatility, after those `before`."""
    table = np.concatenate([scored.values, scored.variances, [scored.volatility]])[:, rows]
    if before is None:  # The past is the mirror image of the first rows.
        past = np.pad(table, ((0, 0), (LAGS[-1] + 1, 0)), "symmetric")
        return past.cumsum(axis=1)
    table = np.concatenate([before[:, -LAGS[-1] - 1 :], table], axis=1)
    table[:, LAGS[-1] :].cumsum(axis=1, out=table[:, LAGS[-1] :])
    return table


class Contrasts:
    """For each aspect and each of the `ages` of a step, a filter and the law of what it gives.

    They are learned from the first values of those whose running `totals` are also given. Each
    filter, like each average below, is a weighted sum of the totals at a few lags.
    """

    def __init__(
        self, values: Array, totals: Array, of_mean: Array, odds: Array, dependence: Dependence
    ) -> None:
        design = sums_design(n := rounded(values.shape[1]), dependence)
        self.ages, self._lags = design.ages, np.append(0, design.lags)
        filters, information, vagueness = fitted_filters(values[:, -n:], design, dependence)
        self._filters, self._count, self._of_mean = filters @ design.sums, len(values), of_mean
        weights, lengths = self._filters.cumsum(axis=2)[..., :-1], np.diff(self._lags)
        squares, ends = weights**2 @ lengths, 1.0 * (self._lags == self.ages[:, None])
        self._averages = np.diff(weights**2 / squares[..., None], axis=2, prepend=0, append=0)
        self._just_before = (ends - np.roll(ends, 1, axis=1)) / (ends[:, :-1] @ lengths)[:, None]
        # Only the level and the spread can be skewed, since a slope weighs with both signs.
        skew = np.array([[np.mean(each * each * each)] for each in map(standard, values[:2])])
        skew = skew * (weights**3 @ lengths / squares**1.5)[:2]
        self._skew = np.float32(2 / 3 * skew[..., None])

        scale, heaviness = self._as_seen(totals, values.shape[1])
        vagueness[0] += _FEW_ROWS_LEVEL / self.ages**2
        vagueness[1:] += _FEW_ROWS / self.ages
        degrees = np.maximum(1 / (vagueness + heaviness), _FEWEST_DEGREES)
        odds = np.outer(odds, np.gradient(self.ages))
        odds[1:, self.ages < _YOUNGEST_OTHERS] = 1e-30
        # Student's t with no change, against Cauchy's distribution with one.
        wide = scale + _STEP**2 * information
        constant = gammaln(degrees / 2) - gammaln((degrees + 1) / 2)
        constant += np.log(odds * np.sqrt(degrees * scale / (np.pi * wide)))
        law = (degrees + 1) / 2, 1 / (degrees * scale), 1 / wide, constant
        self._law = [each[..., None].astype(np.float32) for each in law]

    def chi(self, totals: Array, times: Array) -> Array:
        """Squared contrasts, by aspect, age and time. `times` are columns of the totals."""
        seen, count = totals.take(times - self._lags[:, None], axis=1), self._count
        z = (self._filters @ seen[:count]).astype(np.float32)
        variance = np.maximum(self._averages @ seen[count:-1], 0.1, dtype=np.float32)
        # The volatility is that just before a step: a later one would let the step mask itself.
        volatility = np.maximum(self._just_before @ seen[-1], 0, dtype=np.float32)
        variance[self._of_mean > 0] *= 1 + volatility
        z /= np.sqrt(variance, out=variance)
        # A square root takes out the skewness, as Fisher's does for a chi-square.
        z[:2] *= 2 / (1 + np.sqrt(np.maximum(1 + self._skew * z[:2], _LEAST_ROOT)))
        return np.square(z, out=z)

    def terms(self, chi: Array) -> Array:
        """Each Bayes factor, times its prior odds and the rows for which its age stands."""
        power, narrow, wide, constant = self._law
        logs = power * np.log(1 + chi * narrow) + constant
        return np.exp(np.minimum(logs, _MOST_LOG, out=logs), out=logs) / (1 + chi * wide)

    def _as_seen(self, totals: Array, n: int) -> tuple[Array, Array]:
        """The variance and the tails of the contrasts in the rows themselves, beyond chance.

        Tails are given as one over the degrees of freedom of Student's t with that kurtosis.
        """
        chi = self.chi(totals, LAGS[-1] + 1 + spread_out(n, min(_TIMES, n))).astype(float)
        error, mean = np.minimum(n / self.ages, _TIMES) ** -0.5, chi.mean(axis=2) + 1e-12
        excess = np.maximum((chi * chi).mean(axis=2) / mean**2 - 3 - 10 * error, 0)
        return np.maximum(mean - 2 * error, 1), excess / (6 + 4 * excess)
