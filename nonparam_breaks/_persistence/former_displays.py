"""The records in displays of releases 0.1 to 0.3, as the plain states of formats 1 to 3.

Each record may be of today's class or a stand-in, so only its attributes and items are read.
"""

from __future__ import annotations

import math
from typing import Any

from nonparam_breaks._persistence.index import plain_index
from nonparam_breaks._persistence.migrations import unanswered

_ANSWERS = ("drift", "stability_pvalue", "least_step", "gradual", "candidates")


def plain_findings(findings: Any) -> dict[str, Any]:
    state = dict(vars(findings))
    sample = {name: value for name, value in vars(findings.sample).items() if name != "times"}
    state["sample"] = {**sample, "index": plain_index(sample["index"])}
    state["smoothing"] = dict(vars(findings.smoothing))
    state["curves"] = [
        (level, [term[:3] for term in terms], scale, [term[:3] for term in factors])
        for level, terms, scale, factors, *_ in findings.curves
    ]
    if state.get("trees"):
        state["trees"] = tuple(findings.trees)
    if "answers" in state:
        state["answers"] = _plain_answers(findings.answers)
    return state


def plain_record(record: Any) -> dict[str, Any]:
    stream, last = record.stream, record.reader.last
    model, run_length, timed, min_change = stream.rules[:4]
    rules = {"run_length": run_length, "timed": timed, "min_change": min_change}
    rules["model"] = dict(zip(("moment", "dependence", "coded"), model, strict=False))
    return {
        **vars(record),
        "reader": {**vars(record.reader), "last": None if last is None else plain_index(last)},
        "stream": {
            "rules": rules,
            "rows": stream.rows,
            "marks": dict(vars(stream.marks)),
            "evidence": stream.evidence,
        },
        "labels": None if record.labels is None else plain_index(record.labels),
        "alarms": [alarm[:6] for alarm in record.alarms],
        "times": plain_index(record.times),
    }


def _plain_answers(answers: Any) -> dict[str, Any]:
    """Settled ones are items. Of pending ones, those that were worked out are attributes."""
    items = answers if isinstance(answers, tuple) else ()
    known = dict(zip(_ANSWERS, items, strict=False)) or vars(answers)
    missing = unanswered(math.nan)
    return {name: known.get(name, missing[name]) for name in _ANSWERS}
