"""A fit as a report, in text and in HTML."""

from __future__ import annotations

import textwrap
from html import escape

import numpy as np
import pandas as pd

from nonparam_breaks._results.findings import Findings
from nonparam_breaks._results.tables import breaks_table, printed_labels, segments_table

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
            "Rows": f"{used}{omitted}",
            "Method": f"{findings.method}, moment {findings.moment}",
            "Bandwidth": f"{findings.smoothing.bandwidth:.3g} ({findings.smoothing.kernel})",
            "P-value, no break": _pvalue(findings.pvalue),
            "Breaks found": f"{count} at alpha {findings.alpha:g}",
        }
        if not np.isnan(findings.drift):
            self._facts["Drift"] = _drift(findings.drift, count)
        self._tables = {"Breaks": _breaks(findings)} if count else {}
        self._tables["Segments"] = _segments(findings)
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
        parts += [f"<p>{escape(caution)}</p>" for caution in self._cautions]
        # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _drift(drift: float, breaks: int) -> str:
    if not drift:
        return "none that is clear"
    where = "between the breaks" if breaks else "but has no abrupt break"
    return f"the relation drifts {where}; the standard deviation of that movement is {drift:.3g}"


def _breaks(findings: Findings) -> pd.DataFrame:
    index = findings.sample.index
    table = breaks_table(findings.breaks, index)
    ends = zip(
        printed_labels(index[table["ci_low"]]), printed_labels(index[table["ci_high"]]), strict=True
    )
    return pd.DataFrame(
        {
            "time": printed_labels(table["time"]),
            "row": table["position"],
            "95% interval": [f"{low} to {high}" for low, high in ends],
            "moment": table["moment"],
            "size": table["magnitude"].map("{:.3g}".format),
            "p-value": table["pvalue"].map(_pvalue),
        }
    )


def _segments(findings: Findings) -> pd.DataFrame:
    table = segments_table(findings)
    for column in ("first", "last"):
        table[column] = printed_labels(table[column])
    for column in ("mean", "sd", "residual sd"):
        table[column] = table[column].map("{:.4g}".format)
    return table.reset_index(names="segment")


def _pvalue(value: float) -> str:
    return "<1e-16" if value < 1e-16 else f"{value:.2g}"
