"""Curves with their confidence bands, which take the breaks as given and noise as independent."""

from __future__ import annotations

from typing import Any

from nonparam_breaks._cpfind.bands import difference_band, variance_band
from nonparam_breaks._describe.bands import band_in_units
from nonparam_breaks._describe.wording import printed_labels
from nonparam_breaks._input.parameters import check_parameters, check_position
from nonparam_breaks._results.band import Band
from nonparam_breaks._types import Moment
from nonparam_breaks.plots._display import (
    DATA_COLOUR,
    MAX_DISCRETE_VALUES,
    Display,
    add_legend,
    label_covariate,
    plain,
    say,
    set_title,
)

_ALPHA = 0.05  # The bands are 95% ones, as the breaks' intervals are.
# The axis of a variance ends by this many times its largest estimate. A judgement: where rows are
# few, the band would dwarf the curve.
_MAX_BAND_HEIGHT = 3


class DifferenceDisplay(Display):
    """The curve after a break less the curve before, with 95% bands.

    Parameters
    ----------
    estimator : ConditionalMomentBreakDetector
        A fitted detector.
    break_number : int, default=0
        The row of ``breaks_``.
    moment : {"both", "mean", "variance"}, default="both"
        With "both", `ax_` only frames the two panels, which are in `axes_`.
    covariate : str or int, optional
        Its name, or its position among those used. By default it is the one along which this
        break is largest, or else the first.
    """

    _figure_size = (9.0, 3.6)

    def __init__(
        self,
        estimator: Any,
        *,
        break_number: int = 0,
        moment: Moment = "both",
        covariate: str | int | None = None,
    ):
        super().__init__(estimator)
        check_parameters(moment=moment)
        count = max(len(self._findings.curves) - 1, 1)
        self._number = check_position("break_number", break_number, count, "breaks")
        if covariate is None:
            covariate = self._most_changed(slice(self._number, self._number + 1))
        self._moment, self._along = moment, self._column(covariate)

    def _draw(self, ax: Any) -> None:
        self.axes_ = [ax]
        if len(self._findings.curves) == 1:
            say(ax, "No break was found, so there is no difference to show.")
        elif self._moment == "both":
            ax.set_axis_off()
            height = 0.85 if ax.get_title() else 1
            self.axes_ = [ax.inset_axes((left, 0, 0.42, height)) for left in (0, 0.58)]
            self._draw_moment(self.axes_[0], "mean")
            self._draw_moment(self.axes_[1], "variance")
            self.axes_[1].set_ylabel("")
        else:
            self._draw_moment(ax, self._moment)
        _explain_bands(self.axes_)

    def _draw_moment(self, ax: Any, moment: str) -> None:
        sample, smoothing = self._sample, self._findings.smoothing
        (start, split), (_, stop) = self._findings.segments()[self._number : self._number + 2]
        x, y = sample.standardised(start, stop)
        before = len(sample.complete_rows(start, split))
        band = difference_band(x, y, before, self._along, moment, smoothing, _ALPHA)
        _draw_band(
            ax, band_in_units(band, sample, self._along, moment), self._along in sample.categories
        )
        if len(band.x):
            ax.axhline(0, color="0.2", linewidth=0.8, linestyle="--")
        label_covariate(ax, sample, self._along)
        ax.set_ylabel("after less before")
        (when,) = printed_labels(sample.index[[split]])
        set_title(ax, f"{moment.capitalize()} change, {when}")


class VarianceDisplay(Display):
    """A segment's conditional variance, with 95% bands.

    Parameters
    ----------
    estimator : ConditionalMomentBreakDetector
        A fitted detector.
    segment : int, default=-1
        The segment's number.
    covariate : str or int, default=0
        Its name, or its position among those used.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        segment: int = -1,
        covariate: str | int = 0,
    ):
        super().__init__(estimator)
        self._segment = check_position("segment", segment, len(self._findings.curves), "segments")
        self._along = self._column(covariate)

    def _draw(self, ax: Any) -> None:
        sample, (start, stop) = self._sample, self._findings.segments()[self._segment]
        x, y = sample.standardised(start, stop)
        band = variance_band(x, y, self._along, self._findings.smoothing, _ALPHA)
        band = band_in_units(band, sample, self._along, "variance")
        _draw_band(ax, band, self._along in sample.categories)
        if len(band.x):
            ax.set_ylim(0, min(1.05 * band.high.max(), _MAX_BAND_HEIGHT * band.estimate.max()))
        label_covariate(ax, sample, self._along)
        ax.set_ylabel(plain(f"variance of {sample.y_name}"))
        span = " to ".join(printed_labels(sample.index[[start, stop - 1]]))
        set_title(ax, f"Segment {self._segment}: {span}")
        _explain_bands([ax])


def _draw_band(ax: Any, band: Band, coded: bool) -> None:
    if not len(band.x):
        say(ax, "No value of x has enough rows.")
        return
    few = (
        coded or len(band.x) <= MAX_DISCRETE_VALUES
    )  # A discrete x: nothing lies between its values.
    for low, high, shade, name in (
        (band.low, band.high, 0.15, "95% simultaneous"),
        (band.pointwise_low, band.pointwise_high, 0.3, "95% pointwise"),
    ):
        draw = ax.vlines if few else ax.fill_between
        draw(band.x, low, high, color=DATA_COLOUR, alpha=shade, linewidth=12 * few, label=name)
    ax.plot(band.x, band.estimate, "o" if few else "-", color=DATA_COLOUR)


def _explain_bands(panels: list[Any]) -> None:
    """One legend, for the first panel that has bands."""
    for ax in panels:
        if ax.get_legend_handles_labels()[0]:
            return add_legend(ax, title="Bands assume independent noise")
