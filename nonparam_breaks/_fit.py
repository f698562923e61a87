"""One fit, from the caller's data and parameters to its findings."""

from __future__ import annotations

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from nonparam_breaks._input.parameters import as_days
from nonparam_breaks._input.sample import Sample, read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._noise.cycles import Clock
from nonparam_breaks._results.findings import Findings, describe
from nonparam_breaks._scores.series import Series
from nonparam_breaks._search import selection
from nonparam_breaks._search.detect import AUTO_MIN_LENGTH, detect
from nonparam_breaks._search.records import Settings
from nonparam_breaks._search.regimes import Regimes
from nonparam_breaks._smoothing.bandwidth import choose_smoothing
from nonparam_breaks._smoothing.interactions import boosted, has_interactions
from nonparam_breaks._types import Array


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
    series, trees = Series(x, y, smoothing), None
    if x.shape[1] > 1 and has_interactions(x, series.untied, series.whole_fit):
        trees, column = boosted(x, y)
        series = series.with_x(np.column_stack([x, column]))

    clock = Clock(rows, _days(sample, rows, local=True))
    if parameters["verbose"]:
        with tqdm(desc="Finding breaks", total=len(y), bar_format="{l_bar}{bar}| {elapsed}") as bar:
            found = detect(series, clock, settings, bar.update)
    else:
        found = detect(series, clock, settings)

    regimes, breaks = Regimes(series.x, y, smoothing, list(sample.categories)), found.breaks
    if elapsed is not None:
        breaks = selection.lasting(breaks, regimes, elapsed, duration)
    min_change = parameters["min_change"] / sample.y_units[1]
    breaks = selection.strongest(breaks, regimes, min_change, parameters["max_breaks"])
    return describe(sample, regimes, trees, settings, found._replace(breaks=breaks))


def _days(sample: Sample, rows: Array, local: bool) -> Array | None:
    return None if (days := in_days(sample.times, local)) is None else days[rows]


def _min_length(parameters: dict[str, Any], days: Array | None) -> int:
    length, auto = parameters["min_segment_length"], AUTO_MIN_LENGTH[parameters["method"]]
    if not (duration := as_days(length)):
        return auto if length == "auto" else int(length)
    if days is None:
        raise ValueError(
            f"min_segment_length={length!r} is a duration, but the rows have no dates. Give X a "
            "date index or a time= column of dates, or pass a number of rows."
        )
    return selection.rows_in(duration, days)
