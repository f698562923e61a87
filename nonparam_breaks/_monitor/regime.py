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

_CHUNK_ROWS = 384  # Whose terms are held at once. It affects only time and memory.
# To date a change, the rows around its rough age are searched. These are judgements: more rows
# give a better reference, but may hold other changes.
_WINDOW_AGES = 4  # The window is so many times that age,
_WINDOW_EXTRA_ROWS = 10  # and so many rows more.
_SEARCHED_AGES = 2  # The age found is at most so many times the rough one, plus the filter's delay.
_FILTER_DELAY = 3  # Hampel's filter, a median of 7, holds a step in the level back by these rows.
_MIN_ROWS_AFTER = 2
_MIN_ROWS_BEFORE = 3


class Regime:
    """Its curves are `fitted` to all its `rows`, so that none of them is more foreign than another.

    A change may have begun among the latest, so the noise is that of the first `quiet` ones.
    `trail` has the latest rows at an x that those have seen. Methods rebind its arrays and never
    write into them, so a shallow copy is independent.
    """

    def __init__(self, rows: Array, quiet: int, fitted: FittedRows, model: Model) -> None:
        self.fitted = fitted
        prepared = fitted.prepared
        dependence = model.dependence
        stretch = StretchModel(prepared.series, prepared.curves)
        self._scores = scores = SequentialScores(stretch, quiet, dependence)
        self._seen = Seen(rows[:quiet, X:], model.coded)
        seen = self.has_seen(rows)
        self.trail = rows[seen]
        scored = scores(prepared.series.take(seen))
        self._totals = totals(scored, slice(None))
        values = scored.values[:, : np.count_nonzero(seen[:quiet])]
        self._contrasts = Contrasts(values, self._totals, scores.of_mean, scores.odds, dependence)

    @property
    def statistic(self) -> float:
        """The Shiryaev-Roberts statistic at the last row of the trail."""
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
        chunks = (self._terms(ago, _CHUNK_ROWS) for ago in range(len(rows), 0, -_CHUNK_ROWS))
        return np.concatenate([each.sum(axis=(0, 1), dtype=float) for each in chunks])

    def take_back(self, count: int) -> None:
        """Remove the last `count` rows that were added."""
        if count:
            self.trail, self._totals = self.trail[:-count], self._totals[:, :-count]

    def likeliest_age(self) -> int:
        """The age, in rows of the trail, at which the likeliest aspect's CUSUM contrast peaks."""
        terms = self._terms(1)[..., 0]
        best = int(terms.sum(axis=1).argmax())
        age = int(self._contrasts.ages[terms[best].argmax()])
        window = _WINDOW_AGES * age + _WINDOW_EXTRA_ROWS
        rows = self.fitted.over(self.trail[-window - self._scores.context :])
        centre, spread = self.fitted.prepared.curves.at(rows.basis)
        scored = self._scores(rows)
        # For the level, the plain residuals have none of the filter's delay.
        values = scored.values[best] if best else (rows.y - centre) / spread
        newest_first = slice(None, -window - 1, -1)
        sums = values[newest_first].cumsum()
        weights = (scored.variances[best] + 1e-9)[newest_first].cumsum()
        oldest = min(_SEARCHED_AGES * age + _FILTER_DELAY, len(sums) - _MIN_ROWS_BEFORE)
        ages = np.arange(_MIN_ROWS_AFTER, oldest + 1)
        share = weights[ages - 1] / weights[-1]
        chi = (sums[ages - 1] - share * sums[-1]) ** 2 / (share * (1 - share) + 1e-12)
        return int(ages[chi.argmax()])

    def _terms(self, ago: int, count: int = 1) -> Array:
        """By aspect, age and row, for up to `count` rows from so many before the end."""
        first = self._totals.shape[1] - ago
        times = np.arange(first, first + min(count, ago))
        return self._contrasts.terms(self._contrasts.chi(self._totals, times))
