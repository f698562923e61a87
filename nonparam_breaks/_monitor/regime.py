"""The model of the present regime, and the running evidence that it has just ended."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._monitor.contrasts import Contrasts, totals
from nonparam_breaks._monitor.filters import LAGS
from nonparam_breaks._monitor.model import Model
from nonparam_breaks._prepare.fitted_rows import FittedRows, X
from nonparam_breaks._prepare.seen import Seen
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.sequential import SequentialScores

_CHUNK = 384


class Regime:
    """Its curves are `fitted` to all its `rows`, so that none of them is more foreign than another.

    A change may have begun among the latest, so the noise is that of the first `quiet` ones.
    `trail` has the latest rows at an x that those have seen. Methods rebind its arrays and never
    write into them, so a shallow copy is independent.
    """

    def __init__(self, rows: Array, quiet: int, fitted: FittedRows, model: Model) -> None:
        self.fitted, prepared, dependence = fitted, fitted.prepared, model.dependence
        stretch = StretchModel(prepared.series, prepared.curves)
        self._scores = scores = SequentialScores(stretch, quiet, dependence)
        self._seen = Seen(rows[:quiet, X:], model.coded)
        self.trail = rows[seen := self.has_seen(rows)]
        scored = scores(prepared.series.take(seen))
        self._totals = totals(scored, slice(None))
        values = scored.values[:, : np.count_nonzero(seen[:quiet])]
        self._contrasts = Contrasts(values, self._totals, scores.of_mean, scores.odds, dependence)

    @property
    def statistic(self) -> float:
        """At the last row of the trail."""
        return float(self._terms(1).sum(dtype=float))

    def has_seen(self, rows: Array) -> Array:
        """Whether it has seen an x like that of each row."""
        return np.asarray(self._seen.by_column(rows[:, X:]).all(axis=0))

    def advance(self, rows: Array) -> Array:
        """Add rows to the trail, and return the statistic at each."""
        context = self._scores.context
        self.trail = np.concatenate([self.trail[-LAGS[-1] - context :], rows])
        scored = self._scores(self.fitted.over(self.trail[-len(rows) - context :]))
        self._totals = totals(scored, slice(-len(rows), None), self._totals)
        chunks = (self._terms(ago, _CHUNK) for ago in range(len(rows), 0, -_CHUNK))
        return np.concatenate([each.sum(axis=(0, 1), dtype=float) for each in chunks])

    def take_back(self, count: int) -> None:
        """So many of the rows that were last added."""
        if count:
            self.trail, self._totals = self.trail[:-count], self._totals[:, :-count]

    def likeliest_age(self) -> int:
        """Of the change that is likeliest now, in rows of the trail."""
        terms = self._terms(1)[..., 0]
        best = int(terms.sum(axis=1).argmax())
        age = int(self._contrasts.ages[terms[best].argmax()])
        rows = self.fitted.over(self.trail[-4 * age - 10 - self._scores.context :])
        centre, spread = self.fitted.prepared.curves.at(rows.basis)
        scored, latest = self._scores(rows), slice(None, -4 * age - 11, -1)
        # Hampel's filter holds a step in the level back by three rows.
        values = scored.values[best] if best else (rows.y - centre) / spread
        sums, weights = (each[latest].cumsum() for each in (values, scored.variances[best] + 1e-9))
        ages = np.arange(2, min(2 * age + 3, len(sums) - 3) + 1)
        share = weights[ages - 1] / weights[-1]
        chi = (sums[ages - 1] - share * sums[-1]) ** 2 / (share * (1 - share) + 1e-12)
        return int(ages[chi.argmax()])

    def _terms(self, ago: int, count: int = 1) -> Array:
        """By aspect, age and row, for up to `count` rows from so many before the end."""
        first = self._totals.shape[1] - ago
        times = np.arange(first, first + min(count, ago))
        return self._contrasts.terms(self._contrasts.chi(self._totals, times))
