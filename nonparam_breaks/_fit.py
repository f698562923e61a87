"""One fit, from the caller's data and parameters to its findings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from nonparam_breaks._cpfind.detect import cpfind
from nonparam_breaks._cpfind.series import Series
from nonparam_breaks._describe.findings import Findings, describe
from nonparam_breaks._input.parameters import as_days
from nonparam_breaks._input.sample import Sample, read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._segment import selection
from nonparam_breaks._segment.evidence import NO_EVIDENCE
from nonparam_breaks._segment.records import Advance, Detection, Settings, silent
from nonparam_breaks._segment.scan import scan
from nonparam_breaks._segment.search import SHORTEST
from nonparam_breaks._smoothing.bandwidth import choose_smoothing
from nonparam_breaks._smoothing.interactions import boosted, has_interactions
from nonparam_breaks._smoothing.regimes import Regimes
from nonparam_breaks._types import Array

_AUTO_MIN_LENGTH = {"scan": SHORTEST, "cpfind": 20}


def run_fit(table: Any, y: Any, parameters: dict[str, Any], lags: tuple[int, ...] = ()) -> Findings:
    """`parameters` are the estimator's. A lone series may also be conditioned on its own `lags`."""
    sample = read_sample(table, y, *(parameters[k] for k in ("covariates", "nan_policy", "time")))
    (x, y), rows = sample.standardised(), sample.complete_rows()
    duration = as_days(parameters["min_segment_length"])
    elapsed = _days(sample, rows, local=False) if duration else None
    settings = Settings(
        method=parameters["method"],
        moment=parameters["moment"],
        alpha=float(parameters["alpha"]),
        min_length=_min_length(parameters, elapsed),
        dependence=parameters["dependence"],
        lags=lags,
    )
    smoothing = choose_smoothing(x, y, parameters["bandwidth"], parameters["kernel"])
    trees, wider = None, x
    if x.shape[1] > 1:
        series = Series(x, y, smoothing)
        if has_interactions(x, series.untied, series.whole_fit):
            trees, column = boosted(x, y)
            wider = np.asfortranarray(np.column_stack([x, column]))

    def detect(advance: Advance) -> Detection:
        if len(y) < settings.rows_needed:
            advance(len(y))
            return Detection([], [], np.zeros(1), drift=math.nan if settings.independent else 0.0)
        clock = Clock(rows, _days(sample, rows, local=True))
        if settings.method == "scan":
            return scan(x, y, clock, settings, advance)
        return cpfind(Series(wider, y, smoothing), clock, settings, advance)

    if parameters["verbose"]:
        with tqdm(desc="Finding breaks", total=len(y), bar_format="{l_bar}{bar}| {elapsed}") as bar:
            found = detect(bar.update)
    else:
        found = detect(silent)

    regimes, breaks = Regimes(wider, y, smoothing, list(sample.categories)), found.breaks
    if settings.method == "scan" and settings.min_length > SHORTEST and breaks:
        breaks = selection.lasting(breaks, regimes, np.arange(len(y)), settings.min_length)
        if not breaks:  # Episodes too short to count are no evidence of a break.
            found.tests[0] = found.tests[0]._replace(evidence=NO_EVIDENCE)
    if elapsed is not None:
        breaks = selection.lasting(breaks, regimes, elapsed, duration)
    min_change = parameters["min_change"] / sample.y_units[1]
    breaks = selection.strongest(breaks, regimes, min_change, parameters["max_breaks"])
    return describe(sample, regimes, trees, settings, found._replace(breaks=breaks))


def _days(sample: Sample, rows: Array, local: bool) -> Array | None:
    return None if (days := in_days(sample.times, local)) is None else days[rows]


def _min_length(parameters: dict[str, Any], days: Array | None) -> int:
    length, auto = parameters["min_segment_length"], _AUTO_MIN_LENGTH[parameters["method"]]
    if not (duration := as_days(length)):
        return auto if length == "auto" else int(length)
    if days is None:
        raise ValueError(
            f"min_segment_length={length!r} is a duration, but the rows have no dates. Give X a "
            "date index or a time= column of dates, or pass a number of rows."
        )
    return selection.rows_in(duration, days)
