"""One fit, from the caller's data and parameters to its findings."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from nonparam_breaks._cpfind.detect import cpfind
from nonparam_breaks._cpfind.series import KernelSeries
from nonparam_breaks._describe import cautions
from nonparam_breaks._describe.answers import Pending, Settled, unanswered
from nonparam_breaks._describe.attribution import attribution, by_position, leading_covariate
from nonparam_breaks._describe.columns import break_columns, caller_rows, tested_columns
from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._input.known import known_rows
from nonparam_breaks._input.parameters import as_days, as_share
from nonparam_breaks._input.sample import Sample, read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._measure.jumps import Jump
from nonparam_breaks._prepare.cycles import Clock
from nonparam_breaks._segment import selection
from nonparam_breaks._segment.evidence import NO_EVIDENCE, PROFILE_POINTS
from nonparam_breaks._segment.known_dates import tested_known
from nonparam_breaks._segment.reading import is_abrupt, jump_of
from nonparam_breaks._segment.records import Advance, Detection, Settings, silent
from nonparam_breaks._segment.regimes import Regimes
from nonparam_breaks._segment.scan import Scan, untested
from nonparam_breaks._segment.stretches import SHORTEST
from nonparam_breaks._smoothing.bandwidth import choose_smoothing
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._smoothing.interactions import Trees, boosted, has_interactions
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array

_AUTO_MIN_LENGTH = {"scan": SHORTEST, "cpfind": 20}


def run_fit(table: Any, y: Any, parameters: dict[str, Any], lags: tuple[int, ...] = ()) -> Findings:
    """`parameters` are the estimator's. A lone series may also be conditioned on its own `lags`."""
    sample = read_sample(table, y, *(parameters[k] for k in ("covariates", "nan_policy", "time")))
    (x, y), rows = sample.standardised(), sample.complete_rows()
    elapsed = _days(sample, rows, False) if as_days(parameters["min_segment_length"]) else None
    regimes, trees = _regimes(sample, x, y, parameters)
    auto = parameters["bandwidth"] == "auto"
    settings = Settings(
        method=parameters["method"],
        moment=parameters["moment"],
        alpha=float(parameters["alpha"]),
        min_length=min_length_of(parameters, elapsed),
        dependence=parameters["dependence"],
        lags=lags,
        categories=tuple(sample.categories),
        detail=Smoothing(0.0, parameters["kernel"]) if auto else regimes.smoothing,
    )
    named, doubts = known_rows(sample, parameters["known_breaks"], SHORTEST)
    known, clock = rows.searchsorted(named).tolist(), Clock(rows, _days(sample, rows, local=True))
    scan = Scan(x, y, clock, settings)

    def detect(advance: Advance) -> Detection:
        if len(y) < settings.rows_needed:
            advance(len(y))
            return Detection([], [], np.zeros(min(len(y), PROFILE_POINTS) if known else 1))
        if settings.method == "scan":
            return scan.detect(advance, known)
        return cpfind(KernelSeries(regimes.x, y, regimes.smoothing), clock, settings, advance)

    if parameters["verbose"]:
        with tqdm(desc="Finding breaks", total=len(y), bar_format="{l_bar}{bar}| {elapsed}") as bar:
            found = detect(bar.update)
    else:
        found = detect(silent)
    if settings.method == "scan" and len(y) >= settings.rows_needed:
        regimes = regimes.with_mean_steps(scan.mean_steps(found.breaks))
    found = found._replace(breaks=sorted([*found.breaks, *map(untested, known)]))
    kept = _selected(found, regimes, settings, parameters, elapsed, sample.y_units)
    known_jumps: dict[int, Jump] = {}
    if known:
        if (
            parameters["max_breaks"] == 0
        ):  # The search then only finds the known breaks' neighbours.
            kept = kept._replace(tests=[], profile=np.zeros(min(len(y), PROFILE_POINTS)))
        kept, known_jumps, nearby = tested_known(scan, kept, found.breaks)
        doubts += [
            cautions.step_nearby(sample, rows[at], rows[step]) for at, step in nearby.items()
        ]

    answers: Pending | Settled = unanswered(math.nan if settings.independent else 0.0, 1.0)
    if kept.tests:
        answers = Pending(sample, scan, regimes, kept.breaks, found.breaks, settings.independent)
    edges, places = [0, *(b.position for b, _ in kept.breaks), len(y)], caller_rows(sample)
    numbers = range(len(kept.breaks))
    each_jump = [
        known_jumps.get(location.position) or jump_of(scan, kept.breaks, k)
        for k, (location, _) in enumerate(kept.breaks)
    ]
    sizes = np.vstack([regimes.sizes(kept.breaks), np.reshape(each_jump, (-1, 2)).T])
    parts = [attribution(sample, scan, kept.breaks, k) for k in numbers]
    along = [leading_covariate(each) for each in parts]
    abrupt = [is_abrupt(scan, kept.breaks, k) for k in numbers]
    breaks = break_columns(kept.breaks, places, sizes * sample.y_units[1], along, abrupt)
    for column in ("position", "ci_low", "ci_high"):  # Even if that row was omitted.
        breaks[column][breaks["known"]] = named
    doubts += cautions.about(sample, regimes, edges, settings, bool(kept.tests))
    return Findings(
        sample=sample,
        method=settings.method,
        moment=settings.moment,
        alpha=settings.alpha,
        smoothing=regimes.smoothing,
        pvalue=kept.tests[0].evidence.pvalue if kept.tests else 1.0,
        breaks=breaks,
        tests=tested_columns(kept.tests, places, settings.alpha),
        curves=[regimes.curves(*span) for span in pairwise(edges)],
        profile=kept.profile,
        cautions=sample.doubts + doubts,
        profile_is_pvalue=True,
        trees=trees,
        answers=answers,
        attribution=by_position(parts, breaks["position"]),
    )


def _regimes(
    sample: Sample, x: Array, y: Array, parameters: dict[str, Any]
) -> tuple[Regimes, Trees | None]:
    """For the reported curves. Where covariates interact, the trees give them one more."""
    smoothing, trees = choose_smoothing(x, y, parameters["bandwidth"], parameters["kernel"]), None
    if x.shape[1] > 1:
        series = KernelSeries(x, y, smoothing)
        if has_interactions(x, series.untied, series.whole_fit):
            trees, column = boosted(x, y)
            x = np.asfortranarray(np.column_stack([x, column]))
    unbiased = parameters["method"] == "scan"  # The paper's estimate is the plain one.
    return Regimes(x, y, smoothing, list(sample.categories), unbiased), trees


def _selected(
    found: Detection,
    regimes: Regimes,
    settings: Settings,
    parameters: dict[str, Any],
    elapsed: Array | None,
    units: Array,
) -> Detection:
    """Less the breaks that are too brief, too small or too many."""
    breaks, tests = found.breaks, found.tests
    if settings.method == "scan" and settings.min_length > SHORTEST and breaks:
        breaks = selection.lasting(breaks, regimes, np.arange(len(regimes.y)), settings.min_length)
        if all(each.location.known for each in breaks):
            # Episodes too short to count are no evidence of a break.
            tests = [test._replace(evidence=NO_EVIDENCE) for test in tests[:1]] + tests[1:]
    if elapsed is not None:
        duration = as_days(parameters["min_segment_length"])
        breaks = selection.lasting(breaks, regimes, elapsed, duration)
    least, most = _least_change(parameters["min_change"], regimes, units), parameters["max_breaks"]
    return Detection(selection.strongest(breaks, regimes, least, most), tests, found.profile)


def _least_change(asked: Any, regimes: Regimes, units: Array) -> Callable[[int, int], float] | None:
    """After the segment between two rows, in standardised units."""
    share, (centre, scale) = as_share(asked), units

    def least(start: int, stop: int) -> float:
        if share is None:
            return asked / scale
        y = regimes.y[start:stop][~regimes.sentinels[start:stop]]
        return share * abs(centre / scale + cap_gross_outliers(y).mean()) if len(y) else 0.0

    return least if asked else None


def _days(sample: Sample, rows: Array, local: bool) -> Array | None:
    return None if (days := in_days(sample.times, local)) is None else days[rows]


def min_length_of(parameters: dict[str, Any], days: Array | None) -> int:
    length, auto = parameters["min_segment_length"], _AUTO_MIN_LENGTH[parameters["method"]]
    if not (duration := as_days(length)):
        return auto if length == "auto" else int(length)
    if days is None:
        raise ValueError(
            f"min_segment_length={length!r} is a duration, but the rows have no dates. Give X a "
            "date index or a time= column of dates, or pass a number of rows."
        )
    return selection.rows_in(duration, days)
