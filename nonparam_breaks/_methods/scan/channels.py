"""Turn residuals into a few series, in each of which one kind of break is a step.

Ranks are efficient for a weak change under any noise, but they forget size. So the level and
the spread each have a second channel, in their own units, for large changes alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._methods.scan.directions import Direction
from nonparam_breaks._methods.scan.kinds import JUMP, LEVEL, SPREAD, SPREAD_JUMP, Kind
from nonparam_breaks._noise.innovations import local_mean, usual_size, without_outliers
from nonparam_breaks._scores.residuals import Residuals
from nonparam_breaks._smoothing.ranks import quantile
from nonparam_breaks._types import Array

_MAX_VALUES = 1024  # A longer series is averaged in blocks,
_MAX_BLOCK = 64  # but of no more rows than this.
_SHAPE_BLOCK = 4
_SPREAD_BLOCK = 6
_LEAST_JUMP = 1.7  # In standard deviations of the noise nearby.
_LEAST_RATIO = 2.0


class Channel(NamedTuple):
    """A value for the rows between each pair of `edges`.

    `share` is the prior of its direction in x, and `least` the smallest step that counts.
    """

    kind: Kind
    values: Array
    edges: Array
    share: float = 1.0
    least: Array | float = 0.0
    shortest: int = 0

    @property
    def block(self) -> int:
        return round(self.edges[-1] / len(self.values))

    def places(self, rows: list[int]) -> Array:
        """The nearest inner edges."""
        places = np.rint(np.interp(rows, self.edges, np.arange(len(self.edges))))
        return np.unique(places.clip(1, len(self.values) - 1).astype(np.intp))


def level_channel(values: Array, block: int | None = None) -> Channel:
    edges = _edges(len(values), block or _block(len(values)))
    return Channel(LEVEL, _means(values, edges), edges)


def jump_channel(residuals: Residuals, wild_rows: int) -> Channel:
    """Where x is so rare that the curve leaves its usual range, the curve is poorly known.

    There the residuals are drawn, by as much as it may be off, towards those of nearby rows.
    """
    values, centre = residuals.values, residuals.centre
    doubt = np.abs(centre - centre.clip(quantile(centre, 0.03), quantile(centre, 0.97)))
    if doubt.any():
        rare, usual = np.flatnonzero(doubt), np.flatnonzero(doubt == 0)
        away, values = values[rare] - np.interp(rare, usual, values[usual]), values.copy()
        values[rare] -= away.clip(-doubt[rare], doubt[rare])
    tamed, wild_rows = without_outliers(values, wild_rows)
    _, values, edges, *_ = level_channel(tamed, 1)
    noise = usual_size(np.abs(np.diff(values, prepend=values[1]))) * np.sqrt(np.pi) / 2
    return Channel(JUMP, values, edges, least=_LEAST_JUMP * noise, shortest=wild_rows + 1)


def spread_channel(z: Array, skew: int) -> Channel:
    """The fourth root of a mean square is close to normal, with a steady variance."""
    edges = _edges(len(z), max(_block(len(z)), _SPREAD_BLOCK))
    return Channel(SPREAD, _means(squares(z, skew), edges) ** 0.25, edges)


def spread_jump_channel(residuals: Residuals) -> Channel:
    """The log size of the changes from row to row, less what a rescaled curve explains nearby.

    Where a relation collapses, the residuals from the common curve are large; the noise is not.
    """
    changes, curve = (np.diff(v, prepend=v[1]) / residuals.spread for v in residuals[:2])
    edges = _edges(len(changes), max(_block(len(changes)), _SPREAD_BLOCK))
    roots = _means(np.sqrt(np.abs(changes)), edges)
    if curve.any():
        cross, own = (uniform_filter1d(v * curve, 5 * _SPREAD_BLOCK) for v in (changes, curve))
        left = changes - curve * cross / (own + 1e-9 * own.mean())
        roots = np.minimum(roots, _means(np.sqrt(np.abs(left)), edges))
    values = without_outliers(2 * np.log(roots + 1e-50))[0]
    return Channel(SPREAD_JUMP, values, edges, least=np.log(_LEAST_RATIO))


def shape_channel(kind: Kind, scores: Array, direction: Direction, weights: Array) -> Channel:
    """Slopes on the direction, in blocks of equal information: alike however x moves."""
    n, shape = len(scores), direction.values
    information = np.append(0.0, (weights * shape * shape).cumsum())
    count = len(_edges(n, max(_block(n), _SHAPE_BLOCK))) - 1
    count = min(count, max(int(n / np.square(shape).max()), n // 16))  # One row must not fill two.
    starts = np.unique(information.searchsorted(np.arange(count) * information[-1] / count))
    edges = np.append(starts[starts < n], n)
    scores = scores - shape * ((weights * scores) @ shape / information[-1])
    sums = np.add.reduceat(weights * scores * shape, edges[:-1])
    return Channel(kind, sums / np.sqrt(np.diff(information[edges]) + 1e-9), edges, direction.prior)


def squares(z: Array, skew: int) -> Array:
    """Skewed noise says most of its scale on its short side, so the long side counts less."""
    return z * z * np.where(skew * z > 0, 0.15, 1.0) if skew else z * z


def local_scale(z: Array) -> Array:
    """The spread of the scores over time, as far as that varies by more than chance."""
    changes = np.square(np.diff(z, prepend=z[1]))  # A step in z hardly touches these.
    scale = np.log(local_mean(changes) / changes.mean()) / 2
    scale = np.exp(scale - scale.clip(-0.1, 0.1))
    return scale * (z / scale).std()


def _block(n: int) -> int:
    return min(-(-n // _MAX_VALUES), _MAX_BLOCK)


def _edges(n: int, block: int) -> Array:
    """A long series gets a count of blocks with small prime factors, for its transforms."""
    count = n // block
    count -= count % 2 ** (count.bit_length() - 7) if count > 1000 else 0
    return np.arange(count + 1) * n // count


def _means(values: Array, edges: Array) -> Array:
    if len(edges) > len(values):
        return values
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)
