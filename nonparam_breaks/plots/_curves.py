"""y against x, segment by segment."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from nonparam_breaks._describe.wording import printed_labels
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks.plots._display import Display, label_covariate, plain, set_title

_MAX_POINTS = 3000
_MAX_LEGEND = 6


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
        shades = ScalarMappable(Normalize(0, count - 1), "viridis")
        for segment in range(count):
            few = count <= _MAX_LEGEND
            colour = plt.get_cmap("tab10")(segment) if few else shades.to_rgba(np.array(segment))
            self._draw_segment(ax, segment, colour, 0.15 if few else 0.6 / count)
        if count > _MAX_LEGEND:
            ax.figure.colorbar(shades, ax=ax, label="segment", ticks=MaxNLocator(integer=True))
        else:
            ax.legend(fontsize="small")
        held = ", others at their medians" if len(sample.x_names) > 1 else ""
        label_covariate(ax, sample, self._along)
        ax.set_ylabel(plain(sample.y_name))
        set_title(ax, f"Mean ± 1 sd by segment{held}")

    def _draw_segment(self, ax: Any, segment: int, colour: Any, shade: float) -> None:
        findings, sample = self._findings, self._sample
        start, stop = findings.segments()[segment]
        rows = start + sample.complete_rows(start, stop)
        rows = rows[:: -(-len(rows) * len(findings.curves) // _MAX_POINTS)]
        x = sample.x[rows]

        def along(values: Any) -> Any:
            points = np.tile(sample.x_units[0], (len(values), 1))
            points[:, self._along] = values
            return points

        seen = x[:, self._along]
        y = sample.y[rows] - findings.mean(x, segment) + findings.mean(along(seen), segment)
        usual = (cap_gross_outliers(y) == y) & (cap_gross_outliers(seen) == seen)
        coded = self._along in sample.categories
        shift = 0.6 * ((segment + 0.5) / len(findings.curves) - 0.5) * coded
        ax.scatter(seen[usual] + shift, y[usual], s=5, color=colour, alpha=0.35, linewidths=0)
        low, high = np.quantile(seen, [0.005, 0.995]).clip(seen[usual].min(), seen[usual].max())
        grid = np.unique(seen) if coded else np.linspace(low, high, 200)
        mean, spread = findings.mean(along(grid), segment), findings.deviation(along(grid), segment)
        label = plain(" to ".join(printed_labels(sample.index[[start, stop - 1]])))
        if coded:
            ax.vlines(grid + shift, mean - spread, mean + spread, colour, alpha=2 * shade, lw=10)
        else:
            ax.fill_between(grid, mean - spread, mean + spread, color=colour, alpha=shade, lw=0)
        ax.plot(grid + shift, mean, "o" if coded else "-", color=colour, linewidth=2, label=label)
