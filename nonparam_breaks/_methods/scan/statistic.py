"""Scan every interval, split and resolution, and pool the evidence into one statistic."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from nonparam_breaks._methods.contrasts import cell_sums, compare, square_dispersion, surprise
from nonparam_breaks._methods.scan.intervals import block_count, seeded_intervals
from nonparam_breaks._methods.scores import CELLS, Scores
from nonparam_breaks._types import Array

_RESOLUTION_WEIGHTS = {1: 0.2, 2: 0.2, 4: 0.2, 8: 0.12, 16: 0.08}
_TAIL_WEIGHT = 0.05  # For the lowest eighth of x alone, and again for the highest.
_STRATIFIED_WEIGHT = 0.1  # For one shift common to all the eighths.
_STRATA = 8
_ROWS_PER_CELL = 16
_BLOCKS_PER_CELL = 4
_SCREEN = 0.1  # Comparisons with a larger p-value add nothing to the statistic.
_CRITICAL = np.append(np.inf, chdtri(np.arange(1, CELLS + 1), _SCREEN))
_EDGE = 0.3  # The short edge is the scores below this.
_EDGE_WEIGHT = 0.4
_CHUNK = 16_384  # Cells compared in one go: small enough to stay in the processor's cache.


class Scan(NamedTuple):
    """`statistic` is log Σ weight / p. Each column of `edges` is a start, split and stop
    that passed the screen, and `strength` is the logarithm of its own term."""

    statistic: float
    edges: Array
    strength: Array


def scan(scores: Scores, moment: str, min_length: int) -> Scan:
    parts = [(1.0, _scan_cells(scores, moment, min_length))]
    if scores.skew and moment != "mean":  # Skewed noise says most at its short edge.
        depth = np.maximum(_EDGE - scores.skew * scores.z, 0)
        parts.append((_EDGE_WEIGHT, _scan_cells(scores._replace(z=depth), "variance", min_length)))
    total = sum(weight for weight, _ in parts)
    edges = np.concatenate([terms[0] for _, terms in parts], axis=1)
    strength = np.concatenate([terms[1] + np.log(weight / total) for weight, terms in parts])
    if not len(strength):
        return Scan(-np.inf, edges, strength)
    top = strength.max()
    return Scan(float(top + np.log(np.exp(np.maximum(strength - top, -50)).sum())), edges, strength)


def _scan_cells(scores: Scores, moment: str, min_length: int) -> tuple[Array, Array]:
    """The edges and log(weight / p) of each comparison that passes the screen."""
    n = len(scores.z)
    blocks = block_count(n)
    boundaries = np.arange(blocks + 1) * n // blocks
    intervals = seeded_intervals(blocks)
    splits = boundaries[intervals.edges[1]]
    weight = intervals.weight * ((splits >= min_length) & (splits <= n - min_length))
    dispersion = square_dispersion(scores.z)

    total, hits = 0.0, []
    for prefix, share in _prefix_sums(scores, boundaries):
        cells = prefix.shape[1]
        shortest = cells * max(_ROWS_PER_CELL * blocks / n, _BLOCKS_PER_CELL)
        count = np.count_nonzero(intervals.length >= (shortest if cells > 1 else 0))
        for first in range(0, count, _CHUNK // cells):
            part = slice(first, min(first + _CHUNK // cells, count))
            start, split, stop = (prefix.take(edge[part], axis=2) for edge in intervals.edges)
            comparison = compare(split - start, stop - split, dispersion, moment)
            tests = [(share, *comparison.any_shape())]
            if cells == _STRATA:
                axes = len(scores.cells)
                tests.append((_STRATIFIED_WEIGHT / axes, *comparison.same_shift()))
                tests += [(_TAIL_WEIGHT / axes, *comparison.one_cell(end)) for end in (0, -1)]
            for test_share, statistics, df in tests:
                weights = weight[part] * test_share
                total += weights.sum() * len(statistics)
                which, kept = (statistics > _CRITICAL[df * (weights > 0)]).nonzero()
                hits.append((kept + first, statistics[which, kept], df[kept], weights[kept]))

    index, statistic, df, weights = (np.concatenate(column) for column in zip(*hits, strict=True))
    return boundaries[intervals.edges[:, index]], surprise(statistic, df) + np.log(weights / total)


def _prefix_sums(scores: Scores, boundaries: Array) -> Iterator[tuple[Array, float]]:
    """For each axis and resolution: running sums by cell and block, and their weight."""
    width = len(boundaries)
    block = np.arange(1, width).repeat(boundaries[1:] - boundaries[:-1])
    yield cell_sums(scores.z, block, width)[:, None].cumsum(axis=2), _RESOLUTION_WEIGHTS[1]
    for axis in scores.cells:
        sums = cell_sums(scores.z, block + axis.astype(np.intp) * width, CELLS * width)
        prefix = sums.reshape(3, CELLS, width).cumsum(axis=2)
        while (resolution := prefix.shape[1]) > 1:
            yield prefix, _RESOLUTION_WEIGHTS[resolution] / len(scores.cells)
            prefix = prefix[:, ::2] + prefix[:, 1::2]
