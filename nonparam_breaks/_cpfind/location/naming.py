"""Weigh the evidence at a known split, and say which moment changed there."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._cpfind.location.cells import (
    bartlett_squares,
    side_sums,
    square_dispersion,
    surprise,
    welch_squares,
)
from nonparam_breaks._cpfind.scores import CELLS, ComparisonScores
from nonparam_breaks._smoothing.ranks import normal_scores
from nonparam_breaks._types import Array, Moment

_CHANGED = -np.log(0.005)
_RESOLUTIONS = 2 ** np.arange(5)
# Row r of the k-th matrix adds up the finest cells that make cell r of resolution k.
_MERGE = np.arange(CELLS)[:, None] == np.arange(CELLS) * _RESOLUTIONS[:, None, None] // CELLS


def name_moment(scores: ComparisonScores, residual: Array, split: int) -> Moment:
    """`residual` is from each side's own curve, or a change of mean would look like spread."""
    spread = normal_scores(residual, scores.cells[-1] // 2 if scores.cells else None)
    mean = _surprise(scores, split, "mean")
    variance = _surprise(scores._replace(z=spread), split, "variance")
    if min(mean, variance) > _CHANGED:
        return "both"
    return "mean" if mean >= variance else "variance"


def mean_leads(scores: ComparisonScores, split: int) -> bool:
    """Whether the scores differ more clearly in their mean than in their variance."""
    return _surprise(scores, split, "mean") >= _surprise(scores, split, "variance")


def _surprise(scores: ComparisonScores, split: int, moment: str) -> float:
    """-log of the harmonic mean p-value over axes and resolutions."""
    n, terms = len(scores.z), []
    side, dispersion = CELLS * (np.arange(n) >= split), square_dispersion(scores.z)
    for axis in scores.cells or [np.zeros(n, dtype=np.int16)]:
        left, right = np.einsum("isc,krc->sirk", side_sums(scores.z, axis + side), _MERGE)
        squares = (
            welch_squares(left, right)
            if moment == "mean"
            else bartlett_squares(left, right, dispersion)
        )
        shared = (left[0] > 0) & (right[0] > 0)
        statistic, df = (squares * shared).sum(axis=0), np.maximum(shared.sum(axis=0), 1)
        terms.append(surprise(np.maximum(statistic, df + 1), df))
    return float(np.logaddexp.reduce(np.ravel(terms)) - np.log(np.size(terms)))
