"""Reasons not to trust an answer."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri
from scipy.stats import rankdata

from nonparam_breaks._search.records import Settings
from nonparam_breaks._smoothing.fit import NOISE_FLOOR, fit_moments
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._smoothing.ranks import quantile_cells
from nonparam_breaks._types import Array

_MIN_OVERLAP = 0.15
_FINELY_CUT = 30  # Rows a segment.
_MAX_ROWS = 50_000


class ReliabilityWarning(UserWarning):
    """The data cannot support the answer. The message says why, and what to do."""


def too_short(rows: int, settings: Settings) -> str:
    lower = ", or lower min_segment_length" if rows >= settings.fewest_rows else ""
    return (
        f"The series is too short to test: it has {rows} usable rows and needs at least "
        f"{settings.rows_needed}. No break is reported. Pass more rows{lower}."
    )


def random_walk(
    x: Array, y: Array, residual: Array, edges: list[int], smoothing: Smoothing
) -> list[str]:
    """Judge the lag-1 autocorrelation within segments, against a bar that rises with their length.

    A random walk of m rows shows about 1 - 6/m.
    """
    if len(y) < _FINELY_CUT * (len(edges) - 1) and len(edges) > 5:
        # Segments this short show no walk, but steps in independent noise leave no memory at all.
        whole = _autocorrelation([y - fit_moments(x, y, smoothing).centre])
        within = _autocorrelation(np.split(residual, edges[1:-1]))
        return [_walk_warning(whole)] if whole > 0.93 and within > 0.25 else []
    spans = [slice(start, min(stop, start + _MAX_ROWS)) for start, stop in pairwise(edges)]
    # A residual that is tiny beside y is only the smoother's bias.
    spans = [rows for rows in spans if residual[rows].std() > 0.02 * y[rows].std() + NOISE_FLOOR]
    if not spans or _autocorrelation([residual[rows] for rows in spans]) < 0.5:
        return []
    # Slow swings make the fitted curve noisy, which hides them: refit without them.
    steady = [y[rows] - uniform_filter1d(residual[rows], 7) for rows in spans]
    parts = [
        y[rows] - fit_moments(x[rows], part, smoothing).centre
        for rows, part in zip(spans, steady, strict=True)
    ]
    rho = _autocorrelation(parts)
    rows = np.mean([len(part) for part in parts])
    slack = 14 if len(parts) > 5 else 9  # Many breaks take more of a walk away.
    if rho < np.clip(1 - 25 / rows, min(1 - slack / rows, 0.87), 0.93):
        return []
    return [_walk_warning(rho)]


def _walk_warning(rho: float) -> str:
    return (
        f"The residuals are close to a random walk (lag-1 autocorrelation {rho:.2f}), which these "
        "settings take for a run of breaks, so the breaks and p-values are unreliable. "
        "Difference the series (y.diff(), or returns for prices), or use the default method "
        "and dependence, which allow for it."
    )


def poor_overlap(x: Array, names: list[str]) -> list[str]:
    """Name a covariate whose values before and after some time have little in common."""
    x = x[:: -(-len(x) // _MAX_ROWS)]
    for column, name in zip(x.T, names, strict=True):
        if (share := _least_overlap(column)) < _MIN_OVERLAP:
            return [
                f"There is too little overlap in {name!r} between earlier and later rows to "
                f"compare the periods ({share:.0%} of the usual information), so a break there "
                "can be missed or misplaced. Difference or detrend that covariate, or leave it "
                "out with covariates=."
            ]
    return []


def _autocorrelation(parts: list[Array]) -> float:
    scores = [ndtri((rankdata(part) - 0.5) / len(part)) for part in parts]
    scores = [z - z.mean() for z in scores]
    steps = sum(np.square(np.diff(z)).sum() for z in scores)
    return float(1 - steps / (2 * sum(np.square(z).sum() for z in scores) + 1e-12))


def _least_overlap(column: Array) -> float:
    """Information for comparing the sides at equal x, over that if x never moved."""
    n = len(column)
    cells, blocks = min(max(n // 8, 2), 32), min(n, 200)
    index = np.arange(n) * blocks // n * cells + quantile_cells(column, cells)
    running = np.bincount(index, minlength=blocks * cells).reshape(blocks, cells).cumsum(axis=0)
    before, total = running[blocks // 10 : -blocks // 10], running[-1]
    within = (before * (total - before) / np.maximum(total, 1)).sum(axis=1)
    rows = before.sum(axis=1)
    return float((within * n / (rows * (n - rows))).min())
