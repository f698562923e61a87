"""Findings to and from builtins and numpy arrays, the only things that a pickle holds.

Neither this package's private classes nor pandas objects are stored, so both are free to
change. To change the layout, raise FORMAT_VERSION and convert older states in `from_plain`.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from nonparam_breaks._describe.answers import Settled, unanswered
from nonparam_breaks._describe.attribution import by_position
from nonparam_breaks._describe.columns import Columns, no_breaks
from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.stored_index import plain_index, restored_index
from nonparam_breaks._forecast.level import Level
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._smoothing.curves import KernelCurves, KernelTerm
from nonparam_breaks._smoothing.interactions import Trees
from nonparam_breaks._smoothing.kernels import Smoothing

FORMAT_VERSION = 4
_ABSENT_FROM_FORMAT_1 = {"profile_is_pvalue": False, "trees": None}


def to_plain(findings: Findings) -> dict[str, Any]:
    return {
        **_fields(findings),
        "sample": plain_sample(findings.sample),
        "smoothing": _fields(findings.smoothing),
        "curves": [
            (level, [tuple(term) for term in terms], scale, [tuple(term) for term in factors])
            for level, terms, scale, factors in findings.curves
        ],
        "trees": findings.trees and tuple(findings.trees),
        "level": findings.level and tuple(findings.level),
        "answers": {name: getattr(findings.answers, name) for name in Settled._fields},
    }


def from_plain(state: dict[str, Any]) -> Findings:
    state = {**_ABSENT_FROM_FORMAT_1, **state}
    if "answers" in state:
        state["answers"] = Settled(**state["answers"])
    else:  # Formats 1 and 2.
        count = len(state["breaks"]["position"])
        unknown = {name: np.full(count, np.nan) for name in ("duration", "jump", "jump_se")}
        state["breaks"] = {**state["breaks"], **unknown, "known": np.zeros(count, bool)}
        state["answers"] = unanswered(state.pop("drift", np.nan))
    if "attribution" not in state:  # Formats 1 to 3.
        state["attribution"] = by_position([], np.zeros(0, int))
        state["breaks"] = _without_kinds(state["breaks"])
        answers = state["answers"]
        state["answers"] = answers._replace(candidates=_without_kinds(answers.candidates))
    state["sample"] = restored_sample(state["sample"])
    state["smoothing"] = Smoothing(**state["smoothing"])
    state["curves"] = [
        KernelCurves(
            level,
            [KernelTerm(*term) for term in terms],
            scale,
            [KernelTerm(*term) for term in factors],
        )
        for level, terms, scale, factors in state["curves"]
    ]
    state["trees"] = state["trees"] and Trees(*state["trees"])
    state["level"] = state.get("level") and Level(*state["level"])
    return Findings(**state)


def plain_sample(sample: Sample) -> dict[str, Any]:
    return {**_fields(sample), "index": plain_index(sample.index)}


def restored_sample(state: dict[str, Any]) -> Sample:
    return Sample(**{**state, "index": restored_index(state["index"])})


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This estimator was stored in format {version}, but the installed nonparam_breaks "
            f"reads formats up to {FORMAT_VERSION}. Upgrade nonparam_breaks."
        )


def _without_kinds(breaks: Columns) -> Columns:
    """With `along` and `abrupt` missing."""
    if not (count := len(breaks["position"])):
        return no_breaks() | breaks
    return breaks | {"along": np.full(count, None), "abrupt": np.full(count, np.nan)}


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}
