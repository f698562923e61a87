"""The centre and the spread of y given x in one stretch: robust, and not scattered by wander."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.robust import log_sizes, median, memory, spread_out, tied_share, typical
from nonparam_breaks._weigh.splines import Basis, Smoother

_STUDENT = 2.0  # A residual of this many robust standard deviations has half the weight.
_FARTHEST_LOG_SPREAD = 12.0  # A factor of 160,000 from the usual spread: no real noise is so far.
_RUN, _RUNS = 16, 128  # A long stretch is fitted on so many runs of rows, for each covariate.


class Curves(NamedTuple):
    """Coefficients of the centre, of the log spread, and of the centre if the noise were white.

    The spread is relative: its geometric mean is 1.
    """

    centre: Array
    log_spread: Array
    naive_centre: Array
    level: float

    def at(self, basis: Basis) -> tuple[Array, Array]:
        """The centre and the spread at each row."""
        return self.level + basis.sum(self.centre), bounded_exp(basis.sum(self.log_spread))


def bounded_exp(log_spread: Array) -> Array:
    """A spline of few rows may run off to any height where it has none."""
    return np.exp(log_spread.clip(-_FARTHEST_LOG_SPREAD, _FARTHEST_LOG_SPREAD))


def fit_curves(basis: Basis, y: Array) -> Curves:
    """Three passes of reweighted least squares for Student's t.

    The second gives the spread. The last allows for it, and for memory, as Cochrane and Orcutt do.
    """
    middle, none = median(y), np.zeros(len(basis.bends))
    if not len(none) or len(y) < 4:
        return Curves(none, none, none, middle)
    rows = _sample(basis)
    basis, y, ties = basis.at(rows), y[rows] - middle, tied_share(y)
    design, smoother = basis.matrix(), Smoother(basis)

    def refitted(residual: Array, level: Array | float, spread: Array, rho: float) -> Array:
        shocks = _less_lag(residual / spread, rho)
        root = (1 + np.square(shocks / (_STUDENT * typical(shocks, ties)))) ** -0.5
        weighted = basis.matrix(root / spread)
        if rho:
            before = np.maximum(np.arange(len(y)) - 1, 0)
            weighted = weighted - basis.at(before).matrix(rho * root / spread[before])
        return smoother.solve(weighted, root * _less_lag((y - level) / spread, rho))

    even = np.ones(len(y))
    residual = y - design @ refitted(y, 0.0, even, 0.0)
    naive = refitted(residual, 0.0, even, 0.0)
    residual = y - design @ naive
    logs = _log_spread(basis, design, _less_lag(residual, memory(residual, ties)), ties)
    spread = bounded_exp(design @ logs)
    level, rho = spread * _moving_level(residual / spread, ties), memory(residual / spread, ties)
    return Curves(refitted(residual, level, spread, rho), logs, naive, middle)


def _moving_level(residual: Array, ties: float) -> Array:
    """A moving mean, as far as it moves by more than chance. A curve should not absorb it."""
    limit, width = 3 * typical(residual, ties), max(len(residual) // 8, 8) | 1
    tamed = residual.clip(-limit, limit)
    level = uniform_filter1d(tamed := tamed - tamed.mean(), width)
    return level * max(1 - 3 * (tamed @ tamed) / width / (level @ level + 1e-100), 0)


def _log_spread(basis: Basis, design: Any, shocks: Array, ties: float) -> Array:
    """A spline in the log size of the shocks, shrunk as James and Stein's estimate is."""
    logs, smoother = log_sizes(shocks, ties), Smoother(basis)
    fitted = design @ (terms := smoother.solve(design, logs))
    return terms * max(
        1 - 2 * smoother.freedom * (logs @ logs) / len(logs) / (fitted @ fitted + 1e-100), 0
    )


def _sample(basis: Basis) -> Array | slice:
    """The runs include those with the least and the greatest value of each covariate."""
    n, columns = basis.hats.shape[:2]
    if n <= 1.5 * _RUN * (runs := _RUNS * columns + n // 1024):
        return slice(None)
    places = basis.places()
    rows = np.concatenate([spread_out(n, runs), places.argmin(axis=0), places.argmax(axis=0)])
    starts = np.unique(rows // _RUN) * _RUN
    return np.minimum((starts[:, None] + np.arange(_RUN)).ravel(), n - 1)


def _less_lag(values: Array, rho: float) -> Array:
    return np.append(values[0] * (1 - rho), values[1:] - rho * values[:-1]) if rho else values
