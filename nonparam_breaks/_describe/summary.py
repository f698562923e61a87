"""What goes into the report of a fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nonparam_breaks._describe import sentences
from nonparam_breaks._describe.changes import SizedChange, changes
from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.tables import segments_table
from nonparam_breaks._describe.wording import number, printed_labels, pvalue
from nonparam_breaks._results.report import Section, Summary
from nonparam_breaks._types import Array

_MOST_TOLD = 3  # Breaks, and gradual changes, that get sentences.
_SAME_PVALUE = (
    "Several breaks share a p-value because none is surer than the test of the stretch in which it "
    "was found."
)


def summary_of(findings: Findings) -> Summary:
    """The verdict, the facts, then the breaks, gradual changes, near misses and segments."""
    breaks, sections = findings.breaks, []
    if len(breaks["position"]):
        each = [changes(findings, k) for k in range(len(breaks["position"]))]
        table = _breaks(findings, each)
        # A date that the caller named is always answered.
        told = np.union1d(_largest(breaks["magnitude"]), np.flatnonzero(breaks["known"]))
        said = [
            s for k in told for s in sentences.about_break(table["time"][k], each[k], findings, k)
        ]
        if len(told) < len(table):
            said.append(
                f"Those are the largest. See breaks_ and attribution_ for all {len(table)}."
            )
        if _share_a_pvalue(breaks["pvalue"][~breaks["known"]]):
            said.append(_SAME_PVALUE)
        sections.append(Section("Breaks", table, said))
    if gradual := sentences.about_gradual(findings):
        said = [gradual[k] for k in _largest(np.abs(findings.answers.gradual["change"]))]
        if len(said) < len(gradual):
            said.append(f"Those are the largest. See gradual_changes_ for all {len(gradual)}.")
        sections.append(Section("Gradual changes", None, said))
    none = (breaks["known"] & (breaks["pvalue"] > findings.alpha)).all()
    if none and (missed := sentences.about_no_break(findings)):
        sections.append(Section("What may have been missed", None, missed))
    if len(breaks["position"]) <= _MOST_TOLD:  # Beyond that it mostly repeats the breaks.
        sections.append(Section("Segments", _segments(findings), []))
    return Summary(sentences.verdict(findings), _facts(findings), sections, findings.cautions)


def _largest(sizes: Array) -> Array:
    """The positions of the largest few, in order."""
    return np.sort(np.argsort(-sizes, kind="stable")[:_MOST_TOLD])


def _share_a_pvalue(pvalues: Array) -> bool:
    printed = [text for text in map(pvalue, pvalues) if "<" not in text]
    return len(set(printed)) < len(printed) and len(np.unique(pvalues)) < len(pvalues)


def _facts(findings: Findings) -> dict[str, str]:
    sample, answers, known = findings.sample, findings.answers, findings.breaks["known"]
    used, count = len(sample.complete_rows()), np.count_nonzero(~known)
    omitted = f" ({len(sample.y) - used} omitted)" if used < len(sample.y) else ""
    facts = {
        "Response": sample.y_name,
        "Covariates": ", ".join(sample.x_names) or "none",
        "Rows": f"{used:,}{omitted}",
        "Method": f"{findings.method}, moment {findings.moment}",
        "Bandwidth": f"{findings.smoothing.bandwidth:.3g} ({findings.smoothing.kernel})",
        "P-value, no break": pvalue(findings.pvalue),
    }
    if not np.isnan(answers.stability_pvalue):
        facts["P-value, stable"] = pvalue(answers.stability_pvalue)
    facts["Breaks found"] = f"{count} at alpha {findings.alpha:g}"
    if known.any():
        facts["Breaks found"] += f", beside {known.sum()} known"
    elif not count and findings.pvalue <= findings.alpha:
        facts["Breaks found"] += "; those that show are too small or too brief to report"
    if answers.drift > 0:
        where = "between the breaks" if len(known) else "but has no abrupt break"
        size = f"with a standard deviation of {number(answers.drift)}"
        facts["Drift"] = f"the relation drifts {where}, {size}"
    elif answers.drift == 0 and not len(answers.gradual["start"]):
        facts["Drift"] = "none that is clear"
    return facts


def _breaks(findings: Findings, each: list[list[SizedChange]]) -> pd.DataFrame:
    breaks, index = findings.breaks, findings.sample.index
    rows = np.array([breaks["position"], findings.earliest_rows(), breaks["ci_high"]])
    time, low, high = np.reshape(printed_labels(index[rows.ravel()]), rows.shape)
    intervals = [f"{a} to {b}" for a, b in zip(low, high, strict=True)]
    table = pd.DataFrame(
        {
            "time": time,
            "row": breaks["position"],
            "95% interval": np.where(breaks["known"], "known", intervals),
            "moment": breaks["moment"],
            "change": [", ".join(map(_signed, own)) for own in each],
            "p-value": [pvalue(value) for value in breaks["pvalue"]],
        }
    )
    if len(findings.sample.x_names) > 1 and any(breaks["along"]):
        table["along"] = [name or "-" for name in breaks["along"]]
    if (may_drift := findings.may_be_drift()).any():
        table["abrupt"] = np.select([may_drift, breaks["abrupt"] == 1], ["no", "yes"], "-")
    return table


def _signed(change: SizedChange) -> str:
    return ("" if change.moment == "mean" else "sd ") + number(change.average, sign="+")


def _segments(findings: Findings) -> pd.DataFrame:
    table = segments_table(findings)
    for column in ("first", "last"):
        table[column] = printed_labels(table[column])
    for column in ("mean", "sd", "residual sd"):
        table[column] = [number(value, 4) for value in table[column]]
    return table.reset_index(names="segment")
