"""One fit, from the caller's data and parameters to its findings."""

from __future__ import annotations

from typing import Any

from tqdm.auto import tqdm

from nonparam_breaks._input.parameters import check_detector
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._noise.cycles import Clock
from nonparam_breaks._results.findings import Findings, describe
from nonparam_breaks._search.detect import AUTO_MIN_LENGTH, detect
from nonparam_breaks._search.records import Settings
from nonparam_breaks._smoothing.bandwidth import choose_smoothing


def run_fit(sample: Sample, parameters: dict[str, Any], lags: tuple[int, ...] = ()) -> Findings:
    """`parameters` are the estimator's. A lone series may also be conditioned on its own `lags`."""
    check_detector(parameters)
    (x, y), rows = sample.standardised(), sample.complete_rows()
    method, length = parameters["method"], parameters["min_segment_length"]
    settings = Settings(
        method=method,
        moment=parameters["moment"],
        alpha=float(parameters["alpha"]),
        smoothing=choose_smoothing(x, y, parameters["bandwidth"], parameters["kernel"]),
        min_length=AUTO_MIN_LENGTH[method] if length == "auto" else int(length),
        max_breaks=parameters["max_breaks"],
        dependence=parameters["dependence"],
        lags=lags,
    )
    clock = Clock(rows, None if (days := sample.days()) is None else days[rows])
    layout, quiet = "{l_bar}{bar}| {elapsed}", not parameters["verbose"]
    with tqdm(desc="Finding breaks", total=len(y), bar_format=layout, disable=quiet) as bar:
        return describe(sample, x, y, settings, detect(x, y, clock, settings, bar.update))
