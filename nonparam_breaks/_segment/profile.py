"""The evidence over time: peaks at -log10 of a p-value, which fall as the date's posterior does."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nonparam_breaks._segment.evidence import PROFILE_POINTS, Evidence
from nonparam_breaks._segment.records import Break
from nonparam_breaks._types import Array

_FALL_AT_ENDS = 1.96**2 / 2  # Of a normal log density, at the ends of its 95% interval.
_REACH = 3  # A peak is drawn to so many times its interval, where it has fallen by 17.


class Miss(NamedTuple):
    """A stretch that was not significant, with the log Bayes factor for a break at some `rows`."""

    rows: Array
    log_factors: Array
    evidence: Evidence


def evidence_profile(n: int, breaks: list[Break], misses: list[Miss]) -> Array:
    """For the breaks among `n` rows, and for the best candidates that failed."""
    peaks = [(rows[1:-1], logs.max() - logs[1:-1], evidence) for rows, logs, evidence in misses]
    for (position, low, high, *_), evidence in breaks:
        first, last = (position + _REACH * (end - position) for end in (low, high))
        rows = np.arange(max(first, 1), min(last + 1, n))
        reach = np.where(rows < position, position - low, high - position) + 0.5
        peaks.append((rows, _FALL_AT_ENDS * ((rows - position) / reach) ** 2, evidence))
    profile = np.zeros(min(PROFILE_POINTS, n))
    for rows, fall, evidence in peaks:
        heights = -(evidence.log_pvalue + fall) / math.log(10)
        np.maximum.at(profile, rows * len(profile) // n, heights)
    return profile


def with_peaks(profile: Array, breaks: list[Break], n: int) -> Array:
    """At least as high as each break's evidence. A sharp peak could fall between the points."""
    profile = profile.copy()
    for location, evidence in breaks:
        at = location.position * len(profile) // n
        profile[at] = max(profile[at], -evidence.log_pvalue / math.log(10))
    return profile
