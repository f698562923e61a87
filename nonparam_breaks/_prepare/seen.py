"""The values of x that some rows have seen, and at which their curves can be trusted."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from nonparam_breaks._smoothing.ranks import robust_units
from nonparam_breaks._types import Array

# Judgements, which trade the rows that can be judged against trust in a curve where rows are few.
_TAIL_SHARE = 0.02  # Of the rows, at the ends of all the covariates together, that do not count.
_REACH = 0.3  # In robust standard deviations: an x so near to one that was seen counts as seen.
_CODE_REACH = 0.1  # Codes are whole numbers, so anything below 1/2 keeps them apart.


class Seen:
    """Of the columns of `x`, of which the `coded` ones are categories."""

    def __init__(self, x: Array, coded: Collection[int]) -> None:
        self._edges = [
            np.add.outer(np.unique(column), [-_CODE_REACH, _CODE_REACH]).ravel()
            if j in coded
            else _ranges(column, _TAIL_SHARE / x.shape[1])
            for j, column in enumerate(x.T)
        ]

    def by_column(self, x: Array) -> Array:
        """For each column and each row, whether a value like it was seen."""
        found = [edges.searchsorted(x[:, j]) % 2 == 1 for j, edges in enumerate(self._edges)]
        return np.array(found, bool).reshape(len(found), len(x))


def _ranges(column: Array, share: float) -> Array:
    """The ends, in order, of the ranges near these values, but for the outermost `share`."""
    outer = int(share / 2 * len(column))
    scale = robust_units(column)[1]
    values = np.sort(column)[outer : len(column) - outer]
    reach = _REACH * scale if np.ptp(column) else 1e-9 * abs(column[0]) + 1e-100
    gaps = np.flatnonzero(np.diff(values) > 2 * reach)
    ends = values[[np.append(0, gaps + 1), np.append(gaps, -1)],]
    return (ends + np.array([[-reach], [reach]])).T.ravel()
