"""What a search is asked, and what it answers, in positions of the rows searched."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from nonparam_breaks._segment.evidence import Evidence
from nonparam_breaks._smoothing.kernels import Smoothing
from nonparam_breaks._types import Array, Dependence, Moment

# In which each method can show a break: two of the scan's shortest segments, and twice that for
# kernel tests, whose windows need more. Both are judgements.
FEWEST_ROWS = {"scan": 10, "cpfind": 20}

Advance = Callable[[int], object]


def silent(rows: int) -> None:
    """In place of a progress bar."""


class Settings(NamedTuple):
    """`lags` are those of a lone series, on which it is conditioned.

    `categories` are columns of x. `detail` is the finest that the scan seeks in x.
    """

    method: str
    moment: Moment
    alpha: float
    min_length: int
    dependence: Dependence
    lags: tuple[int, ...] = ()
    categories: tuple[int, ...] = ()
    detail: Smoothing | None = None

    @property
    def fewest_rows(self) -> int:
        """In which the method can show a break, whatever `min_length` is."""
        return FEWEST_ROWS[self.method]

    @property
    def rows_needed(self) -> int:
        return max(2 * self.min_length, self.fewest_rows)

    @property
    def independent(self) -> bool:
        """Whether the noise is taken to be independent."""
        return self.method == "cpfind" or self.dependence == "none"


class Location(NamedTuple):
    """A break's first row, its 95% interval, the moment that changed, and over how many rows.

    It is `known` if the caller named it. `unsure` are the rows, among those that the scan
    searched, that it left out of the segments on both sides.
    """

    position: int
    low: int
    high: int
    moment: Moment
    duration: int = 1
    known: bool = False
    unsure: tuple[int, int] | None = None

    def shifted(self, rows: int) -> Location:
        position, low, high = (row + rows for row in self[:3])
        unsure = self.unsure and (self.unsure[0] + rows, self.unsure[1] + rows)
        return self._replace(position=position, low=low, high=high, unsure=unsure)


class Break(NamedTuple):
    location: Location
    evidence: Evidence


class Tested(NamedTuple):
    start: int
    stop: int
    stage: str
    evidence: Evidence


class Detection(NamedTuple):
    """`tests` starts with that of the whole series, and is empty if it was too short.

    The `profile` of the evidence over time is -log10 of a p-value.
    """

    breaks: list[Break]
    tests: list[Tested]
    profile: Array
