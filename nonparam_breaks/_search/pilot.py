"""Learn the dependence in the noise from pilot searches.

The pilots run at fixed levels, so the overall p-value does not depend on alpha.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from nonparam_breaks._methods.scan.autoregression import fit_autoregression, steps_beyond_dependence
from nonparam_breaks._methods.scan.dependence import (
    Dependence,
    hints_at_clustering,
    shock_sizes,
)
from nonparam_breaks._methods.scan.method import ScanMethod
from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._search.segmentation import Search
from nonparam_breaks._types import Array, Moment

_CANDIDATE_LEVEL = 0.05
_FIRM_LEVEL = 1e-4


def scan_with_dependence(stretches: Stretches, moment: Moment, min_length: int) -> ScanMethod:
    """Estimate the dependence between the breaks that it cannot itself account for."""
    method = ScanMethod(stretches, moment, min_length, Dependence())
    candidates = Search(method, stretches.n, _CANDIDATE_LEVEL, min_length).split()
    parts, pooled = _segment_scores(stretches, candidates), stretches.scores(0, stretches.n).z
    level = _dependence(parts, clustered=False).level
    clustered = hints_at_clustering(shock_sizes(parts, level)) and any(
        _dependence(scores, clustered=True).size for scores in ([pooled], parts)
    )

    def assuming(dependence: Dependence) -> ScanMethod:
        if dependence == method.dependence:
            return method
        return ScanMethod(stretches, moment, min_length, dependence)

    def allowing_for(splits: list[int]) -> ScanMethod:
        return assuming(_dependence(_segment_scores(stretches, splits), clustered))

    # With no positive dependence in sight, no candidate can be an artefact of it.
    if not clustered and (sum(level) <= 0 or _dependence([pooled], False).level == ()):
        return assuming(Dependence(level))
    kept = steps_beyond_dependence(pooled, candidates, signed=True)
    parts = _segment_scores(stretches, kept)
    sizes = shock_sizes(parts, _dependence(parts, clustered=False).level)
    others = sorted(set(candidates) - set(kept))
    kept = sorted(kept + steps_beyond_dependence(sizes, others, signed=False))
    method = allowing_for(kept)
    # A change of shape is no step in level or size, yet it too must not count as noise.
    firm = Search(method, stretches.n, _FIRM_LEVEL, min_length).split()
    missed = [split for split in firm if all(abs(split - k) >= min_length for k in kept)]
    return allowing_for(sorted(kept + missed)) if missed else method


def _dependence(parts: list[Array], clustered: bool) -> Dependence:
    level = fit_autoregression(np.concatenate(parts), signed=True).coefficients
    if not clustered:
        return Dependence(level)
    return Dependence(level, fit_autoregression(shock_sizes(parts, level), signed=False)[0])


def _segment_scores(stretches: Stretches, splits: list[int]) -> list[Array]:
    """Each segment is ranked alone, so the breaks between them leave no trace."""
    return [stretches.scores(*part).z for part in pairwise([0, *splits, stretches.n])]
