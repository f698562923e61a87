"""The series that the scan searches."""

from __future__ import annotations

from typing import NamedTuple

from nonparam_breaks._types import Array
from nonparam_breaks._weigh.splines import Basis


class Series(NamedTuple):
    """y, the `basis` of its curves, and the `axes` along which their shapes may change."""

    y: Array
    basis: Basis
    axes: Basis

    def at(self, start: int, stop: int) -> Series:
        rows = slice(start, stop)
        return Series(self.y[rows], self.basis.at(rows), self.axes.at(rows))
