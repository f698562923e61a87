"""Pictures along time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from nonparam_breaks._input.time_index import as_times
from nonparam_breaks._results.findings import Findings
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array
from nonparam_breaks.plots._display import BREAK_COLOUR, DATA_COLOUR, Display, plain

_MAX_POINTS = 4000


class SeriesDisplay(Display):
    """y over time, with each break and its 95% location interval."""

    _figure_size = (9.0, 3.4)

    def _draw(self, ax: Any) -> None:
        y = np.where(np.isfinite(self._sample.y), self._sample.y, np.nan)
        rows, times = _outline(y), _time_axis(ax, self._sample.index)
        ax.plot(times[rows], y[rows], color=DATA_COLOUR, linewidth=0.6)
        # A stray value may leave the picture, but not a regime, however brief and far off.
        parts = [y[start:stop] for start, stop in self._findings.segments()]
        capped = np.concatenate([cap_gross_outliers(part[~np.isnan(part)]) for part in parts])
        if 0 < (span := np.ptp(capped)) < np.nanmax(y) - np.nanmin(y):
            ax.set_ylim(capped.min() - 0.1 * span, capped.max() + 0.1 * span)
        ax.set_ylabel(plain(self._sample.y_name))
        _mark_breaks(ax, times, self._findings)


class EvidenceDisplay(Display):
    """The evidence for a break at each time.

    For the scan, each break and the best candidate in each segment has a peak at -log10 of its
    p-value, which falls away as the likelihood of its date does; the dashed line is `alpha`.
    For the paper's method it is the largest studentised difference across the whole series.
    """

    _figure_size = (9.0, 3.0)

    def _draw(self, ax: Any) -> None:
        profile, times = self._findings.profile, _time_axis(ax, self._sample.index)
        rows = self._sample.complete_rows()
        middles = times[rows[(2 * np.arange(len(profile)) + 1) * len(rows) // (2 * len(profile))]]
        ax.fill_between(middles, profile, color=DATA_COLOUR, alpha=0.25, linewidth=0)
        ax.plot(middles, profile, color=DATA_COLOUR, linewidth=1)
        ax.set_ylim(0, max(1.1 * profile.max(), 5))
        if self._findings.scanned:
            ax.axhline(-np.log10(self._findings.alpha), color="0.2", linewidth=0.8, linestyle="--")
            ax.set_ylabel("-log10 p-value")
        else:  # A scan stored in format 1 has a profile on a scale of its own.
            scan = self._findings.method == "scan"
            ax.set_ylabel("evidence (log10)" if scan else "studentised difference")
        _mark_breaks(ax, times, self._findings)


def _time_axis(ax: Any, index: pd.Index) -> Array:
    """Label the axis, and return each row's place on it."""
    ax.margins(x=0.01)
    if (times := as_times(index)) is not None:
        ax.xaxis_date(times.tz)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(tz=times.tz))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.tz))
        return (times.tz_convert(None) if times.tz else times).to_numpy()
    numeric = index.dtype.kind in "iuf" and index.is_monotonic_increasing
    ax.set_xlabel(plain(str(index.name)) if numeric and index.name else "row")
    return index.to_numpy(float) if numeric else np.arange(len(index))


def _mark_breaks(ax: Any, times: Array, findings: Findings) -> None:
    breaks, count = findings.breaks, len(findings.breaks["position"])
    for at, low, high in zip(breaks["position"], breaks["ci_low"], breaks["ci_high"], strict=True):
        ax.axvspan(times[low], times[high], color=BREAK_COLOUR, alpha=0.2, linewidth=0)
        ax.axvline(times[at], color=BREAK_COLOUR, linewidth=1.2)
    title = f"{count} break{'s' * (count > 1)}, 95% interval shaded" if count else "No break found"
    pvalue = "< 1e-16" if findings.pvalue < 1e-16 else f"= {findings.pvalue:.2g}"
    ax.set_title(f"{title} (p {pvalue})", loc="left")


def _outline(y: Array) -> Array:
    """The rows to draw: in a long series, the lowest and highest of each short run."""
    if len(y) <= _MAX_POINTS:
        return np.arange(len(y))
    width = -(-2 * len(y) // _MAX_POINTS)
    runs = np.append(y, np.full(-len(y) % width, np.nan)).reshape(-1, width)
    low = np.nan_to_num(runs, nan=np.inf).argmin(axis=1)
    high = np.nan_to_num(runs, nan=-np.inf).argmax(axis=1)
    return np.unique(np.array([low, high]) + width * np.arange(len(runs)))
