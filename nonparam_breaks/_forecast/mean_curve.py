"""The mean of y given x and the time of year, with its error, allowing for the noise.

A total needs the mean, so the model's robust centre is refitted by feasible generalised least
squares, with a ridge towards that centre and a penalty on bends.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import dct

from nonparam_breaks._forecast.noise import Noise
from nonparam_breaks._prepare.cycles import waves
from nonparam_breaks._prepare.fitted_rows import DAY, FittedRows, clock_of
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.penalised import PenalisedFit, equations_of
from nonparam_breaks._weigh.robust import FLOOR

# Judgements, which bound the cost.
REFITTED_ROWS = 8192  # The latest. Where earlier rows alone have an x, the centre stands.
_MAX_PHASES = 200  # A cycle with more is not refitted: their errors average out.
_GLS_PASSES = 2  # Of estimating the noise, and then the curve.
_CHUNK_ROWS = 16_384  # Whose regressors are held at once.
# Judgements about the model.
_MIN_SPREAD = 0.3  # Of the usual one. A robust spread misses the rare errors where y is steady.
_CENTRE_ERROR = 3.0  # The prior sd of the mean about the centre, in sd of the noise: a weak prior.


class MeanCurve:
    """Of a table of `rows`, in the units in which they were `fitted`.

    `covariance` is that of the coefficients. `leverage` is that of each cosine of the latest rows,
    to which they were fitted.
    """

    def __init__(self, fitted: FittedRows, rows: Array, dependence: Dependence) -> None:
        self._fitted = fitted
        prepared = fitted.prepared
        self._cycles = [c for c in prepared.derived.cycles if len(c.levels) <= _MAX_PHASES]
        self._usual_spread = np.sqrt(np.square(prepared.curves.at(prepared.series.basis)[1]).mean())
        self._slopes = _outer_slopes(fitted, rows[-REFITTED_ROWS:])
        design, residual, spread = self._at(rows[-REFITTED_ROWS:])
        design = design / spread[:, None]
        errors = values = cap_gross_outliers(residual / spread)
        self.leverage = np.zeros(len(values) - 1)
        size = len(prepared.series.basis.bends)
        terms = dct(design, norm="ortho", axis=0)
        for _ in range(_GLS_PASSES):
            noise = Noise(errors, 1, dependence, self.leverage)
            spectrum = noise.spectrum()
            deviations = np.sqrt(np.append(spectrum[0], spectrum) + FLOOR**2)
            table = np.column_stack([terms, dct(values, norm="ortho")]) / deviations[:, None]
            # A trend that the forecast may carry on must not be taken for the work of x.
            probably_trends = noise.posterior[1].sum() > 0.5
            line = dct(np.linspace(-1, 1, len(values)), norm="ortho") / deviations
            line *= probably_trends / np.linalg.norm(line)
            table -= np.outer(line, line @ table)
            whitened, target = table[:, :-1], table[:, -1]
            penalty = np.eye(whitened.shape[1]) / (_CENTRE_ERROR * values.std() + FLOOR) ** 2
            penalty[:size, :size] /= max(self._usual_spread, 1) ** 2
            pull = np.zeros(len(penalty))
            if size:
                rough = self._roughness(whitened[:, :size], target)
                penalty[:size, :size] += rough
                pull[:size] = rough @ prepared.curves.centre
            self.covariance = np.linalg.inv(whitened.T @ whitened + penalty)
            self._coefficients = self.covariance @ (whitened.T @ target - pull)
            self.leverage = ((whitened @ self.covariance) * whitened).sum(axis=1)[1:]
            errors = values - design @ self._coefficients

    def at(self, rows: Array, groups: Array) -> tuple[Array, Array, Array, Array]:
        """By row, y less its mean, its spread, and the variance of the mean's error.

        And the sums of the regressors over each group, which is numbered from 0 in order.
        """
        found = []
        sums = np.zeros((groups[-1] + 1, len(self.covariance)))
        for first in range(0, len(rows), _CHUNK_ROWS):
            own = slice(first, first + _CHUNK_ROWS)
            design, residual, spread = self._at(rows[own])
            variance = ((design @ self.covariance) * design).sum(axis=1)
            found.append([residual - design @ self._coefficients, spread, variance])
            present, starts = np.unique(groups[own], return_index=True)
            sums[present] += np.add.reduceat(design, starts)
        residual, spread, variance = np.concatenate(found, axis=1)
        return residual, spread, variance, sums

    def past(self, rows: Array, block: int) -> tuple[Array, Array]:
        """The rows' errors over their spread; and the regressors, scaled alike, by whole block."""
        errors, means = [], []
        step = block * (_CHUNK_ROWS // block + 1)
        for first in range(0, len(rows), step):
            design, residual, spread = self._at(rows[first : first + step])
            errors.append((residual - design @ self._coefficients) / spread)
            scaled = design / spread[:, None]
            means.append(scaled.reshape(-1, block, design.shape[1]).mean(axis=1))
        return cap_gross_outliers(np.concatenate(errors)), np.concatenate(means)

    def _at(self, rows: Array) -> tuple[Array, Array, Array]:
        """The regressors, y less its robust centre, and its spread.

        Beyond the x that was seen, each term goes on in a straight line.
        """
        prepared = self._fitted.prepared
        series = self._fitted.over(rows)
        clock = clock_of(rows)
        hats = series.basis.dense() + _excess(self._fitted, rows) @ self._slopes
        columns = [hats, np.ones(len(rows))]
        columns += [c.phase(clock)[:, None] == np.arange(len(c.levels)) for c in self._cycles]
        if prepared.year.any():
            columns += [*waves(rows[:, DAY])[prepared.year.any(axis=1)].reshape(-1, len(rows))]
        residual = series.y - prepared.curves.level - hats @ prepared.curves.centre
        spread = np.hypot(prepared.curves.at(series.basis)[1], _MIN_SPREAD * self._usual_spread)
        return np.column_stack(columns), residual, spread

    def _roughness(self, whitened: Array, target: Array) -> Array:
        """The penalty on the bends of the whole curve, as its marginal likelihood asks."""
        prepared = self._fitted.prepared
        fit = PenalisedFit(prepared.series.basis)
        fit.solve(equations_of(whitened, target + whitened @ prepared.curves.centre))
        return fit.penalty


def _excess(fitted: FittedRows, rows: Array) -> Array:
    """How far each number lies below its lowest knot, and above its highest."""
    x = fitted.covariates(rows)
    knots = fitted.prepared.series.basis.knots
    ends = [(x[:, j] - at[0], x[:, j] - at[-1]) for j, at in knots.items()]
    excess = [[np.minimum(low, 0), np.maximum(high, 0)] for low, high in ends]
    return np.reshape(excess, (-1, len(rows))).T


def _outer_slopes(fitted: FittedRows, rows: Array) -> Array:
    """The matrix that takes the coefficients to each term's slope in its lower and upper half."""
    basis = fitted.over(rows).basis
    x = fitted.covariates(rows)
    hats = basis.dense()
    slopes = np.zeros((len(basis.knots), 2, len(basis.bends)))
    for k, j in enumerate(basis.knots):
        middle = np.median(x[:, j])
        own = slice(*basis.starts[k : k + 2])
        for side, half in enumerate([x[:, j] <= middle, x[:, j] >= middle]):
            centred = x[half, j] - x[half, j].mean()
            slopes[k, side, own] = centred @ hats[half, own] / (centred @ centred + FLOOR)
        slopes[k] *= not fitted.is_category(j)
    return slopes.reshape(2 * len(slopes), len(basis.bends))
