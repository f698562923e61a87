"""What a baseline's rows predict of later rows, one by one and in total."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.special import stdtr

from nonparam_breaks._forecast.mean_curve import REFITTED_ROWS, MeanCurve
from nonparam_breaks._forecast.noise import Noise
from nonparam_breaks._prepare.fitted_rows import FittedRows
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._stats.robust import FLOOR
from nonparam_breaks._types import Array, Dependence

# Judgements, which trade the detail in time against the cost. A step may be several rows.
_MAX_STEPS = 512  # From the baseline's end to the last row.
_MIN_PAST_STEPS = 16  # In the baseline. Where that is short, the later steps exceed their limit.
_CHECKPOINTS = 24  # At which the running total has an interval.
# Limits on Student's degrees of freedom. Both are judgements.
_MIN_DF = 2  # With fewer, the interval is too wide to say anything.
_MAX_DF = 30  # Real noise has heavier tails, and a less steady variance, than normal noise.


class Total(NamedTuple):
    """A mixture of Student's t for a sum of observed less expected: one part for each noise."""

    probabilities: Array
    centres: Array
    scales: Array
    freedom: float

    @property
    def pvalue(self) -> float:
        """Two-sided, for a sum of zero."""
        return min(2 * self._tail(0, 1), 2 * self._tail(0, -1), 1.0)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Equal-tailed, by Brent's method on the mixture's distribution function."""

        def end(sign: int) -> float:
            rounding = 1e-12 * np.abs(self.centres).max()
            reach = self.scales.max() / alpha + np.ptp(self.centres) + rounding
            ends = self.centres.min() - 2 * reach, self.centres.max() + 2 * reach
            return brentq(lambda v: self._tail(v, sign) - alpha / 2, *ends, xtol=1e-12 * reach)

        return end(1), end(-1)

    def _tail(self, value: float, sign: int) -> float:
        """The probability below the value or, with a `sign` of -1, above it."""
        z = sign * (value - self.centres) / self.scales
        return float(self.probabilities @ stdtr(self.freedom, z))


class Counterfactual(NamedTuple):
    """By row, observed less expected and its standard error; and the `totals` up to some `ends`."""

    differences: Array
    errors: Array
    ends: Array
    totals: list[Total]


def counterfactual(
    fitted: FittedRows, baseline: Array, later: Array, ahead: Array, dependence: Dependence
) -> Counterfactual:
    """The best linear unbiased prediction (Goldberger, 1962), averaged over the likely noises.

    It is in units of y. Each later row is so many rows `ahead` of the baseline's last, less one.
    """
    curve = MeanCurve(fitted, baseline, dependence)
    block = min(int(ahead[-1]) // _MAX_STEPS + 1, max(len(baseline) // _MIN_PAST_STEPS, 1))
    steps = ahead // block
    past_steps = min(len(baseline) // block, REFITTED_ROWS)
    all_errors, design = curve.past(baseline[-past_steps * block :], block)
    # The noise is modelled without its outliers. They come again, independently, at the same rate.
    errors = cap_gross_outliers(all_errors)
    outliers = all_errors - errors
    past = errors.reshape(-1, block).mean(axis=1)
    leverage = curve.leverage[: past_steps - 1] if len(errors) <= REFITTED_ROWS else 0.0
    noise = Noise(past, block, dependence, leverage)
    within_variance = max(errors.var() - past.var(), 0)
    past, design = noise.past(past), noise.past(design)

    residual, spread, curve_variance, regressors = curve.at(later, steps)
    residual += fitted.clipped_off(later) - spread * outliers.mean()
    horizon = len(regressors)
    checkpoints = np.unique(steps[np.linspace(0, len(steps) - 1, _CHECKPOINTS).astype(int)])
    upto = 1.0 * (np.arange(horizon) <= checkpoints[:, None])
    ends = np.bincount(steps).cumsum()[checkpoints]
    # By checkpoint: each step's weight in the total, and that of each lag in its variance.
    weights = upto * np.bincount(steps, spread)
    lagged = fftconvolve(weights, weights[:, ::-1], axes=1)[:, horizon - 1 :]
    lagged[:, 1:] *= 2
    # Rows vary about their step's mean, which cancels only as far as the step is whole and even.
    uneven = np.bincount(steps, spread**2) - np.bincount(steps, spread) ** 2 / block
    uneven = within_variance * upto @ np.maximum(uneven, 0)
    exposure = (spread**2).cumsum() + spread.cumsum() ** 2 / len(outliers)
    uneven += outliers.var() * exposure[ends - 1]

    parts, means, variances = [], [], []
    for each in noise.forecasts(horizon):
        mean = each.weights @ past
        means.append(mean)
        variances.append(each.autocovariance[0] - each.explained())
        lever = upto @ regressors - weights @ each.weights @ design
        variance = lagged @ each.autocovariance[:horizon] - each.explained(weights) + uneven
        variance = np.maximum(variance, 0) + ((lever @ curve.covariance) * lever).sum(axis=1)
        centre = residual.cumsum()[ends - 1] - weights @ mean
        parts.append([np.full(len(ends), each.probability), centre, np.sqrt(variance) + FLOOR])
    probabilities, centres, scales = np.transpose(parts, (1, 2, 0))
    chance = probabilities[0]
    mean = chance @ np.array(means)
    variance = np.maximum(chance @ (variances + np.square(means - mean)), 0) + within_variance
    freedom = np.clip(len(errors) - 2 - curve.leverage.sum(), _MIN_DF, _MAX_DF)
    return Counterfactual(
        differences=fitted.unit * (residual - spread * mean[steps]),
        errors=fitted.unit * np.sqrt(spread**2 * variance[steps] + curve_variance),
        ends=ends,
        totals=[
            Total(chance, fitted.unit * centre, fitted.unit * scale, freedom)
            for centre, scale in zip(centres, scales, strict=True)
        ],
    )
