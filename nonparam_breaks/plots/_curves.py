"""y against x, segment by segment."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from nonparam_breaks._describe.wording import printed_ends
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._stats.robust import spread_out
from nonparam_breaks._types import Array
from nonparam_breaks.plots._display import (
    Display,
    add_legend,
    discrete_values,
    label_covariate,
    limit_to,
    plain,
    set_title,
    spacing,
)

# All of these are judgements of what can be read.
_MAX_POINTS = 3000  # In all segments. More would hide the curves.
_MAX_IN_LEGEND = 6  # Segments. More get a colour bar.
_GRID_POINTS = 200  # Enough for a curve to look smooth.
_BULK = (0.005, 0.995)  # The quantiles between which a curve is drawn, and which set the y axis.
_MAX_REACH = 0.5  # Points leave the picture if they lie this many of the bulk's ranges beyond it.
_SIDE_BY_SIDE = 0.6  # The share of the gap between discrete values over which segments are set.


class CurvesDisplay(Display):
    """y against one covariate, with each segment's mean, shaded one standard deviation each way.

    Other covariates are held at their medians, and the points are adjusted to match.

    Parameters
    ----------
    estimator : ConditionalMomentBreakDetector
        A fitted detector.
    covariate : str or int, optional
        Its name, or its position among those used. By default it is the one along which the
        breaks are largest, or else the first.
    """

    def __init__(self, estimator: Any, *, covariate: str | int | None = None):
        super().__init__(estimator)
        self._along = self._column(self._most_changed() if covariate is None else covariate)

    def _draw(self, ax: Any) -> None:
        count, sample = len(self._findings.curves), self._sample
        shades, few = ScalarMappable(Normalize(0, count - 1), "viridis"), count <= _MAX_IN_LEGEND
        ends = printed_ends(sample.index, *zip(*self._findings.segments(), strict=True))
        values, drawn = discrete_values(sample, self._along), []
        for segment, (first, last) in enumerate(zip(*ends, strict=True)):
            colour = plt.get_cmap("tab10")(segment) if few else shades.to_rgba(np.array(segment))
            style = colour, 0.15 if few else 0.6 / count, plain(f"{first} to {last}")
            drawn.append(self._draw_segment(ax, segment, values, *style))
        points, bulk = map(np.concatenate, zip(*drawn, strict=True))
        near = points[
            np.abs(points - points.clip(bulk.min(), bulk.max())) <= _MAX_REACH * np.ptp(bulk)
        ]
        if len(near) < len(points):
            limit_to(ax, np.append(near, bulk), np.append(points, bulk))
        label_covariate(ax, sample, self._along)
        ax.set_ylabel(plain(sample.y_name))
        if few:
            add_legend(ax)
        else:
            ax.figure.colorbar(shades, ax=ax, label="segment", ticks=MaxNLocator(integer=True))
        held = ", others at their medians" if len(sample.x_names) > 1 else ""
        set_title(ax, f"Mean ± 1 sd by segment{held}")

    def _draw_segment(
        self, ax: Any, segment: int, values: Array | None, colour: Any, shade: float, label: str
    ) -> tuple[Array, Array]:
        """Returns the points' heights, and those to keep in view. A discrete x has `values`."""
        findings, sample, count = self._findings, self._sample, len(self._findings.curves)
        start, stop = findings.segments()[segment]
        rows = start + sample.complete_rows(start, stop)
        if len(rows) > (most := -(-_MAX_POINTS // count)):
            rows = rows[np.unique(spread_out(len(rows), most))]
        x = sample.x[rows]

        def along(column: Array) -> Array:
            points = np.tile(sample.x_units[0], (len(column), 1))
            points[:, self._along] = column
            return points

        seen = x[:, self._along]
        y = sample.y[rows] - findings.mean(x, segment) + findings.mean(along(seen), segment)
        usual = (cap_gross_outliers(y) == y) & (cap_gross_outliers(seen) == seen)
        if values is None:
            low, high = np.quantile(seen, _BULK).clip(seen[usual].min(), seen[usual].max())
            grid, shift = np.linspace(low, high, _GRID_POINTS), 0.0
        else:
            grid = np.unique(seen)
            shift = _SIDE_BY_SIDE * spacing(values) * ((segment + 0.5) / count - 0.5)
        ax.scatter(seen[usual] + shift, y[usual], s=5, color=colour, alpha=0.35, linewidths=0)
        mean, spread = findings.mean(along(grid), segment), findings.deviation(along(grid), segment)
        if values is None:
            ax.fill_between(grid, mean - spread, mean + spread, color=colour, alpha=shade, lw=0)
        else:
            ax.vlines(grid + shift, mean - spread, mean + spread, colour, alpha=2 * shade, lw=10)
        ax.plot(grid + shift, mean, "-" if values is None else "o", color=colour, lw=2, label=label)
        return y[usual], np.concatenate(
            [np.quantile(y[usual], _BULK), mean - spread, mean + spread]
        )
