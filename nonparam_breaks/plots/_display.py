"""What the displays share."""

from __future__ import annotations

import textwrap
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np

from nonparam_breaks._describe import storage
from nonparam_breaks._describe.findings import findings_of
from nonparam_breaks._input.parameters import check_position
from nonparam_breaks._input.sample import Sample
from nonparam_breaks.plots._former_states import plain_findings

DATA_COLOUR, BREAK_COLOUR = "#3b6ea5", "#c0392b"
_Self = TypeVar("_Self", bound="Display")


class Display(ABC):
    """After drawing, `ax_` and `figure_` hold the matplotlib objects."""

    _figure_size = (7.0, 4.2)

    def __init__(self, estimator: Any) -> None:
        self._findings = findings_of(estimator)
        self._sample = self._findings.sample

    @classmethod
    def from_estimator(
        cls: type[_Self],
        estimator: Any,
        *,
        ax: Any = None,
        **options: Any,
    ) -> _Self:
        """Draw a fitted detector on `ax`, or on a new figure. `options` are the class's."""
        return cls(estimator, **options).plot(ax=ax)

    def plot(self: _Self, ax: Any = None) -> _Self:
        """Draw on `ax`, or on a new figure."""
        if ax is None:
            ax = plt.subplots(figsize=self._figure_size, layout="constrained")[1]
        self.ax_, self.figure_ = ax, ax.figure
        self._draw(ax)
        return self

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...

    def _most_changed(self, among: slice = slice(None)) -> int:
        """The covariate with the largest share `among` these breaks. Ties go to the first."""
        parts, names = self._findings.attribution, self._sample.x_names
        shares = parts["share"] * np.isin(
            parts["position"], self._findings.breaks["position"][among]
        )
        return int(np.argmax([shares[parts["covariate"] == name].sum() for name in names] or [0]))

    def _column(self, covariate: str | int) -> int:
        """A covariate by name, or by position among those the detector used."""
        if not self._sample.columns:  # A lone series is drawn as one category.
            self._sample = replace(
                self._sample,
                x=np.zeros((len(self._sample.y), 1)),
                x_names=["no covariate"],
                x_units=np.array([[0.0], [1.0]]),
                categories={0: [""]},
            )
            self._findings = replace(self._findings, sample=self._sample)
        names = self._sample.x_names
        if not isinstance(covariate, str):
            return check_position("covariate", covariate, len(names), "covariates")
        if covariate not in names:
            raise ValueError(f"covariate={covariate!r} is not one of those used: {names}.")
        return names.index(covariate)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_sample"}
        state["_findings"] = storage.to_plain(self._findings)
        return {**state, "_format_version": storage.FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_format_version" in state:
            storage.check_version(state.pop("_format_version"))
        else:
            state["_findings"] = plain_findings(state["_findings"])
        self.__dict__.update(state)
        self._findings = storage.from_plain(state["_findings"])
        self._sample = self._findings.sample


def plain(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def say(ax: Any, message: str) -> None:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, color="0.4")
    ax.set(xticks=[], yticks=[])


def width_in_letters(ax: Any) -> float:
    """About how many letters of the usual size fit across the axes."""
    points = ax.get_window_extent().width * 72 / ax.figure.dpi
    return float(points / (0.6 * plt.rcParams["font.size"]))


def set_title(ax: Any, title: str) -> None:
    """In the one place that `Axes.set_title` uses, so that the caller's own replaces it."""
    if not ax.get_title():
        ax.set_title(
            plain(textwrap.fill(title, max(int(width_in_letters(ax)), 16))), fontsize="medium"
        )


def label_covariate(ax: Any, sample: Sample, column: int) -> None:
    ax.set_xlabel(plain(sample.x_names[column]))
    if labels := sample.categories.get(column):
        step = -(-3 * len(labels) // int(width_in_letters(ax) + 1))
        names = [plain(f"{name:g}" if isinstance(name, float) else name) for name in labels]
        crowded = sum(len(name) + 1 for name in names[::step]) > width_in_letters(ax)
        ax.set_xticks(range(len(labels))[::step], names[::step], rotation=90 * crowded)
