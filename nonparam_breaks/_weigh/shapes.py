"""The shapes in x that a change of curve may take, and the choice of one."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.splines import Basis

_WAVES = np.array([[1.5], [2.25], [3], [4]])
_ENDS = np.array([[0.5], [1.1], [1.6]])
# A line; a bend; a hinge or a step at either end; and waves.
LINE_PRIOR = 0.4
_PRIOR = np.repeat([LINE_PRIOR, 0.1, 0.05, 0.2 / 6, 0.2 / 8], [1, 1, 2, 6, 8])


class Shape(NamedTuple):
    """A spline in one `column` of the axes, with its coefficients and its prior probability."""

    column: int
    terms: Array
    prior: float

    def at(self, axes: Basis) -> Array:
        """Its value at each row of the stretch that chose it, with mean 0 and variance 1."""
        values = axes.column(self.column, self.terms)
        return values / (values.std() + 1e-9)


def less_moving_mean(values: Array) -> Array:
    """So that a shape takes up no change of level."""
    return values - uniform_filter1d(values, moving_rows(len(values)))


def moving_rows(n: int) -> int:
    return max(n // 8, 40) | 1


def knot_scores(share: Array) -> Array:
    """The normal score of x at each knot, from the knots' shares of the rows."""
    return ndtri((share.cumsum() - share / 2).clip(0.01, 0.99))


def _dictionary(u: Array) -> Array:
    """Of the normal score of x. With each shape it holds its mirror image."""
    ends = np.tanh(4 * (np.array([u, -u])[:, None] - _ENDS)).reshape(-1, len(u))
    return np.vstack(
        [u, u * u, np.maximum(u, 0), np.minimum(u, 0), ends, np.cos(_WAVES * u), np.sin(_WAVES * u)]
    )


def likeliest_shapes(scores: list[Array], axes: Basis) -> list[Shape]:
    """For each series of scores, the shape in which it changes most, if any axis varies."""
    (n, count), size = axes.hats.shape[:2], len(axes.bends)
    blocks = min(n // 4, max(48, min(n // 128, 1024) // count))
    offsets = (1 + np.arange(n) * blocks // n) * size
    index = (axes.hats + offsets[:, None, None]).ravel()

    def running(values: Array) -> Array:
        return (
            np.bincount(index, values.ravel(), (blocks + 1) * size).reshape(-1, size).cumsum(axis=0)
        )

    mass = running(axes.heights)
    sums = np.array([running(axes.heights * z[:, None, None]) for z in scores])
    sums -= mass * (sums[:, -1:] / np.maximum(mass[-1], 1e-9))
    edges, weight = _intervals(blocks)
    best = [(-np.inf, 0, np.zeros(size), 0.0)] * len(scores)
    for j in range(count):
        hats = slice(*axes.starts[j : j + 2])
        share = mass[-1, hats] / n
        shapes = _dictionary(knot_scores(share))
        shapes -= (shapes @ share)[:, None]
        norms = shapes**2 @ share
        if not (usable := norms > 1e-4).any():
            continue
        shapes = shapes[usable] / np.sqrt(norms[usable])[:, None]
        # Where x has few values several shapes are the same one, which has their prior.
        prior = (np.abs((shapes * share) @ shapes.T) > 0.99) @ _PRIOR[usable]
        prior = np.minimum(prior, LINE_PRIOR) / count
        left, right = np.diff((mass[:, hats] @ (shapes**2).T)[edges], axis=0) + 1e-3
        for k, totals in enumerate(sums[:, :, hats] @ shapes.T):
            before, after = np.diff(totals[edges], axis=0)
            chi = (after * left - before * right) ** 2 / (left * right * (left + right))
            evidence = (chi / 2 + weight).max(axis=0) + np.log(prior)
            if evidence[i := evidence.argmax()] > best[k][0] + 1e-9:
                terms = np.zeros(size)
                terms[hats] = shapes[i]
                best[k] = evidence[i], j, terms, prior[i]
    return [Shape(j, terms, float(prior)) for _, j, terms, prior in best if prior]


@lru_cache(maxsize=16)
def _intervals(n: int) -> tuple[Array, Array]:
    """Seeded intervals (Kovács et al., 2023): a start, split and stop a column, and log weights."""
    layers = []
    for half in (2**k for k in range(1, int(np.log2(n)) + 2)):
        splits = np.arange(0, n, min(max(half // 4, 1), max(n // 32, 1)))[1:]
        layers.append([np.maximum(splits - half, 0), splits, np.minimum(splits + half, n)])
    edges = np.concatenate(layers, axis=1)
    return edges, np.log(np.diff(edges, axis=0).min(axis=0))[:, None]
