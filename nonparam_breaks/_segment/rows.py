"""Carry the answer from a search of some rows over to all of them."""

from __future__ import annotations

import math

import numpy as np

from nonparam_breaks._segment.evidence import NO_EVIDENCE, PROFILE_POINTS
from nonparam_breaks._segment.records import Break, Detection, Location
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
    for (position, low, high, moment, duration), evidence in detection.breaks:
        duration = (
            int(rows[min(position + duration // 2, len(rows) - 1)] - rows[position - duration // 2])
            + 1
        )
        location = Location(
            edges[position], int(rows[low - 1]) + 1, int(rows[high]), moment, duration
        )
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
