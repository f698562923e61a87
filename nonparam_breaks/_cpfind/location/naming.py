"""Weigh the evidence at a known split, and say which moment changed there."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._cpfind.location.cells import (
    bartlett_squares,
    chi2_minus_log_pvalue,
    side_sums,
    square_dispersion,
    welch_squares,
)
from nonparam_breaks._cpfind.scores import CELLS, ComparisonScores
from nonparam_breaks._smoothing.ranks import grouped_normal_scores
from nonparam_breaks._types import Array, Moment

# Both moments are named if both p-values are below this. A judgement: the split was chosen from
# these rows, so the usual 0.05 would be too lax.
_BOTH_LEVEL = 0.005
_RESOLUTIONS = 2 ** np.arange(CELLS.bit_length())  # 1, 2, 4 and so on, up to all the cells.
# Row r of the k-th matrix adds up the finest cells that make cell r of resolution k.
_MERGE = np.arange(CELLS)[:, None] == np.arange(CELLS) * _RESOLUTIONS[:, None, None] // CELLS


def name_moment(scores: ComparisonScores, residual: Array, split: int) -> Moment:
    """`residual` is from each side's own curve, or a change of mean would look like spread."""
    spread = grouped_normal_scores(residual, scores.cells[-1] // 2 if scores.cells else None)
    mean = _minus_log_pvalue(scores, split, "mean")
    variance = _minus_log_pvalue(scores._replace(z=spread), split, "variance")
    if min(mean, variance) > -np.log(_BOTH_LEVEL):
        return "both"
    return "mean" if mean >= variance else "variance"


def mean_leads(scores: ComparisonScores, split: int) -> bool:
    """Whether the scores differ more clearly in their mean than in their variance."""
    mean = _minus_log_pvalue(scores, split, "mean")
    return mean >= _minus_log_pvalue(scores, split, "variance")


def _minus_log_pvalue(scores: ComparisonScores, split: int, moment: str) -> float:
    """-log of the harmonic mean p-value (Wilson, 2019) over axes and resolutions."""
    n = len(scores.z)
    side = CELLS * (np.arange(n) >= split)
    dispersion = square_dispersion(scores.z)
    terms = []
    for axis in scores.cells or [np.zeros(n, dtype=np.int16)]:
        left, right = np.einsum("isc,krc->sirk", side_sums(scores.z, axis + side), _MERGE)
        if moment == "mean":
            squares = welch_squares(left, right)
        else:
            squares = bartlett_squares(left, right, dispersion)
        shared = (left[0] > 0) & (right[0] > 0)
        statistic = (squares * shared).sum(axis=0)
        df = np.maximum(shared.sum(axis=0), 1)
        terms.append(chi2_minus_log_pvalue(np.maximum(statistic, df + 1), df))
    return float(np.logaddexp.reduce(np.ravel(terms)) - np.log(np.size(terms)))
