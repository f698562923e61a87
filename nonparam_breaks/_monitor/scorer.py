"""Turn rows into a few series, in each of which one aspect of a change is a step.

These are the scan's aspects, but each row is scored by fixed curves and by earlier rows alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Dependence, Moment
from nonparam_breaks._weigh.curves import Curves
from nonparam_breaks._weigh.forms import normal_score
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.robust import FLOOR, memory, score_map, tied_share, typical
from nonparam_breaks._weigh.scores import autoregression, blur, sizes_of
from nonparam_breaks._weigh.splines import Basis, Smoother

_MEDIAN_ROWS = 7
_BACK = np.arange(_MEDIAN_ROWS)
_LIMIT = 3.0  # In standard deviations about the median of the last rows.
_LARGEST_SHOCK = 4.0
# For the level, shocks, sizes and roots, lest one row after a constant history be a change.
_LEAST_UNITS = np.array([1e-3, 1, 0.6, 0.3])
_PERSISTENT = 0.6
_SMOOTH, _SMOOTH_ROWS = 0.05, 20
_RECENT = 0.9 ** np.arange(20) / (0.9 ** np.arange(20)).sum()
_LINES, _BENT = 24, 3  # The covariates along which a curve may tilt, and those where it may bend.
_DEGREE_ODDS = np.array([0.6, 0.25, 0.15])
_ODDS = {"level": 0.6, "spread": 0.1, "shape": 0.25, "scale": 0.08, "shape of spread": 0.02}


class Aspect(NamedTuple):
    """The moment that one series watches, and the prior odds of a step in it."""

    moment: Moment
    odds: float


class Scored(NamedTuple):
    """By aspect and row, `values` and their `variances` given x.

    `shared` is the covariance of the curve's error at each row with that at the row before, and
    `volatility` the share by which the next rows' variance is expected to exceed the usual one.
    `residual` is y less its centre, and `shapes` has each aspect's function of x.
    """

    values: Array
    variances: Array
    shared: Array
    volatility: Array
    residual: Array
    spread: Array
    shapes: Array


class Scorer:
    """Learned from rows with no change, and their `curves`.

    Cycles were fitted before, and `leverage` is their number of phases over that of their rows.
    A row's scores depend on at most `context` earlier rows.
    """

    def __init__(
        self, basis: Basis, y: Array, curves: Curves, dependence: Dependence, leverage: float
    ) -> None:
        self._basis, self._cycles, ties = basis, leverage, tied_share(y)
        design, (centre, spread) = basis.dense(), curves.at(basis)
        self._covariance = _covariance(basis, design / spread[:, None], y / spread)
        residual, independent = y - centre, dependence == "none"
        # Wander need not grow with the spread at x, so only its shocks are divided by that.
        self._persistent = not independent and memory(residual, ties) >= _PERSISTENT
        level = residual if self._persistent else residual / spread
        self._limit = _LIMIT * (typical(level - _past_median(level), ties) + ties * level.std())
        self._middle = (tamed := self._tamed(level)).mean()
        self._whitening = np.ones(1) if independent else _whitening(tamed)
        own = self._leverage(design, spread)[0]
        # The level of a new row varies by this share more than that of one that was fitted.
        self._excess = 2 * own.mean() / max(1 - own.mean(), 0.3)
        errors = self._errors(level, tamed, spread, -own)
        self._shock_map = _extended(errors, blur(ties, 0) * typical(errors, ties))
        shocks = self._shocks(errors)
        self._clustering = 0.0 if independent else _clustering(shocks)
        self.context = _MEDIAN_ROWS + len(self._whitening) + len(_RECENT) * bool(self._clustering)

        plain = _plain(tamed, shocks)
        self._units = np.maximum(plain.std(axis=1), _LEAST_UNITS)[:, None]
        offsets = np.array([*map(GivenX(basis).terms, plain)])
        offsets[0] *= not self._persistent
        terms, self.aspects = _aspects(basis, design, curves)
        self.of_mean = np.array([aspect.moment == "mean" for aspect in self.aspects], int)
        self._source = np.append([0, 2], np.where(self.of_mean[2:], 1, 3))
        self._splines = np.vstack([curves.centre, curves.log_spread, offsets, terms])
        constants = [curves.level, 0, *plain.mean(axis=1), 1, 1, *[0] * (len(terms) - 2)]
        self._constants = np.array(constants)[:, None]

    def __call__(self, x: Array, y: Array, fitted: Array) -> Scored:
        """Of consecutive rows. `fitted` is 1 for those that it learned from, and else 0."""
        design = self._basis.over(x).dense()
        splines = self._splines @ design.T + self._constants
        residual, spread, offsets, shapes = (
            y - splines[0],
            np.exp(splines[1]),
            splines[2:6],
            splines[6:],
        )
        own, shared = self._leverage(design, spread)
        level = residual if self._persistent else residual / spread
        tamed = self._tamed(level)
        shocks = self._shocks(self._errors(level, tamed, spread, own * (1 - 2 * fitted)))
        plain = (_plain(tamed, shocks) - offsets) / self._units
        values, variances = shapes * plain[self._source], shapes * shapes
        if not self._persistent:
            variances[0] += (1 - fitted) * self._excess
        volatility = self._clustering * _lately(shocks) if self._clustering else 0 * shocks
        return Scored(values, variances, shared, volatility, residual, spread, shapes)

    def _leverage(self, design: Array, spread: Array) -> tuple[Array, Array]:
        """The variance of the curve's error over that of the noise, and its covariance."""
        scaled = design / spread[:, None]
        product, shared = scaled @ self._covariance, np.zeros(len(design))
        np.einsum("ij,ij->i", product[1:], scaled[:-1], out=shared[1:])
        return np.einsum("ij,ij->i", product, scaled) + self._cycles, shared

    def _tamed(self, level: Array) -> Array:
        """Hampel's filter on past rows: it pulls in up to three wild ones, and lets a step pass."""
        middle = _past_median(level)
        return np.minimum(np.maximum(level, middle - self._limit), middle + self._limit)

    def _errors(self, level: Array, tamed: Array, spread: Array, leverage: Array) -> Array:
        """What the past does not predict, over its own standard error."""
        errors = level - self._middle
        if lags := len(self._whitening) - 1:
            past = np.concatenate([tamed[:1].repeat(lags), tamed[:-1]]) - self._middle
            errors += np.convolve(past, self._whitening[1:], "valid")
        errors /= np.sqrt(np.maximum(1 + leverage, 0.3))
        return errors / spread if self._persistent else errors

    def _shocks(self, errors: Array) -> Array:
        shocks = np.interp(errors, *self._shock_map)
        return np.minimum(np.maximum(shocks, -_LARGEST_SHOCK), _LARGEST_SHOCK)


def _plain(level: Array, shocks: Array) -> Array:
    """The sizes are skewed, which only a plain sum can allow for. Slopes take roots instead."""
    return np.array([level, shocks, sizes_of(shocks), np.sqrt(np.abs(shocks))])


def _covariance(basis: Basis, design: Array, values: Array) -> Array:
    """Of the coefficients, in units of the noise variance, less that of the curve's own mean."""
    if not design.shape[1]:
        return np.zeros((0, 0))
    (smoother := Smoother(basis)).solve(design, values)
    with_mean = smoother.covariance @ (mean := design.mean(axis=0))
    return smoother.covariance - np.outer(with_mean, with_mean) / (mean @ with_mean)


def _extended(values: Array, width: float) -> tuple[Array, Array]:
    """The map to normal scores, carried on as a straight line beyond the values."""
    points, scores = score_map(values, width)
    slope = (np.ptp(scores) + 1e-3) / (np.ptp(points) + 100 * FLOOR)
    far = 1e6 / slope
    return (
        np.concatenate([[points[0] - far], points, [points[-1] + far]]),
        np.concatenate([[scores[0] - 1e6], scores, [scores[-1] + 1e6]]),
    )


def _past_median(values: Array) -> Array:
    """Of each value and those just before it."""
    windows = values.take(np.arange(len(values))[:, None] - _BACK, mode="clip")
    windows.sort()
    return windows[:, _MEDIAN_ROWS // 2]


def _lately(shocks: Array) -> Array:
    """The weighted mean square of each shock and those just before it, less 1."""
    return np.convolve(shocks * shocks - 1, _RECENT)[: len(shocks)]


def _clustering(shocks: Array) -> float:
    """How far that forecasts the next square, as in a GARCH model, less what chance would give."""
    past, squares = _lately(shocks)[:-1], shocks[1:] ** 2 - 1
    cross, own = past @ squares, past @ past + 1e-9
    return float(np.clip(1.5 * (cross - squares.std() * np.sqrt(own)) / own, 0, 1))


def _whitening(values: Array) -> Array:
    """Where it leaves little, what it misses of a trend is taken out by a moving mean as well."""
    whitening = autoregression(values)
    if np.convolve(values, whitening, "valid").var() < _SMOOTH * values.var():
        return np.convolve(whitening, np.append(1, np.full(_SMOOTH_ROWS, -1 / _SMOOTH_ROWS)))
    return whitening


def _aspects(basis: Basis, design: Array, curves: Curves) -> tuple[Array, list[Aspect]]:
    """Coefficients of each aspect's shape: polynomials in the normal score of one covariate."""
    shares, size = design.mean(axis=0), design.shape[1]
    effects = [basis.column(j, curves.centre).std() for j in range(basis.hats.shape[1])]
    leading = np.argsort(np.negative(effects), kind="stable")[:_LINES]
    terms = [np.zeros(size)] * 2
    aspects = [Aspect("mean", _ODDS["level"]), Aspect("variance", _ODDS["spread"])]
    if len(leading) > 1:
        centre = design @ curves.centre
        own = curves.centre - centre.mean() / len(effects)
        terms.append(own / (centre.std() + 1e-9))
        aspects.append(Aspect("mean", _ODDS["scale"]))
    for rank, j in enumerate(leading):
        share = shares[hats := slice(*basis.starts[j : j + 2])]
        scores = normal_score(share)
        powers = np.vander(scores, min(4 if rank < _BENT else 2, len(share)), increasing=True)
        triangle = np.linalg.qr(powers * np.sqrt(share + 1e-6)[:, None], "r")
        for degree, shape in enumerate((powers @ np.linalg.pinv(triangle, 1e-3)).T[1:]):
            own = np.zeros(size)
            own[hats] = shape
            odds = _DEGREE_ODDS[degree] / len(leading)
            terms.append(own)
            aspects.append(Aspect("mean", odds * _ODDS["shape"]))
            if not degree and rank < _BENT:
                terms.append(own)
                aspects.append(Aspect("variance", odds * _ODDS["shape of spread"]))
    return np.array(terms), aspects
