"""What the displays share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, TypeVar

import matplotlib.pyplot as plt

from nonparam_breaks._input.parameters import check_position
from nonparam_breaks._results.findings import findings_of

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

    def _column(self, covariate: str | int) -> int:
        """A covariate by name, or by position among those the detector used."""
        names = self._sample.x_names
        if not isinstance(covariate, str):
            return check_position("covariate", covariate, len(names), "covariates")
        if covariate not in names:
            raise ValueError(f"covariate={covariate!r} is not one of those used: {names}.")
        return names.index(covariate)


def plain(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def say(ax: Any, message: str) -> None:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, color="0.4")
    ax.set(xticks=[], yticks=[])
