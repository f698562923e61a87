"""One fit of several responses, from the caller's data and parameters to its findings."""

from __future__ import annotations

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from nonparam_breaks._common.findings import PanelFindings, heat_map
from nonparam_breaks._common.members import TOOK_PART, Members, members
from nonparam_breaks._common.pool import FEWEST_VALUES
from nonparam_breaks._common.scores import PanelScores, scores_of
from nonparam_breaks._common.stretches import PanelStretches
from nonparam_breaks._describe.cautions import poor_overlap, too_short
from nonparam_breaks._describe.forecasts import table_of
from nonparam_breaks._describe.wording import listed
from nonparam_breaks._fit import run_fit
from nonparam_breaks._input.responses import Responses, read_responses
from nonparam_breaks._input.sample import read_sample
from nonparam_breaks._input.time_index import in_days
from nonparam_breaks._request import min_length_of
from nonparam_breaks._segment.records import Break, Settings
from nonparam_breaks._segment.search import Search
from nonparam_breaks._segment.selection import most_significant, spaced
from nonparam_breaks._types import Array

# Standardised responses that differ by no more than this, but for sign, are copies. A judgement: it
# is a little above the rounding of single precision.
_COPY_TOLERANCE = 1e-6
_MAX_NAMED = 5  # Responses in a warning, to keep it short.


def fit_panel(table: Any, Y: Any, parameters: dict[str, Any]) -> PanelFindings:
    """The `parameters` are those of a detector with the same settings."""
    covariates, nan_policy, time = (parameters[k] for k in ("covariates", "nan_policy", "time"))
    responses = read_responses(Y, None if table is None else table.shape[0], nan_policy)
    # A stand-in for y, with Y's labels, lets X be read just as the detector reads it.
    sample = read_sample(table, responses.stand_in(), covariates, nan_policy, time)
    rows = sample.complete_rows()
    days = in_days(sample.times)
    values = responses.values[:, rows]
    length = min_length_of(parameters, None if days is None else days[rows])
    settings = Settings(
        "scan", parameters["moment"], float(parameters["alpha"]), length, parameters["dependence"]
    )
    distinct, sources, factors = _distinct(values)
    cautions = sample.doubts + _about_idle(responses, values, sources)

    quiet = not parameters["verbose"]
    with tqdm(desc="Fitting responses", total=len(distinct), disable=quiet) as bar:
        rows_table, coded = table_of(sample), list(sample.categories)
        scores = scores_of(rows_table, values[distinct], coded, settings.dependence, bar.update)
    if len(rows) < settings.rows_needed:
        pvalue, breaks, parts = 1.0, _columns([], rows), list[Members]()
        cautions.append(too_short(len(rows), settings))
    elif len(distinct) == 1:
        pvalue, breaks, parts, cautions = _as_the_detector(
            table, responses, distinct[0], parameters, cautions
        )
    else:
        with tqdm(desc="Finding breaks", total=len(rows), disable=quiet) as bar:
            pvalue, found, parts = _search(scores, settings, parameters["max_breaks"], bar.update)
        breaks = _columns(found, rows)
        cautions += poor_overlap(sample.standardised()[0], sample.x_names)
    changes = _changes(breaks["position"], parts, sources, factors)
    taking_part = changes["probability"].reshape(-1, len(sources)) > TOOK_PART
    breaks["responses"] = taking_part.sum(axis=1)
    heat = heat_map(scores.residuals, rows, len(sample.y), sources, np.sign(factors))
    tested = len(rows) >= settings.rows_needed
    return PanelFindings(
        sample,
        responses.names,
        settings.moment,
        settings.alpha,
        tested,
        pvalue,
        breaks,
        changes,
        heat,
        cautions,
        float(np.log(max(pvalue, 1e-300))),
    )


def _distinct(values: Array) -> tuple[list[int], Array, Array]:
    """The responses that vary and copy no earlier one.

    And for every response: which of those it is a multiple of, or -1; and that multiple.
    """
    distinct: list[int] = []
    sources, factors = np.full(len(values), -1), np.zeros(len(values))
    # Copies have the same product with a chirp, which spares comparing every pair in full.
    probe = np.cos(np.arange(values.shape[1]) ** 2.0)
    seen: list[tuple[float, Array, float]] = []
    for k in np.argsort(-np.isfinite(values).sum(axis=1), kind="stable").tolist():
        own = values[k][np.isfinite(values[k])]
        if len(own) < FEWEST_VALUES or not (scale := np.ptp(own)):
            continue
        scaled = np.nan_to_num((values[k] - np.median(own)) / scale)
        key = scaled @ probe
        for j, (other_key, other, other_scale) in enumerate(seen):
            sign = 1 if key * other_key >= 0 else -1
            same_key = abs(key - sign * other_key) <= _COPY_TOLERANCE * len(own) ** 0.5
            if same_key and _is_copy(scaled, sign * other):
                sources[k], factors[k] = j, sign * scale / other_scale
                break
        else:
            sources[k], factors[k] = len(distinct), 1.0
            distinct.append(k)
            seen.append((key, scaled, scale))
    return distinct, sources, factors


def _is_copy(values: Array, other: Array) -> bool:
    usual = np.median(np.abs(other[other != 0]))
    return bool(np.abs(values - other).max() <= _COPY_TOLERANCE * usual)


def _about_idle(responses: Responses, values: Array, sources: Array) -> list[str]:
    """A constant response has no break, but one with too few values has not been looked at."""
    few = np.flatnonzero((np.isfinite(values).sum(axis=1) < FEWEST_VALUES) & (sources < 0))
    if not len(few) or values.shape[1] < FEWEST_VALUES:
        return []
    names = [repr(responses.names[k]) for k in few[:_MAX_NAMED]]
    names += [f"{len(few) - _MAX_NAMED} more"] * (len(few) > _MAX_NAMED)
    return [
        f"These responses have fewer than {FEWEST_VALUES} usable values, and were not tested: "
        f"{listed(names)}. Drop them, or pass more rows."
    ]


def _search(
    scores: PanelScores, settings: Settings, most: int | None, advance: Any
) -> tuple[float, list[Break], list[Members]]:
    stretches = PanelStretches(scores, settings)
    found, tests, _ = Search(stretches).run(advance)
    kept = spaced(found, stretches.n, settings.min_length)
    pvalue = tests[0].evidence.pvalue if kept or not found else 1.0
    kept = most_significant(kept, most)
    # A break that is not reported would still hide who took part in its neighbours.
    edges = np.array([0, *(location.position for location, _ in found), stretches.n])
    parts = []
    for location, _ in kept:
        span = edges[edges < location.position][-1], edges[edges > location.position][0]
        parts.append(members(stretches, location, span))
    return pvalue, kept, parts


def _as_the_detector(
    table: Any, responses: Responses, k: int, parameters: dict[str, Any], cautions: list[str]
) -> tuple[float, dict[str, Array], list[Members], list[str]]:
    """One response shares its breaks with no other, so they are the detector's."""
    found = run_fit(table, responses.column(k), {**parameters, "verbose": False})
    breaks = {name: found.breaks[name] for name in ("position", "pvalue", "ci_low", "ci_high")}
    each = zip(*(found.breaks[name] for name in ("moment", "jump", "jump_se")), strict=True)
    parts = [Members(np.ones(1), *(np.array([value]) for value in own)) for own in each]
    return found.pvalue, breaks, parts, [*dict.fromkeys(cautions + found.cautions)]


def _columns(breaks: list[Break], rows: Array) -> dict[str, Array]:
    at, low, high = np.array([location[:3] for location, _ in breaks], int).reshape(-1, 3).T
    return {
        "position": rows[at],
        "pvalue": np.array([evidence.pvalue for _, evidence in breaks], float),
        "ci_low": rows[low - 1] + 1,
        "ci_high": rows[high],
    }


def _changes(
    positions: Array, parts: list[Members], sources: Array, factors: Array
) -> dict[str, Array]:
    """A row for each break and response. `response` is its position among them."""

    def column(name: str, idle: Any) -> Array:
        each = [np.append(getattr(own, name), idle)[sources] for own in parts]
        return np.concatenate([np.full(0, idle), *each])

    multiples = np.tile(factors, len(parts))
    return {
        "position": positions.repeat(len(sources)),
        "response": np.tile(np.arange(len(sources)), len(parts)),
        "probability": column("probability", 0.0),
        "moment": column("moment", "mean").astype("U8"),
        "jump": column("jump", np.nan) * multiples,
        "jump_se": column("jump_se", np.nan) * np.abs(multiples),
    }
