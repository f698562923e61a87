"""The path over time of one aspect of a stretch, in units of y."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._measure.pieces import Piece, pieces
from nonparam_breaks._stats.blocks import block_means, equal_edges, weighted_blocks
from nonparam_breaks._stats.robust import standard, without_outliers
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.axes import Axes
from nonparam_breaks._weigh.shapes import less_moving_mean, moving_rows
from nonparam_breaks._weigh.stretch import Movement

# Judgements.
_BLOCKS = 150  # Of a path: enough to place a knot within 1% of the rows.
_FEWEST_ROWS = 4  # In a block, for a slope or a size.
_WILD_BLOCKS = 2  # The longest run of outliers.
_LEVEL_ROWS, _SPREAD_ROWS = 21, 105  # In the moving means that give a local level and variance.
_RIDGE = 0.05  # Of a shape's variance. It keeps a local slope finite where x stands still.
_LEAST_SIZE = 0.03  # As a share of the mean size. It keeps the logarithm of a still block finite.


def straight_pieces(movement: Movement, residual: Array, axes: Axes) -> list[Piece]:
    """For a shape, a height is the root mean square one, and positive if it rises with x."""
    n, rows = len(residual), max(len(residual) // _BLOCKS, 1)
    values = residual if movement.moment == "mean" else _deviations(residual)
    if movement.shape:
        terms = standard(less_moving_mean(shape := standard(movement.shape.at(axes))))
        values = less_moving_mean(values) * _direction(shape, movement, axes)
        return pieces(*_slopes(values, terms, max(rows, _FEWEST_ROWS)))
    if movement.moment == "mean":
        return pieces(*_slopes(values, np.ones(n), rows))
    # The noise in a size grows with it, but that in its logarithm does not.
    sizes = block_means(values, edges := equal_edges(n, n // max(rows, _FEWEST_ROWS)))
    logs = np.log(sizes + _LEAST_SIZE * sizes.mean() + 1e-100)
    found = []
    for start, stop, first, last in pieces(logs, edges):
        level = values[start:stop].mean() / np.exp(np.linspace(first, last)).mean()
        found.append(Piece(start, stop, level * np.exp(first), level * np.exp(last)))
    return found


def less_moving_shape(residual: Array, shape: Array) -> Array:
    """What one curve misses of a changing shape would pass for a change of spread."""
    shape, width = less_moving_mean(standard(shape)), moving_rows(len(shape))
    cross, own = uniform_filter1d(shape * np.array([residual, shape]), width)
    return residual - shape * cross / (own + _RIDGE)


def _slopes(values: Array, terms: Array, rows: int) -> tuple[Array, Array]:
    """In blocks of about so many rows, and the edges of those."""
    sums, totals, edges = weighted_blocks(values * terms, terms * terms + 1e-9, rows)
    return without_outliers(sums / totals, _WILD_BLOCKS), edges


def _deviations(residual: Array) -> Array:
    """Sizes about the local level, scaled so that their mean is the standard deviation there."""
    sizes = np.abs(residual - uniform_filter1d(residual, _LEVEL_ROWS))
    local = np.sqrt(uniform_filter1d(sizes * sizes, _SPREAD_ROWS).clip(0))
    return sizes * local.mean() / (sizes.mean() + 1e-100) / np.sqrt(1 - 1 / _LEVEL_ROWS)


def _direction(shape: Array, movement: Movement, axes: Axes) -> float:
    """1 if the shape is higher at high x than at low or, failing that, at both ends; else -1."""
    assert movement.shape
    x = standard(1.0 * axes.cells[movement.shape.leading_column(axes)])
    slope, bend = shape @ x, shape @ standard(x * x)
    return float(np.sign(slope if abs(slope) > abs(bend) / 2 else bend))
