"""The evidence over time: peaks at -log10 of a p-value, which fall as the date's posterior does."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._methods.evidence import PROFILE_POINTS, Evidence
from nonparam_breaks._methods.scan.alternatives import Proposal
from nonparam_breaks._search.records import Break
from nonparam_breaks._types import Array

_FALL_AT_ENDS = 1.96**2 / 2  # Of a 95% interval.


def evidence_profile(n: int, breaks: list[Break], misses: list[tuple[Proposal, Evidence]]) -> Array:
    """For the breaks among `n` rows, and for the best candidates that failed."""
    peaks = [(p.rows[1:-1], p.log_posterior.max() - p.log_posterior, e) for p, e in misses]
    for (position, low, high, _), evidence in breaks:
        rows = np.arange(max(3 * low - 2 * position, 1), min(3 * high - 2 * position + 1, n))
        reach = np.where(rows < position, position - low, high - position) + 0.5
        peaks.append((rows, _FALL_AT_ENDS * ((rows - position) / reach) ** 2, evidence))
    profile = np.zeros(min(PROFILE_POINTS, n))
    for rows, fall, evidence in peaks:
        heights = -(evidence.log_pvalue + fall) / math.log(10)
        np.maximum.at(profile, rows * len(profile) // n, heights)
    return profile
