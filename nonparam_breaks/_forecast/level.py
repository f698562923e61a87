"""How far y stands above its curve over time: by breaks and by drift, and as a forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from nonparam_breaks._forecast.noise import Noise
from nonparam_breaks._prepare.cycles import year_at
from nonparam_breaks._prepare.fitted_rows import DAY, POSITION, FittedRows
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.blocks import block_means
from nonparam_breaks._weigh.noise import cosines
from nonparam_breaks._weigh.robust import FLOOR, winsorised

_BLOCKS = 100  # A row's drift comes from the other blocks of time, as if they were other folds.
_SHORTEST_BLOCK, _FEWEST_BLOCKS = 4, 8
_SHORTEST_SEGMENT = 3  # In blocks. A shorter one may be a holiday, and counts as drift.


class Level(NamedTuple):
    """In units of y. Each of the `values` holds from the position in `starts` to the next.

    The `forecast` is for each `block` of rows after the last, and holds on from its end.
    """

    starts: Array
    values: Array
    block: float
    forecast: Array

    def at(self, positions: Array) -> Array:
        return self.values[np.maximum(self.starts.searchsorted(positions, "right") - 1, 0)]

    def ahead(self, rows: Array) -> Array:
        """So many after the last."""
        return np.interp(rows / self.block - 0.5, np.arange(len(self.forecast)), self.forecast)


def level_of(fitted: FittedRows, rows: Array, breaks: Array) -> Level:
    """For a table of rows that was `fitted` whole. The `breaks` are positions."""
    n, prepared, positions = len(rows), fitted.prepared, rows[:, POSITION].astype(np.intp)
    count = min(_BLOCKS, n // _SHORTEST_BLOCK)
    if count < _FEWEST_BLOCKS:
        return Level(positions[:1], np.zeros(1), 1.0, np.zeros(1))
    edges, block = np.arange(count + 1) * n // count, n / count
    residual = prepared.series.y - prepared.curves.at(prepared.series.basis)[0]
    cuts = np.concatenate([[0], positions.searchsorted(breaks), [n]])
    lasting = np.diff(cuts) >= _SHORTEST_SEGMENT * block
    residual = np.concatenate([winsorised(each) for each in np.split(residual, cuts[1:-1])])
    cuts = cuts[1:-1][lasting[1:] & lasting[:-1]]
    steps = np.reshape([block_means(1.0 * (np.arange(n) >= c), edges) for c in cuts], (-1, count))
    values = block_means(residual, edges)

    sizes, drift, noise = _beside_steps(values, steps, round(block))
    smooth = forecast = np.zeros(count)
    if noise.posterior[0, 0] < 0.5 and np.ptp(drift) > FLOOR:
        smooth = _from_the_others(drift, noise.spectrum())
        forecast = forecast + sum(
            k.probability * k.weights @ noise.past(drift) for k in noise.forecasts(count)
        )

    starts, usual = np.union1d(edges[:-1], cuts), (sizes @ steps).mean()
    level = smooth[edges.searchsorted(starts, "right") - 1] + sizes @ (starts >= cuts[:, None])
    forecast = forecast + sizes.sum()
    if prepared.year.any():
        days = rows[:, DAY]
        level += year_at(prepared.year, days[np.minimum(starts + int(block / 2), n - 1)])
        forecast += year_at(
            prepared.year, days[-1] + np.ptp(days) * (np.arange(count) + 0.5) / count
        )
    in_units = (fitted.unit * (each - usual) for each in (level, forecast))
    return Level(positions[starts], next(in_units), (np.ptp(positions) + 1) / count, next(in_units))


def _beside_steps(values: Array, steps: Array, block: int) -> tuple[Array, Array, Noise]:
    """The sizes of the steps by generalised least squares, what they leave, and its noise."""

    def fitted(terms: Array) -> tuple[Array, Array, Noise]:
        sizes = np.linalg.lstsq(terms[:-1].T, terms[-1], rcond=None)[0]
        drift = values - sizes @ steps
        return sizes, drift - drift.mean(), Noise(drift, block, "auto", lines=False)

    terms = cosines(np.vstack([steps, values]))
    return fitted(terms / np.sqrt(fitted(terms)[2].spectrum() + FLOOR**2))


def _from_the_others(values: Array, spectrum: Array) -> Array:
    """Each value's conditional mean given the rest, whose cosines have these variances."""
    precision = 1 / np.append(spectrum[0], spectrum)
    own = precision @ np.square(dct(np.eye(len(values)), norm="ortho", axis=0))
    return values - idct(precision * dct(values, norm="ortho"), norm="ortho") / own
