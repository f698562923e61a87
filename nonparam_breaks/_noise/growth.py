"""Series that grow, as output, prices and population do, and whose noise grows with them."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._noise.innovations import running_median, winsorised
from nonparam_breaks._types import Array

_MIN_ROWS = 20
_MAX_ROWS = 10_000
_PARTS = 8


def steadied(y: Array) -> Array:
    """log(y - c) if y climbs or falls gradually, with noise clearly proportional to y - c; else y.

    This is Box and Cox's choice, between the logarithm and no transform. The origin c is
    estimated, so the result does not depend on the units of y.
    """
    if len(y) < _MIN_ROWS:
        return y
    rows = slice(None, None, -(-len(y) // _MAX_ROWS))
    level = running_median(y, max(min(len(y) // _PARTS, 101), 5))[1:-1][rows]
    roots, span = np.sqrt(np.abs(np.diff(y, 2)))[rows], np.ptp(level)
    marks = level[np.linspace(0, len(level) - 1, _PARTS + 1).astype(int)]
    if (
        not roots.any()
        or np.abs(np.diff(marks)).max() >= 0.7 * span
        or span < 5 * roots.mean() ** 2
    ):
        return y
    origins = y.min() - span * np.geomspace(1e-3, 1, 16)
    scales = np.sqrt(level - origins[:, None])
    # The mean log-likelihood a row, for noise with tails heavy enough to hold a jump.
    gains = np.log(roots.mean() / (roots / scales).mean(axis=1)) - np.log(scales).mean(axis=1)
    return np.log(y - origins[gains.argmax()]) if gains.max() > max(1 / len(level), 0.005) else y


def steep_trend(values: Array) -> Array | float:
    """The nearest parabola, if the values rise or fall without pause; else 0.

    Cosines have no slope at the ends, so they leave such a trend kinks that pass for steps.
    """
    rows, lag = np.arange(len(values)), max(len(values) // 20, 2)
    if len(rows) < _MIN_ROWS or 0.1 < (values[lag:] > values[:-lag]).mean() < 0.9:
        return 0.0
    return np.polynomial.Polynomial.fit(rows, winsorised(values), 2)(rows)
