"""The slopes of each segment, in the caller's units."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from nonparam_breaks._describe.columns import Columns, slope_columns
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._measure.slopes import UNKNOWN_SLOPE_ERROR, average_slopes
from nonparam_breaks._segment.records import Break
from nonparam_breaks._segment.scan import Scan


def slopes_by_segment(sample: Sample, scan: Scan, breaks: list[Break]) -> Columns:
    """Return a row for each segment between the `breaks` and each numeric covariate."""
    numbers = [j for j in range(len(sample.x_names)) if j not in sample.categories]
    if not numbers:
        return slope_columns([])
    prepared, records = scan.prepared, []
    edges = prepared.rows.searchsorted([0, *(at.position for at, _ in breaks), len(scan.y)])
    for segment, span in enumerate(pairwise(edges.tolist())):
        slopes, errors = average_slopes(prepared.series.at(*span), scan.settings.dependence)
        found = dict(zip(prepared.names, zip(slopes, errors, strict=True), strict=False))
        for j in numbers:
            unit = sample.y_units[1] / sample.x_units[1, j]
            slope, error = unit * np.array(found.get(j, (0.0, UNKNOWN_SLOPE_ERROR)))
            records.append((segment, sample.x_names[j], slope, error))
    return slope_columns(records)
