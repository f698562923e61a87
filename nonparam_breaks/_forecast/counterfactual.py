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
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.robust import FLOOR

_STEPS = 512  # From the baseline's end to the last row. A step may be several rows.
_FEWEST_PAST = 16  # Steps in the baseline. Where it is short, the later steps are more.
_CHECKPOINTS = 24  # At which the running total has an interval.
_MOST_FREEDOM = 30  # Real noise has heavier tails, and a less steady variance, than normal noise.


class Total(NamedTuple):
    """A mixture of Student's t for a sum of observed less expected: one part for each noise."""

    probabilities: Array
    centres: Array
    scales: Array
    freedom: float

    @property
    def pvalue(self) -> float:
        """Two-sided, for a sum of zero."""
        return min(2 * self._below(0, 1), 2 * self._below(0, -1), 1.0)

    def interval(self, alpha: float) -> tuple[float, float]:
        def end(sign: int) -> float:
            reach = self.scales.max() / alpha + np.ptp(self.centres)
            ends = self.centres.min() - 2 * reach, self.centres.max() + 2 * reach
            return brentq(lambda v: self._below(v, sign) - alpha / 2, *ends, xtol=1e-12 * reach)

        return end(1), end(-1)

    def _below(self, value: float, sign: int) -> float:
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
    """In units of y. Each later row is so many rows `ahead` of the baseline's last, less one."""
    curve = MeanCurve(fitted, baseline, dependence)
    block = min(int(ahead[-1]) // _STEPS + 1, max(len(baseline) // _FEWEST_PAST, 1))
    steps, count = ahead // block, min(len(baseline) // block, REFITTED_ROWS)
    errors, design = curve.past(baseline[-count * block :], block)
    past = errors.reshape(-1, block).mean(axis=1)
    leverage = curve.leverage[: count - 1] if len(errors) <= REFITTED_ROWS else 0.0
    noise, within = Noise(past, block, dependence, leverage), max(errors.var() - past.var(), 0)
    past, design = noise.past(past), noise.past(design)

    residual, spread, curve_variance, regressors = curve.at(later, steps)
    horizon, counts = len(regressors), np.bincount(steps)
    last = np.unique(steps[np.linspace(0, len(steps) - 1, _CHECKPOINTS).astype(int)])
    upto = 1.0 * (np.arange(horizon) <= last[:, None])
    weights, ends = upto * np.bincount(steps, spread), counts.cumsum()[last]
    lagged = fftconvolve(weights, weights[:, ::-1], axes=1)[:, horizon - 1 :]
    lagged[:, 1:] *= 2
    # Rows vary about their step's mean, which cancels only as far as the step is whole and even.
    uneven = np.bincount(steps, spread**2) - np.bincount(steps, spread) ** 2 / block
    uneven = within * upto @ np.maximum(uneven, 0)

    parts, means, variances = [], [], []
    for each in noise.forecasts(horizon):
        means.append(mean := each.weights @ past)
        variances.append(each.autocovariance[0] - each.explained())
        lever = upto @ regressors - weights @ each.weights @ design
        variance = lagged @ each.autocovariance[:horizon] - each.explained(weights) + uneven
        variance = np.maximum(variance, 0) + ((lever @ curve.covariance) * lever).sum(axis=1)
        centre = residual.cumsum()[ends - 1] - weights @ mean
        parts.append([np.full(len(ends), each.probability), centre, np.sqrt(variance) + FLOOR])
    probabilities, centres, scales = np.transpose(parts, (1, 2, 0))
    chance = probabilities[0]
    mean = chance @ np.array(means)
    variance = np.maximum(chance @ (variances + np.square(means - mean)), 0) + within
    freedom = np.clip(len(errors) - 2 - curve.leverage.sum(), 2, _MOST_FREEDOM)
    return Counterfactual(
        differences=fitted.unit * (residual - spread * mean[steps]),
        errors=fitted.unit * np.sqrt(spread**2 * variance[steps] + curve_variance),
        ends=ends,
        totals=[
            Total(chance, fitted.unit * centre, fitted.unit * scale, freedom)
            for centre, scale in zip(centres, scales, strict=True)
        ],
    )
