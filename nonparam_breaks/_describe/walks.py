"""Notice a random walk that has been cut into steps, by settings that do not allow for wander."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from nonparam_breaks._smoothing.fit import NOISE_FLOOR, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_FINELY_CUT = 30  # Rows a segment.
_MAX_ROWS = 50_000


def walk_correlation(
    x: Array, y: Array, residual: Array, edges: list[int], smoothing: Smoothing
) -> float | None:
    """The lag-1 autocorrelation within the segments between `edges`, if it is close to a walk's.

    A random walk of m rows shows about 1 - 6/m, so the bar rises with their length.
    """
    if len(y) < _FINELY_CUT * (len(edges) - 1) and len(edges) > 5:
        # Segments this short show no walk, but steps in independent noise leave no memory at all.
        whole = _autocorrelation([y - fit_moments(x, y, smoothing).centre])
        within = _autocorrelation(np.split(residual, edges[1:-1]))
        return whole if whole > 0.93 and within > 0.25 else None
    spans = [slice(start, min(stop, start + _MAX_ROWS)) for start, stop in pairwise(edges)]
    # A residual that is tiny beside y is only the smoother's bias.
    spans = [rows for rows in spans if residual[rows].std() > 0.02 * y[rows].std() + NOISE_FLOOR]
    if not spans or _autocorrelation([residual[rows] for rows in spans]) < 0.5:
        return None
    # Slow swings make the fitted curve noisy, which hides them: refit without them.
    steady = [y[rows] - uniform_filter1d(residual[rows], 7) for rows in spans]
    parts = [
        y[rows] - fit_moments(x[rows], part, smoothing).centre
        for rows, part in zip(spans, steady, strict=True)
    ]
    rho = _autocorrelation(parts)
    rows = np.mean([len(part) for part in parts])
    slack = 14 if len(parts) > 5 else 9  # Many breaks take more of a walk away.
    return rho if rho >= np.clip(1 - 25 / rows, min(1 - slack / rows, 0.87), 0.93) else None


def _autocorrelation(parts: list[Array]) -> float:
    scores = [ndtri((rankdata(part) - 0.5) / len(part)) for part in parts]
    scores = [z - z.mean() for z in scores]
    steps = sum(np.square(np.diff(z)).sum() for z in scores)
    return float(1 - steps / (2 * sum(np.square(z).sum() for z in scores) + 1e-12))
