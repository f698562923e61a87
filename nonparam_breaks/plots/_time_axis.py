"""The axis of time, and the breaks on it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from nonparam_breaks._describe.findings import Findings
from nonparam_breaks._describe.wording import printed_labels, pvalue
from nonparam_breaks._input.sample import Sample
from nonparam_breaks._types import Array
from nonparam_breaks.plots._display import BREAK_COLOUR, plain, set_title, width_in_letters


def time_axis(ax: Any, sample: Sample) -> Array:
    """Label the axis, and return each row's place on it."""
    ax.margins(x=0.01)
    times, index = sample.times, sample.index
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis_date(times.tz)
        ticks = max(int(width_in_letters(ax) / 8), 5)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(times.tz, 2 + ticks // 6, ticks))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
        return (times.tz_convert(None) if times.tz else times).to_numpy()
    numeric = index.dtype.kind in "iuf" and index.is_monotonic_increasing
    ax.set_xlabel(plain(str(index.name)) if numeric and index.name else "row")
    return index.to_numpy(float) if numeric else np.arange(len(index))


def mark_breaks(ax: Any, times: Array, findings: Findings) -> None:
    """A line and a shaded interval for each, and its date where there is room, the surest first."""
    breaks, count = findings.breaks, len(findings.breaks["position"])
    at, low, high = breaks["position"], findings.earliest_rows(), breaks["ci_high"]
    names, width = printed_labels(findings.sample.index[at]), width_in_letters(ax) * 1.25
    taken: list[tuple[float, float]] = []
    for k in np.argsort(breaks["pvalue"], kind="stable"):
        ax.axvspan(times[low[k]], times[high[k]], color=BREAK_COLOUR, alpha=0.2, linewidth=0)
        ax.axvline(times[at[k]], color=BREAK_COLOUR, linewidth=1.2)
        place = (times[at[k]] - times[0]) / (times[-1] - times[0]) if times[-1] > times[0] else 0
        room = (len(names[k]) + 2) / width
        side = 1 if place + room < 1 else -1
        start, stop = sorted([place, place + side * room])
        if all(stop <= a or b <= start for a, b in taken):
            taken.append((start, stop))
            ax.annotate(
                plain(names[k]),
                (float(ax.convert_xunits(times[at[k]])), 1),
                (3 * side, -3),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="top",
                fontsize="small",
                color=BREAK_COLOUR,
                bbox={"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1},
            )
    title = f"{count} break{'s' * (count > 1)}, 95% interval shaded" if count else "No break found"
    shown = pvalue(findings.pvalue)
    set_title(ax, f"{title} (p{shown if '<' in shown else '=' + shown})")
