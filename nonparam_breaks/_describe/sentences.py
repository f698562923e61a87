"""What a fit found, in sentences."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from nonparam_breaks._describe.changes import Place, SizedChange, Z
from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.wording import listed, number, p_equals, printed_labels

_MOST_DATES, _MOST_PLACES = 4, 3
_CURVES = {"mean": "mean", "variance": "standard deviation"}


def verdict(findings: Findings) -> str:
    """Stable, changed at these dates, or changing gradually."""
    sample, breaks, answers = findings.sample, findings.breaks, findings.answers
    what = subject(sample.y_name, sample.x_names, findings.moment)
    if not len(findings.tests["pvalue"]):
        return f"There are too few rows to tell whether {what} changed."
    dates = np.array(places(findings.sample.index, breaks["position"]), dtype=object)
    unclear = breaks["known"] & (breaks["pvalue"] > findings.alpha)
    clauses = [f"changed {when([*dates[~unclear]])}"] if not unclear.all() else []
    if clauses and findings.may_be_drift()[~unclear].all():
        clauses[0] += ", perhaps by slow drift"
    if unclear.any():
        clauses.append(f"shows no clear break at {listed([*dates[unclear]], 'or')}")
    if len(answers.gradual["start"]):
        also = "changing gradually" if unclear.all() else "also changing gradually"
        clauses.append(f"is {also}" if clauses else f"is {also}, with no abrupt break")
    joint = ", but " if unclear.any() else ", and "
    text = joint.join(clauses[:2]) + "".join(f", and {clause}" for clause in clauses[2:])
    return f"{what[0].upper()}{what[1:]} {text or _without_dates(findings)}."


def subject(y: str, names: list[str], moment: str) -> str:
    """What is watched."""
    x = listed(names) if len(names) <= 3 else f"its {len(names)} covariates"
    if moment == "both":
        return f"the relation of {y} to {x}" if names else f"the series {y}"
    return f"the {_CURVES[moment]} of {y}" + (f" given {x}" if names else "")


def places(index: pd.Index, rows: Any) -> list[str]:
    prefix = "row " if index.equals(pd.RangeIndex(len(index))) else ""
    return [prefix + label for label in printed_labels(index[rows])]


def when(dates: list[str]) -> str:
    if len(dates) > _MOST_DATES:
        return f"{len(dates)} times, first at {dates[0]} and last at {dates[-1]}"
    return f"at {listed(dates)}"


def _without_dates(findings: Findings) -> str:
    stability = findings.answers.stability_pvalue
    if findings.pvalue <= findings.alpha:
        return "changed, but by too little or too briefly for these settings to report"
    if np.isnan(stability):
        return "has no clear break"
    if stability <= findings.alpha:
        return "is not stable, but no single date or direction of change stands out"
    return "is stable, as far as these rows can show"


def about_break(time: str, each: list[SizedChange], findings: Findings, k: int) -> list[str]:
    """A paragraph for each curve that changed at the k-th break."""
    said = [_about_change(time, change, findings, k) for change in each]
    breaks, error = findings.breaks, findings.breaks["jump_se"][k]
    if (
        breaks["known"][k]
        and breaks["pvalue"][k] <= findings.alpha
        and findings.moment != "variance"
    ):
        what = {"mean": "shape", "variance": "spread", "both": "shape or spread"}[
            breaks["moment"][k]
        ]
        if abs(breaks["jump"][k]) < -ndtri(findings.alpha / 2) * error:
            said[-1] += (
                f" This date is significant through the curve's {what} alone, not its level."
            )
    if findings.may_be_drift()[k]:
        said[-1] += " Slow drift would explain these rows about as well as an abrupt break."
    return said


def _about_change(time: str, change: SizedChange, findings: Findings, k: int) -> str:
    """Of one curve at the k-th break."""
    sample, breaks = findings.sample, findings.breaks
    what = f"{time}: the {_CURVES[change.moment]} of {sample.y_name}"
    share = "" if np.isnan(change.share) else f"{number(100 * change.share, 2, '+')}%; "
    size = f"({share}{_interval(change.low, change.high)})"
    if breaks["known"][k] and breaks["pvalue"][k] > findings.alpha:
        return (
            f"{what} moved by {number(change.average, sign='+')} {size}, which may be chance "
            f"({p_equals(breaks['pvalue'][k])})."
        )
    along = f", most along {change.places[0].covariates[0]}" if change.places else ""
    may_bend = bool(sample.x_names if change.places is None else change.places)
    if may_bend and abs(change.average) < change.typical / 2 and not change.net:
        parts = [
            f"{what} changed shape{along}, typically by {number(change.typical)} either way. "
            f"On average it moved by {number(change.average, sign='+')} {size}."
        ]
    else:
        parts = [f"{what} {_moved(change.average)} {size}."]
        if len(sample.x_names) > 1 and change.places == []:
            parts.append("The curve changed alike along every covariate.")
    if change.places:
        local = [_at_place(place, change.moment) for place in change.places[:_MOST_PLACES]]
        parts.append(f"For {'; for '.join(local)}.")
    if (duration := breaks["duration"][k]) > 1 and change.moment == "mean":
        parts.append(f"That took about {duration:,.0f} rows.")
    if change.net:
        parts.append(
            "This is net of slow movement: taken whole, the segments differ by "
            f"{number(breaks['mean_change'][k], sign='+')}."
        )
    return " ".join(parts)


def _at_place(place: Place, moment: str) -> str:
    regions = (
        where if where.lower().startswith(name.lower() + " ") else f"{name} {where}"
        for name, where in zip(place.covariates, place.where, strict=True)
    )
    return f"{' and '.join(regions)} the {_CURVES[moment]} {_moved(place.change)}"


def about_gradual(findings: Findings) -> list[str]:
    """One for each straight piece."""
    pieces, sample, found = findings.answers.gradual, findings.sample, []
    for start, stop, moment, along, change in zip(*pieces.values(), strict=True):
        span = " to ".join(printed_labels(sample.index[[start, stop - 1]]))
        what = _moved(change)
        if along is not None:
            way = "rose" if change > 0 else "fell"
            what = f"changed shape by {number(abs(change))}: it {way} at high values of {along}"
        found.append(f"{span}: the {_CURVES[moment]} of {sample.y_name} {what}.")
    return found


def about_no_break(findings: Findings) -> list[str]:
    """The best candidate, what could have been found, and what to try next."""
    answers, found = findings.answers, []
    if len((candidates := answers.candidates)["position"]):
        best = {name: column[0] for name, column in candidates.items()}
        (time,) = places(findings.sample.index, [best["position"]])
        found.append(
            f"The best candidate for a break is at {time} ({p_equals(best['pvalue'])}), where "
            f"{_of_candidate(best)}."
        )
    if answers.least_step > 0 and findings.moment != "variance":
        found.append(
            f"A lasting step of about {number(answers.least_step, 2)} in the mean of "
            f"{findings.sample.y_name} would probably have been found, unless it was near an end."
        )
    return [*found, _next_step(findings)] if found else []


def _of_candidate(row: dict[str, float]) -> str:
    if row["moment"] == "variance":
        return f"the standard deviation {_moved(row['sd_change'])}"
    jump, margin = row["jump"], Z * row["jump_se"]
    if abs(jump) < margin and abs(row["mean_change"]) < row["magnitude"] / 2:
        return f"the curve changed shape, typically by {number(row['magnitude'])} either way"
    return f"the mean {_moved(row['mean_change'] if np.isnan(jump) else jump)}"


def _next_step(findings: Findings) -> str:
    if findings.pvalue <= findings.alpha and not findings.breaks["known"].any():
        return "Next, lower min_change or min_segment_length, or raise max_breaks."
    tips = [] if findings.breaks["known"].any() else ["pass any date that you know as known_breaks"]
    if findings.answers.stability_pvalue <= findings.alpha:
        tips.append("add any covariate that could explain the slow movement")
    else:
        tips.append("add rows, or covariates that explain the noise, to see smaller changes")
    return f'Next, look at plot("residuals"); {"; or ".join(tips)}.'


def _moved(change: float) -> str:
    return f"{'rose' if change > 0 else 'fell'} by {number(abs(change))}"


def _interval(low: float, high: float) -> str:
    return f"95% interval {number(low, sign='+')} to {number(high, sign='+')}"
