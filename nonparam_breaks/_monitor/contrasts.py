"""The Shiryaev-Roberts statistic: Bayes factors for a step, summed over where it may have begun.

See Shiryaev (1963) and Roberts (1966). With no change its mean grows by about 1 a row, which is why
its threshold is the run length (Pollak, 1987).
"""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from nonparam_breaks._monitor.filters import LAGS, fitted_filters, rounded, sums_design
from nonparam_breaks._stats.robust import spread_out, standard
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.sequential import PLAIN_ASPECTS, ScoredRows

# The prior for a step. Both are judgements.
_STEP_SCALE = 1.0  # That of Cauchy's distribution, in standard deviations of a series.
_MIN_AGE_BEYOND_LEVEL = 8  # Rows, for a step in any aspect but the level.

# The distribution of a contrast with no change. These are judgements, which trade false alarms in
# noise that is not normal against delay.
# A sum of few rows has heavier tails than the rows seen can show, the more so one of products.
# So one over its degrees of freedom gains this,
_LEVEL_TAIL = 0.35  # over the squared age, for the level;
_PRODUCT_TAIL = 0.22  # and over the age, for the other aspects.
_MIN_DF = 3.0  # The least whole number at which Student's t has a variance.
_MIN_VARIANCE = 0.1  # Of a contrast, where 1 is usual.
_MIN_ROOT_ARGUMENT = 0.4  # It limits how far the short tail of a skewed law is stretched.
# The contrasts of the learned rows show their variance and kurtosis, less an allowance for chance
# that is over the root of the independent contrasts.
_SAMPLED_TIMES = 256
_VARIANCE_ALLOWANCE = 2  # One standard error is √2 for normal contrasts.
_KURTOSIS_ALLOWANCE = 10  # One standard error is √24.

_MAX_LOG = 80.0  # Single precision, which halves the time, overflows at e^88.


def totals(scored: ScoredRows, rows: slice, before: Array | None = None) -> Array:
    """Running totals of the values, the shapes' variances and the volatility, after those `before`.

    The other aspects have a variance of 1 at every row.
    """
    variances = scored.variances[PLAIN_ASPECTS:]
    table = np.concatenate([scored.values, variances, [scored.volatility]])[:, rows]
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
        n = rounded(values.shape[1])
        design = sums_design(n, dependence)
        self.ages = design.ages
        self._lags = np.append(0, design.lags)
        self._count = len(values)
        self._of_mean = of_mean
        filters, information, inverse_df = fitted_filters(values[:, -n:], design, dependence)
        self._filters = filters @ design.sums
        # The weight of each row from one lag to the next.
        weights = self._filters.cumsum(axis=2)[..., :-1]
        lengths = np.diff(self._lags)
        squares = weights**2 @ lengths
        ends = 1.0 * (self._lags == self.ages[:, None])
        shares = (weights**2 / squares[..., None])[PLAIN_ASPECTS:]
        self._averages = np.diff(shares, axis=2, prepend=0, append=0)
        self._just_before = (ends - np.roll(ends, 1, axis=1)) / (ends[:, :-1] @ lengths)[:, None]
        # Only the level and the spread can be skewed, since a slope weighs with both signs.
        skew = np.array([[np.mean(each * each * each)] for each in map(standard, values[:2])])
        skew = skew * (weights**3 @ lengths / squares**1.5)[:2]
        # Fisher's root takes z to 2 z / (1 + √(1 + 2/3 skew z)): see `chi`.
        self._skew = np.float32(2 / 3 * skew[..., None])

        scale, observed_inverse_df = self._observed_moments(totals, values.shape[1])
        inverse_df[0] += _LEVEL_TAIL / self.ages**2
        inverse_df[1:] += _PRODUCT_TAIL / self.ages
        degrees = np.maximum(1 / (inverse_df + observed_inverse_df), _MIN_DF)
        odds = np.outer(odds, np.gradient(self.ages))
        odds[1:, self.ages < _MIN_AGE_BEYOND_LEVEL] = 1e-30
        # Student's t with no change, against Cauchy's distribution with one.
        wide = scale + _STEP_SCALE**2 * information
        constant = gammaln(degrees / 2) - gammaln((degrees + 1) / 2)
        constant += np.log(odds * np.sqrt(degrees * scale / (np.pi * wide)))
        law = (degrees + 1) / 2, 1 / (degrees * scale), 1 / wide, constant
        self._law = [each[..., None].astype(np.float32) for each in law]

    def chi(self, totals: Array, times: Array) -> Array:
        """Squared contrasts, by aspect, age and time. `times` are columns of the totals."""
        count = self._count
        seen = totals.take(times - self._lags[:, None], axis=1)
        z = (self._filters @ seen[:count]).astype(np.float32)
        variance = np.maximum(self._averages @ seen[count:-1], _MIN_VARIANCE, dtype=np.float32)
        z[PLAIN_ASPECTS:] /= np.sqrt(variance, out=variance)
        if totals[-1].any():
            # The volatility is that just before a step: a later one would let the step mask itself.
            volatility = np.maximum(self._just_before @ seen[-1], 0, dtype=np.float32)
            z[self._of_mean > 0] /= np.sqrt(1 + volatility)
        # A square root takes out the skewness, as Fisher's does for a chi-square.
        z[:2] *= 2 / (1 + np.sqrt(np.maximum(1 + self._skew * z[:2], _MIN_ROOT_ARGUMENT)))
        return np.square(z, out=z)

    def terms(self, chi: Array) -> Array:
        """Each Bayes factor, times its prior odds and the rows for which its age stands."""
        power, narrow, wide, constant = self._law
        logs = power * np.log(1 + chi * narrow) + constant
        return np.exp(np.minimum(logs, _MAX_LOG, out=logs), out=logs) / (1 + chi * wide)

    def _observed_moments(self, totals: Array, n: int) -> tuple[Array, Array]:
        """The variance and the tails of the contrasts in the rows themselves, beyond chance.

        Tails are given as one over the degrees of freedom of Student's t with that kurtosis.
        """
        times = LAGS[-1] + 1 + spread_out(n, min(_SAMPLED_TIMES, n))
        chi = self.chi(totals, times).astype(float)
        error = np.minimum(n / self.ages, _SAMPLED_TIMES) ** -0.5
        variance = chi.mean(axis=2) + 1e-12
        kurtosis = (chi * chi).mean(axis=2) / variance**2
        excess = np.maximum(kurtosis - 3 - _KURTOSIS_ALLOWANCE * error, 0)
        # Student's t has an excess kurtosis of 6 / (df - 4).
        return np.maximum(variance - _VARIANCE_ALLOWANCE * error, 1), excess / (6 + 4 * excess)
