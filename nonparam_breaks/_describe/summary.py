"""A fit as a report, in text and in HTML."""

from __future__ import annotations

import textwrap
from html import escape

import numpy as np
import pandas as pd

from nonparam_breaks._describe.changes import Change, changes
from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.tables import segments_table
from nonparam_breaks._describe.wording import number, printed_labels, pvalue

_TITLE = "Breaks in the conditional mean and variance"
_MIN_WIDTH = 78


class Summary:
    """A report that prints as text and shows as tables in a notebook."""

    def __init__(self, findings: Findings) -> None:
        sample, count = findings.sample, len(findings.breaks["position"])
        used = len(sample.complete_rows())
        omitted = f" ({len(sample.y) - used} omitted)" if used < len(sample.y) else ""
        self._facts = {
            "Response": sample.y_name,
            "Covariates": ", ".join(sample.x_names) or "none",
            "Rows": f"{used:,}{omitted}",
            "Method": f"{findings.method}, moment {findings.moment}",
            "Bandwidth": f"{findings.smoothing.bandwidth:.3g} ({findings.smoothing.kernel})",
            "P-value, no break": pvalue(findings.pvalue),
            "Breaks found": f"{count} at alpha {findings.alpha:g}",
        }
        if not np.isnan(findings.drift):
            self._facts["Drift"] = _drift(findings.drift, count)
        self._tables = {"Breaks": _breaks(findings)} if count else {}
        self._tables["Segments"] = _segments(findings)
        self._sentences = {
            "Breaks": [
                _sentence(time, change, sample.y_name, len(sample.x_names) > 1)
                for k, time in enumerate(self._tables["Breaks"]["time"] if count else [])
                for change in changes(findings, k)
            ]
        }
        if not count and findings.pvalue <= findings.alpha:
            self._facts["Breaks found"] += "; those that show are too small or too brief to report"
        self._cautions = [f"Warning: {caution}" for caution in findings.cautions]

    def __repr__(self) -> str:
        tables = {title: table.to_string(index=False) for title, table in self._tables.items()}
        width = max(_MIN_WIDTH, *(len(text.partition("\n")[0]) for text in tables.values()))
        lines = [_TITLE.center(width).rstrip(), "=" * width]
        lines += [
            textwrap.fill(f"{name + ':':<20}{value}", width, subsequent_indent=" " * 20)
            for name, value in self._facts.items()
        ]
        for title, text in tables.items():
            lines += [f"-- {title} ".ljust(width, "-"), text]
            lines += [
                textwrap.fill(sentence, width, subsequent_indent="    ", break_on_hyphens=False)
                for sentence in self._sentences.get(title, [])
            ]
        lines.append("=" * width)
        return "\n".join(lines + [textwrap.fill(caution, width) for caution in self._cautions])

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
            for name, value in self._facts.items()
        )
        parts = [f"<h4>{_TITLE}</h4><table>{facts}</table>"]
        for title, table in self._tables.items():
            parts.append(f"<h5>{title}</h5>{table.to_html(index=False, border=0)}")
            parts += [f"<p>{escape(line)}</p>" for line in self._sentences.get(title, [])]
        parts += [f"<p>{escape(caution)}</p>" for caution in self._cautions]
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _drift(drift: float, breaks: int) -> str:
    if not drift:
        return "none that is clear"
    where = "between the breaks" if breaks else "but has no abrupt break"
    return f"the relation drifts {where}, with a standard deviation of {number(drift)}"


def _breaks(findings: Findings) -> pd.DataFrame:
    breaks, index = findings.breaks, findings.sample.index
    rows = np.array([breaks["position"], findings.earliest_rows(), breaks["ci_high"]])
    time, low, high = np.reshape(printed_labels(index[rows.ravel()]), rows.shape)
    return pd.DataFrame(
        {
            "time": time,
            "row": breaks["position"],
            "95% interval": [f"{a} to {b}" for a, b in zip(low, high, strict=True)],
            "moment": breaks["moment"],
            "change": [", ".join(_signed(findings, k)) for k in range(len(time))],
            "p-value": [pvalue(value) for value in breaks["pvalue"]],
        }
    )


def _signed(findings: Findings, k: int) -> list[str]:
    columns = ("mean", "", "mean_change"), ("variance", "sd ", "sd_change")
    return [
        prefix + number(findings.breaks[column][k], sign="+")
        for moment, prefix, column in columns
        if findings.breaks["moment"][k] in (moment, "both")
    ]


def _sentence(time: str, change: Change, response: str, several: bool) -> str:
    subject = f"the {'mean' if change.moment == 'mean' else 'standard deviation'} of {response}"
    share = "" if np.isnan(change.share) else f"{number(100 * change.share, 2, '+')}%; "
    ends = " to ".join(number(end, sign="+") for end in (change.low, change.high))
    size = f"({share}95% interval {ends})"
    if change.along is not None and abs(change.average) < change.typical / 2:
        return (
            f"{time}: {subject} changed shape, most along {change.along}, typically by "
            f"{number(change.typical)} either way. On average it moved by "
            f"{number(change.average, sign='+')} {size}."
        )
    along = f"most along {change.along}" if change.along else "alike along every covariate"
    along = f" The curve changed {along}." if several else ""
    verb = "rose" if change.average > 0 else "fell"
    return f"{time}: {subject} {verb} by {number(abs(change.average))} {size}.{along}"


def _segments(findings: Findings) -> pd.DataFrame:
    table = segments_table(findings)
    for column in ("first", "last"):
        table[column] = printed_labels(table[column])
    for column in ("mean", "sd", "residual sd"):
        table[column] = [number(value, 4) for value in table[column]]
    return table.reset_index(names="segment")
