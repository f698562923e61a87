"""The terms in which the mixed model writes a curve: lines, and bends of decreasing size.

A *line* is a covariate itself, or the indicator of one category. The k-th *bend* of a covariate is
cos(k π u) / k², where u runs from 0 to 1 over its range. With independent normal coefficients, the
bends have about the prior of a cubic smoothing spline (Wahba, 1978). Each term is held as the
coefficients of one covariate's linear splines, so that it can be summed without a dense matrix.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.splines import Basis
from nonparam_breaks._stats.robust import QUANTILE_ROWS, spread_out
from nonparam_breaks._types import Array

# Judgements of detail against time, since a fit costs the cube of the number of terms.
_MAX_BENDS = 8  # Of one covariate.
_ALL_BENDS = 18  # Shared among the covariates,
_MAX_BENT_COLUMNS = 6  # of which so many may bend.
# A line's drift is the share of its variance that lies between so many equal blocks of time.
_DRIFT_BLOCKS = 16


class Term(NamedTuple):
    """A function of one `column` of a basis, by its `values` at that column's knots."""

    column: int
    values: Array
    is_line: bool


class CurveTerms(NamedTuple):
    """Some `terms`, the lines first. `drift` has that of each line, in decreasing order."""

    terms: list[Term]
    drift: Array

    @property
    def line_count(self) -> int:
        """The number of lines."""
        return len(self.drift)

    def at(self, basis: Basis) -> Array:
        """Return the terms at each row, with the shape (n_terms, n_rows)."""
        table = np.empty((len(self.terms), basis.lower.shape[1]))
        for column, numbers, values in self._by_column():
            lower = basis.lower[column] - basis.starts[column]
            table[numbers] = np.diff(values).take(lower, axis=1) * basis.upper_height[column]
            table[numbers] += values.take(lower, axis=1)
        return table

    def block_means(self, basis: Basis, weights: Array, edges: Array) -> Array:
        """Return the means of the terms times the `weights`, between each two `edges`."""
        lengths = np.diff(edges)
        if len(lengths) == len(weights):
            return self.at(basis) * weights
        table = np.empty((len(self.terms), len(lengths)))
        blocks = np.arange(len(lengths)).repeat(lengths)
        for column, numbers, values in self._by_column():
            size = values.shape[1]
            cells = blocks * size + (basis.lower[column] - basis.starts[column])
            sums, upper = (
                np.bincount(cells, each, len(lengths) * size).reshape(-1, size)
                for each in (weights, weights * basis.upper_height[column])
            )
            table[numbers] = (values @ sums.T + np.diff(values) @ upper[:, :-1].T) / lengths
        return table

    def coefficients_of(self, basis: Basis, splines: Array) -> Array:
        """Return the coefficients with which the terms come nearest to a sum of `splines`."""
        basis = _sample(basis)
        table, coefficients = self.at(basis), np.zeros(len(self.terms))
        table -= table.mean(axis=1, keepdims=True)
        for column, numbers, _ in self._by_column():
            gram = table[numbers] @ table[numbers].T
            gram += (1e-9 * gram.trace() + 1e-100) * np.eye(len(gram))
            cross = table[numbers] @ basis.column(column, splines)
            coefficients[numbers] = np.linalg.solve(gram, cross)
        return coefficients

    def _by_column(self) -> list[tuple[int, list[int], Array]]:
        """Return each column, the numbers of its terms, and their values at its knots."""
        numbers: dict[int, list[int]] = {}
        for number, term in enumerate(self.terms):
            numbers.setdefault(term.column, []).append(number)
        return [
            (column, own, np.array([self.terms[number].values for number in own]))
            for column, own in numbers.items()
        ]


def drifting_lines(basis: Basis, categories: Collection[int], most: int) -> CurveTerms:
    """Return the lines that vary in these rows, up to the `most` that drift furthest.

    Each has mean 0 and variance 1. The columns of the basis that are `categories` have a line for
    every level but the commonest. A line that does not drift at all has a drift of about 15 / n.
    """
    if not basis.size:
        return CurveTerms([], np.zeros(0))
    n, sample = basis.lower.shape[1], _sample(basis)
    rows = sample.lower.shape[1]
    lines = []
    for column, knots in enumerate(basis.knots.values()):
        if column in categories:
            places = np.rint(sample.lower[column] + sample.upper_height[column]).astype(np.intp)
            counts = np.bincount(places - basis.starts[column], minlength=len(knots))
            counts[counts.argmax()] = 0
            lines += [Term(column, level, True) for level in np.eye(len(knots))[counts > 0]]
        else:
            lines.append(Term(column, knots, True))
    table = CurveTerms(lines, np.zeros(len(lines))).at(sample)
    means = table.mean(axis=1)
    table -= means[:, None]
    deviations = np.sqrt(np.einsum("ij,ij->i", table, table) / rows)
    blocks = min(_DRIFT_BLOCKS, rows)
    sums = np.add.reduceat(table, np.arange(blocks) * rows // blocks, axis=1)
    between = np.square(sums).sum(axis=1) * blocks / (rows * deviations + 1e-100) ** 2
    drift = between - (blocks - 1) * (1 / rows - 1 / n)  # Less what sampling the rows added.
    varies = np.flatnonzero(deviations > 1e-9 * (1 + np.abs(means)))
    kept = varies[np.argsort(-drift[varies], kind="stable")[:most]]
    terms = [lines[k]._replace(values=(lines[k].values - means[k]) / deviations[k]) for k in kept]
    return CurveTerms(terms, drift[kept])


def with_bends(lines: CurveTerms, basis: Basis, categories: Collection[int]) -> CurveTerms:
    """Return these lines, followed by the bends of the first few that are numbers."""
    numbers = [
        line for line in lines.terms if line.column not in categories and len(line.values) > 2
    ]
    numbers, bends, sample = numbers[:_MAX_BENT_COLUMNS], [], _sample(basis)
    for line, values in zip(numbers, lines._replace(terms=numbers).at(sample), strict=True):
        angles = np.pi * (line.values - values.min()) / np.ptp(values)
        for k in range(1, min(_MAX_BENDS, _ALL_BENDS // len(numbers), len(angles) - 1) + 1):
            bends.append(Term(line.column, np.cos(k * angles.clip(0, np.pi)) / k**2, False))
    return lines._replace(terms=lines.terms + bends)


def _sample(basis: Basis) -> Basis:
    """Return the basis at enough rows to show its moments, in time order."""
    n = basis.lower.shape[1]
    return basis if n <= QUANTILE_ROWS else basis.at(np.sort(spread_out(n, QUANTILE_ROWS)))
