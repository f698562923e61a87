"""The settings of a monitor's model."""

from __future__ import annotations

from typing import NamedTuple

from nonparam_breaks._prepare.fitted_rows import FittedRows
from nonparam_breaks._types import Array, Dependence, Moment


class Model(NamedTuple):
    """`coded` are the covariates that are categories."""

    moment: Moment
    dependence: Dependence
    coded: list[int]

    def fit(self, rows: Array, earlier: Array | None = None) -> FittedRows:
        return FittedRows(rows, self.coded, self.dependence, earlier)
