"""The shapes in x that a change of curve may take, and the choice of one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nonparam_breaks._methods.scan.intervals import all_intervals, contrasts
from nonparam_breaks._scores.ranks import CELLS
from nonparam_breaks._types import Array

_FEWEST_BLOCKS, _MAX_BLOCKS = 128, 2048
_ROWS_A_BLOCK = 8


def _dictionary() -> tuple[Array, Array]:
    """Shapes by cell, and their prior: lines, then bends, waves, and one end of x alone."""
    share = (np.arange(CELLS) + 0.5) / CELLS
    score = ndtri(share)
    waves = [wave(k * score) for k in (1.5, 2.25, 3, 4) for wave in (np.cos, np.sin)]
    ends = [cut for k in (1, 2, 3, 5) for cut in (share < k / CELLS, share > 1 - k / CELLS)]
    hinges = [np.maximum(score, 0), np.minimum(score, 0)]
    bumps = [np.exp(-(((share - middle) / 0.12) ** 2)) for middle in np.arange(2, 7) / 8]
    families = ([score], 0.35), ([score**2, *hinges], 0.2), (waves + bumps, 0.25), (ends, 0.2)
    shapes = np.array([shape for shapes, _ in families for shape in shapes], dtype=float)
    return shapes, np.array([prior / len(shapes) for shapes, prior in families for _ in shapes])


SHAPES, PRIOR = _dictionary()


class Direction(NamedTuple):
    """A shape's value at each row, with mean 0 and variance 1, and its prior probability."""

    values: Array
    prior: float


def strongest_directions(scores: list[Array], axes: list[Array]) -> list[Direction]:
    """For each series of scores, the shape in which it changes most, over all intervals.

    There is none if no axis varies.
    """
    n = len(scores[0])
    most = max(min(n // 32, _MAX_BLOCKS) // max(len(axes), 1), _FEWEST_BLOCKS)
    blocks = min(n // _ROWS_A_BLOCK, most)
    offsets = CELLS * (1 + np.arange(n) * blocks // n)
    edges = all_intervals(blocks, 4 if blocks < most else 2)
    length = np.minimum(edges[1] - edges[0], edges[2] - edges[1])
    best = [(-np.inf, offsets, SHAPES[0], 1.0)] * len(scores)
    for cells in axes:
        index = offsets + cells
        counts = _running_sums(index, None, blocks)
        shapes = SHAPES - (SHAPES @ counts[-1] / n)[:, None]
        norms = np.square(shapes) @ counts[-1] / n
        usable = norms > 1e-9
        if not usable.any():
            continue
        shapes = shapes[usable] / np.sqrt(norms[usable])[:, None]
        # Where x has few values several shapes are the same one, which has all their prior.
        alike = np.abs((shapes * counts[-1] / n) @ shapes.T) > 0.99
        prior = alike @ PRIOR[usable] / (PRIOR[usable].sum() * len(axes))
        information = (counts @ np.square(shapes).T)[edges]
        for k, z in enumerate(scores):
            sums = _running_sums(index, z, blocks)
            sums -= counts * (sums[-1] / np.maximum(counts[-1], 1))
            size, precision = contrasts((sums @ shapes.T)[edges], information)
            squares = size * size * precision
            evidence = (squares / 2 + np.log(length)[:, None]).max(axis=0) + np.log(prior)
            if evidence[j := evidence.argmax()] > best[k][0]:
                best[k] = evidence[j], cells, shapes[j], prior[j]
    return [
        Direction(shape[cells], float(prior)) for top, cells, shape, prior in best if top > -np.inf
    ]


def _running_sums(index: Array, values: Array | None, blocks: int) -> Array:
    return np.bincount(index, values, CELLS * (blocks + 1)).reshape(-1, CELLS).cumsum(axis=0)
