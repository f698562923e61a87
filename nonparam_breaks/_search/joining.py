"""Join the answers from two searches of one series, for breaks that either alone would miss."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._methods.evidence import NO_EVIDENCE, PROFILE_POINTS, Evidence
from nonparam_breaks._search.records import Break, Detection, Location
from nonparam_breaks._types import Array


def on_all_rows(
    detection: Detection, rows: Array, n: int, min_length: int, midway: bool = True
) -> Detection:
    """From a search of `rows` alone to positions among all `n`.

    A break is `midway` through the rows left out before it, or else at their end.
    """
    starts = (rows[:-1] + 1 + rows[1:]) // 2 if midway else rows[1:]
    edges = np.concatenate([[0], starts, [n]]).tolist()
    breaks: list[Break] = []
    for (position, low, high, moment), evidence in detection.breaks:
        location = Location(edges[position], int(rows[low - 1]) + 1, int(rows[high]), moment)
        last = breaks[-1].location.position if breaks else 0
        if last + min_length <= location.position <= n - min_length:
            breaks.append(Break(location, evidence))
    tests = [
        test._replace(start=edges[test.start], stop=edges[test.stop]) for test in detection.tests
    ]
    if detection.breaks and not breaks:
        tests[0] = tests[0]._replace(evidence=NO_EVIDENCE)
    points = min(PROFILE_POINTS, n)
    seen = rows.searchsorted((np.arange(points) + 0.5) * n / points)
    profile = detection.profile[seen * len(detection.profile) // (len(rows) + 1)]
    for (position, *_), evidence in breaks:  # A sharp peak could fall between the points.
        at = position * points // n
        profile[at] = max(profile[at], -evidence.log_pvalue / math.log(10))
    return detection._replace(breaks=breaks, tests=tests, profile=profile)


def either(main: Detection, other: Detection, min_length: int) -> Detection:
    """Each was searched at half of alpha (Bonferroni). Where they overlap the surer one counts."""
    first, second = sorted([main, other], key=lambda each: each.tests[0].evidence.log_pvalue)
    added = [
        new
        for new in second.breaks
        if all(_apart(new.location, old.location, min_length) for old in first.breaks)
    ]
    breaks = sorted(Break(location, _doubled(e)) for location, e in first.breaks + added)
    tests = [test._replace(evidence=_doubled(test.evidence)) for test in first.tests + second.tests]
    profile = (np.maximum(first.profile, second.profile) - math.log10(2)).clip(0)
    return Detection(breaks, tests, profile, main.drift)


def _apart(one: Location, other: Location, gap: int) -> bool:
    return one.low - other.high >= gap or other.low - one.high >= gap


def _doubled(evidence: Evidence) -> Evidence:
    return Evidence(evidence.statistic, min(evidence.log_pvalue + math.log(2), 0.0))
