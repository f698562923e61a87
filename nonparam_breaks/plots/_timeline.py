"""Pictures along time."""

from __future__ import annotations

from typing import Any

import numpy as np

from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array
from nonparam_breaks.plots._display import DATA_COLOUR, Display, add_legend, limit_to, plain
from nonparam_breaks.plots._residuals import ResidualsDisplay  # noqa: F401  0.2 pickled it here.
from nonparam_breaks.plots._time_axis import mark_breaks, time_axis

_MAX_POINTS = 4000  # A lowest and a highest value for each of 2,000 pixels across.
# In multiples of the threshold, and judgements of how to keep it in sight: the scale of evidence
# turns logarithmic above the first if a peak passes the second, and is at least the third high.
_LINEAR_UP_TO, _MAX_LINEAR_PEAK, _MIN_HEIGHT = 2, 8, 2.5


class SeriesDisplay(Display):
    """y over time, with each break and its 95% location interval."""

    _figure_size = (9.0, 3.4)

    def _draw(self, ax: Any) -> None:
        y = np.where(np.isfinite(self._sample.y), self._sample.y, np.nan)
        rows, times = _outline(y), time_axis(ax, self._sample.index, self._sample.times)
        ax.plot(times[rows], y[rows], color=DATA_COLOUR, linewidth=0.6)
        # A stray value may leave the picture, but not a regime, however brief and far off.
        parts = [y[start:stop] for start, stop in self._findings.segments()]
        capped = np.concatenate([cap_gross_outliers(part[~np.isnan(part)]) for part in parts])
        limit_to(ax, capped, y)
        ax.set_ylabel(plain(self._sample.y_name))
        mark_breaks(ax, times, self._findings).keep_above(capped.max())


class EvidenceDisplay(Display):
    """The evidence for a break at each time, with the threshold that `alpha` sets.

    Each break has a peak at -log10 of its p-value, and so has the best candidate that failed in
    each segment. A peak falls away as the evidence for its date does.
    """

    _figure_size = (9.0, 3.4)

    def _draw(self, ax: Any) -> None:
        findings, times = self._findings, time_axis(ax, self._sample.index, self._sample.times)
        profile, rows = findings.profile, self._sample.complete_rows()
        middles = times[rows[(2 * np.arange(len(profile)) + 1) * len(rows) // (2 * len(profile))]]
        ax.fill_between(middles, profile, color=DATA_COLOUR, alpha=0.25, linewidth=0)
        ax.plot(middles, profile, color=DATA_COLOUR, linewidth=1)
        threshold = -np.log10(findings.alpha)
        if findings.profile_is_pvalue:
            style = {"color": "0.2", "linewidth": 0.8, "linestyle": "--"}
            ax.axhline(threshold, label=f"alpha = {findings.alpha:g}", **style)
            add_legend(ax)
            ax.set_ylabel("evidence (-log10 p)")
            if profile.max() > _MAX_LINEAR_PEAK * threshold:
                ax.set_yscale("symlog", linthresh=_LINEAR_UP_TO * threshold)
                ax.yaxis.set_major_formatter("{x:g}")
        else:  # Stored in format 1.
            scan = findings.method == "scan"
            ax.set_ylabel("evidence (log10)" if scan else "studentised difference")
        ax.set_ylim(0, max(1.25 * profile.max(), _MIN_HEIGHT * threshold))
        mark_breaks(ax, times, findings).keep_above(profile.max())


def _outline(y: Array) -> Array:
    """The rows to draw: in a long series, the lowest and highest of each short run."""
    if len(y) <= _MAX_POINTS:
        return np.arange(len(y))
    width = -(-2 * len(y) // _MAX_POINTS)
    runs = np.append(y, np.full(-len(y) % width, np.nan)).reshape(-1, width)
    low = np.nan_to_num(runs, nan=np.inf).argmin(axis=1)
    high = np.nan_to_num(runs, nan=-np.inf).argmax(axis=1)
    return np.unique(np.array([low, high]) + width * np.arange(len(runs)))
