"""What has been learned of the present regime, and the evidence that it has ended."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nonparam_breaks._monitor.contrasts import Contrasts, totals
from nonparam_breaks._monitor.filters import LAGS
from nonparam_breaks._monitor.scorer import Scored, Scorer
from nonparam_breaks._prepare.covariates import derive
from nonparam_breaks._prepare.cycles import Clock, seasons, year_at
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._smoothing.ranks import robust_units
from nonparam_breaks._types import Array, Dependence, Moment
from nonparam_breaks._weigh.curves import Curves, fit_curves
from nonparam_breaks._weigh.splines import Basis, basis

# The columns of a table of rows. The covariates follow.
POSITION, DAY, Y, X = 0, 1, 2, 3
FITTED = DAY  # In a trail.
_LATEST = 48  # Rows, at most, that are not learned from, since a change may have begun among them.
_SPARSE = 0.02  # The share of the rows, at the ends of x, that is too thin to count as seen.
_ROBUST_PRICE = 1.2  # The variance of a robust level, over that of a mean.
_FAR = 1e9  # Standardised values stop here, so that running totals keep their precision.
_GAP = 0.75  # In robust standard deviations: x within a wider gap has not been seen.
_CHUNK = 384


class Model(NamedTuple):
    """`coded` are the covariates that are categories."""

    moment: Moment
    dependence: Dependence
    coded: list[int]


class Regime:
    """Learned from its `rows`. A short one takes its cycles and interactions from `earlier` too.

    `trail` has the latest rows that were watched: a position, whether it was learned from, y, and
    the covariates with those derived from them.
    """

    def __init__(self, rows: Array, model: Model, earlier: Array | None) -> None:
        learned = rows[: len(rows) - min(len(rows) // 8, _LATEST)]
        hats, curves = self._learn_covariates(learned if earlier is None else earlier, model)
        x, y = self._covariates(rows)
        self._units = robust_units(y[: len(learned)])
        own, y = (
            x[: len(learned)],
            cap_gross_outliers(_standardised(y[: len(learned)], self._units)),
        )
        if earlier is not None or self._year.any():
            curves = fit_curves(hats := basis(own), y)
        phases = max((len(cycle.levels) for cycle in self._derived.cycles), default=0)
        leverage = _ROBUST_PRICE * phases / len(learned if earlier is None else earlier)
        self.scorer = Scorer(hats, y, curves, model.dependence, leverage)
        self._edges = [_seen_ranges(column, _SPARSE / len(own.T)) for column in own.T]
        if self._derived.interaction:
            self._edges.pop()
        self.trail = self.watched(rows)[0]
        self.trail[:, FITTED] = self.trail[:, POSITION] <= learned[-1, POSITION]
        scored = self.scored(self.trail)
        self._totals = totals(scored, slice(None))
        odds = np.array([aspect.odds for aspect in self.scorer.aspects])
        values = scored.values[:, self.trail[:, FITTED] > 0]
        self.contrasts = Contrasts(
            values, self._totals, self.scorer.of_mean, odds, model.dependence
        )

    @property
    def unit(self) -> float:
        """Of the residuals, in units of y."""
        return self._units[1]

    def watched(self, rows: Array) -> tuple[Array, Array]:
        """The rows at an x that has been seen, in the form of the trail; and which those are."""
        x, y = self._covariates(rows)
        seen = np.ones(len(rows), bool)
        for j, edges in enumerate(self._edges):
            seen &= edges.searchsorted(x[:, j]) % 2 == 1
        table = np.concatenate([rows[:, :X], x], axis=1)
        table[:, FITTED], table[:, Y] = 0, _standardised(y, self._units)
        return table[seen], seen

    def advance(self, watched: Array) -> Array:
        """Add rows to the trail, and return the statistic at each."""
        self.trail = np.concatenate([self.trail[-LAGS[-1] - self.scorer.context :], watched])
        scored = self.scored(self.trail[-len(watched) - self.scorer.context :])
        self._totals = totals(scored, slice(-len(watched), None), self._totals)
        end, found = self._totals.shape[1], []
        for start in range(end - len(watched), end, _CHUNK):
            chi = self.contrasts.chi(self._totals, np.arange(start, min(start + _CHUNK, end)))
            found.append(
                self.contrasts.terms(chi).reshape(-1, chi.shape[2]).sum(axis=0, dtype=float)
            )
        return np.concatenate(found)

    def scored(self, trail: Array) -> Scored:
        return self.scorer(trail[:, X:], trail[:, Y], trail[:, FITTED])

    def chi(self, ago: int) -> Array:
        """By aspect and age, so many watched rows before the last."""
        return self.contrasts.chi(self._totals, np.array([self._totals.shape[1] - 1 - ago]))

    def _learn_covariates(self, rows: Array, model: Model) -> tuple[Basis, Curves]:
        """Also returns the basis and the curves of these rows."""
        self._ranks = {j: _ranks(rows[:, X + j], rows[:, Y]) for j in model.coded}
        self._x_units = np.reshape([robust_units(c) for c in self._ranked(rows).T], (-1, 2)).T
        centre, scale = robust_units(rows[:, Y])
        x, y = self._x(rows), cap_gross_outliers(_standardised(rows[:, Y], (centre, scale)))
        self._dated = not np.isnan(rows[0, DAY])
        clock = self._clock(rows)
        self._derived, x, hats, curves = derive(x, y, clock, model.dependence)
        self._year = np.zeros(0)
        if model.dependence != "none" and self._dated:
            fitted = curves.at(hats)[0]
            self._year = scale * seasons(y - fitted, clock, fitted, x)
        self.has_derived = bool(any(self._derived) or self._year.any())
        return hats, curves

    def _covariates(self, rows: Array) -> tuple[Array, Array]:
        """With those that are derived; and y less its yearly cycle."""
        x, y = self._x(rows), rows[:, Y]
        if self.has_derived:
            return self._derived.at(x, self._clock(rows)), y - year_at(self._year, rows[:, DAY])
        return x, y

    def _ranked(self, rows: Array) -> Array:
        x = rows[:, X:].copy() if self._ranks else rows[:, X:]
        for j, ranks in self._ranks.items():
            x[:, j] = ranks.take(x[:, j].astype(np.intp), mode="clip")
        return x

    def _x(self, rows: Array) -> Array:
        return _standardised(self._ranked(rows), self._x_units)

    def _clock(self, rows: Array) -> Clock:
        return Clock(rows[:, POSITION].astype(np.intp), rows[:, DAY] if self._dated else None)


def _standardised(values: Array, units: Any) -> Array:
    return np.minimum(np.maximum((values - units[0]) / units[1], -_FAR), _FAR)


def _ranks(codes: Array, y: Array) -> Array:
    """By code, a category's place in order of median y. Unknown ones, and the last code, get -1."""
    present, ranks = np.unique(codes), np.full(int(codes.max()) + 2, -1.0)
    order = np.argsort([np.median(y[codes == code]) for code in present], kind="stable")
    ranks[present[order].astype(np.intp)] = np.arange(len(present))
    return ranks


def _seen_ranges(column: Array, share: float) -> Array:
    """The ends, in order, of the ranges that hold these values, but for the outermost `share`."""
    outer = int(share / 2 * len(column))
    values = np.sort(column)[outer : len(column) - outer]
    gaps = np.flatnonzero(np.diff(values) > _GAP)
    return (values[[np.append(0, gaps + 1), np.append(gaps, -1)],] + [[-1e-9], [1e-9]]).T.ravel()
