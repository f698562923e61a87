"""Join the answers from two searches of one series, for breaks that either alone would miss."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._segment.evidence import Evidence
from nonparam_breaks._segment.records import Break, Detection, Location


def join_searches(main: Detection, other: Detection, min_length: int) -> Detection:
    """Each had half of alpha (Bonferroni). Where breaks overlap, the stronger search's counts."""
    first, second = sorted([main, other], key=lambda each: each.tests[0].evidence.log_pvalue)
    added = [
        new
        for new in second.breaks
        if all(_apart(new.location, old.location, min_length) for old in first.breaks)
    ]
    breaks = sorted(Break(location, _bonferroni(e)) for location, e in first.breaks + added)
    tests = [
        test._replace(evidence=_bonferroni(test.evidence)) for test in first.tests + second.tests
    ]
    profile = (np.maximum(first.profile, second.profile) - math.log10(2)).clip(0)
    return Detection(breaks, tests, profile)


def _apart(one: Location, other: Location, gap: int) -> bool:
    return one.low - other.high >= gap or other.low - one.high >= gap


def _bonferroni(evidence: Evidence) -> Evidence:
    return Evidence(evidence.statistic, min(evidence.log_pvalue + math.log(2), 0.0))
