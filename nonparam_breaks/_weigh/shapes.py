"""The shape in x in which a series of scores changes most, under the prior over forms.

Here the scores are taken to be independent. The shape is then weighed against the family of noise
with the prior that gives it, in white noise, the Bayes factor of all the forms that resemble it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nonparam_breaks._types import Array
from nonparam_breaks._weigh import forms
from nonparam_breaks._weigh.axes import Axes
from nonparam_breaks._weigh.channel import SIZE_PRICE
from nonparam_breaks._weigh.forms import Forms
from nonparam_breaks._weigh.noise import log_sum
from nonparam_breaks._weigh.robust import median, spread_out
from nonparam_breaks._weigh.splits import Splits

_PAIRED = 24  # Past so many covariates, only the most promising are paired.
_POOLED_ROWS = 4.0  # With which a cell's share of later rows is drawn towards that of all cells.
_BATCH = 200_000  # Splits times forms that are weighed at once: about a processor's cache.
_FEW_PRODUCTS = 2000  # Up to so many, one large product is quicker than one for each space.
_RIDGE = 0.1  # In rows. It keeps a slope finite on a side where its covariate stands still.
# A sum of slopes may vary far more on one side, as after a broken join. Held to so many standard
# deviations of the other side, it leaves that one its share of the blocks.
_LIMIT = 3.0
# The prior of a line along the only covariate. No shape has more, not even a lone flag's only one,
# so that the same quantiles hold for any covariates.
USUAL_SHAPE = 0.4
_SAMPLE = 2048
_TINY = np.float32(1e-6)


class Term(NamedTuple):
    """A function of one or two `columns` of the axes, by its value in each of their cells."""

    columns: tuple[int, ...]
    values: Array

    def at(self, axes: Axes) -> Array:
        return self.values.take(axes.cells_of(self.columns))


class Shape(NamedTuple):
    """A sum of terms, its prior probability, and its log Bayes factor in independent noise.

    Its values stay within a `limit` of their median.
    """

    terms: list[Term]
    prior: float = 0.0
    log_factor: float = -np.inf
    limit: float = np.inf

    def at(self, axes: Axes) -> Array:
        values = sum((term.at(axes) for term in self.terms[1:]), self.terms[0].at(axes))
        if np.isinf(self.limit):
            return values
        return (values - median(values)).clip(-self.limit, self.limit)

    def leading_column(self, axes: Axes) -> int:
        return max(self.terms, key=lambda term: term.at(axes).std()).columns[0]


class Scored(NamedTuple):
    """`scores` by row, and by axis the value in each cell of the fit's `own` term for them."""

    scores: Array
    own: list[Array]


def log_factor(chi: Array, dimension: Array | int) -> Array:
    """For a normal change in a space of functions, whose variance has a flat prior in its log.

    It is Laplace's approximation for Zellner's g-prior. With one dimension it is a channel's.
    """
    spare = dimension - 1
    full = np.maximum(chi, spare)
    fitted = full - spare - dimension * np.log((full + 1) / dimension)
    return (fitted - np.log(dimension)) / 2 - SIZE_PRICE


def less_moving_mean(values: Array) -> Array:
    """So that a shape takes up no change of level."""
    return values - uniform_filter1d(values, moving_rows(len(values)))


def moving_rows(n: int) -> int:
    return max(n // 8, 40) | 1


def likeliest_shapes(
    series: list[Scored], axes: Axes, splits: tuple[Splits, Splits], noise: Array | None = None
) -> list[Shape]:
    """One for each series. `noise` is the variance of the scores in each block, if it is not 1."""
    search = _Search(series, axes, noise)
    search.along_each(splits[0])
    if len(axes.each) > 1:
        search.along_whole_curve(splits[0])
        search.along_all_slopes(splits[1])
        search.along_pairs(splits[1])
    return search.shapes


class _Contrasts(NamedTuple):
    """Later less earlier scores by series, table, split and cell; and their variances."""

    values: Array
    variances: Array

    def chi(self, functions: Array) -> Array:
        """Of each column of the functions, beside a change of level."""
        variances, total = self.variances, self.variances.sum(axis=-1, keepdims=True) + _TINY
        own = variances @ (functions * functions)
        spread = own * np.float32(1.001) - np.square(variances @ functions) / total
        return np.square(self.values @ functions) / (spread + _TINY)

    def chi_of_best(self, kind: Forms) -> Array:
        """Of the best function in each space. Where x is spread as usual, it is the space's own."""
        products = self.values @ kind.stacked
        sizes = products / (self.variances @ np.square(kind.stacked) + _TINY)
        if sizes.size <= _FEW_PRODUCTS:
            fitted = (sizes[..., None, :] * kind.owners) @ kind.stacked.T
            spread = (np.square(fitted) @ self.variances[..., None])[..., 0]
        else:
            spread, first = np.empty((*sizes.shape[:-1], len(kind.bases)), np.float32), 0
            for k, basis in enumerate(kind.bases):
                fitted = sizes[..., first : (first := first + basis.shape[1])] @ basis.T
                spread[..., k] = np.einsum("...c,...c,...c->...", fitted, fitted, self.variances)
        return np.square((sizes * products) @ kind.owners.T) / (spread + _TINY)

    def best(self, basis: Array) -> Array:
        """By least squares, if the basis is orthogonal."""
        return (self.values @ basis) / (self.variances @ (basis * basis) + _TINY) @ basis.T


class _Search:
    """It keeps, for each series, the likeliest shape so far."""

    def __init__(self, series: list[Scored], axes: Axes, noise: Array | None) -> None:
        self._series, self._axes, self._noise = series, axes, noise
        self._count = count = len(axes.each)
        # What one covariate cannot have, it has no prior for.
        self._total = 1.0 if count > 1 else forms.ONE_COVARIATE + forms.OWN_TERM
        self._best = np.full(len(series), -np.inf)
        self.shapes = [Shape([])] * len(series)
        self._evidence = np.zeros(count)
        self._along_own: Array | float = 0.0

    def along_each(self, splits: Splits) -> None:
        each, prior = self._axes.each, np.log(forms.ONE_COVARIATE / self._total / self._count)
        own_prior = np.log(forms.OWN_TERM / self._total / self._count)
        for kind, tables in _batches([((j,), axis.forms) for j, axis in enumerate(each)], splits):
            cells = (self._axes.cells[j] for (j,) in tables)
            contrasts = self._contrasts(cells, len(kind.functions), splits)
            own = np.array([[s.own[j] for (j,) in tables] for s in self._series], np.float32)
            own = own[..., None]
            log_prior = np.append(own_prior, kind.log_prior + prior)
            evidence = self._weigh(tables, kind, contrasts, splits, log_prior, own)
            for k, (j,) in enumerate(tables):
                self._evidence[j] = evidence[:, k].max()
            self._along_own += (contrasts.values @ own)[..., 0].sum(axis=1)

    def along_whole_curve(self, splits: Splits) -> None:
        """Every term of the fit grows or shrinks alike."""
        few = self._axes.at(spread_out(len(splits.block), _SAMPLE))
        variance = self._contrasts(iter([0]), 1, splits).variances[0, :, 0] + _TINY
        for s, (_, own) in enumerate(self._series):
            terms = [Term((j,), values) for j, values in enumerate(own)]
            if spread := Shape(terms).at(few).var():
                chi = np.asarray(self._along_own)[s] ** 2 / variance / (spread + 1e-9)
                at = (chi / 2 + splits.log_weight).argmax()
                factor = log_factor(chi[at], 1) + np.log(forms.WHOLE_CURVE)
                self._offer(s, Shape(terms), factor + splits.log_weight[at], factor, chi[at])

    def along_all_slopes(self, splits: Splits) -> None:
        """Chow's (1960) test: each side has a linear regression of its own on the covariates."""
        axes, columns, noise = self._axes, self._promising(), self._noise
        lines = [axes.each[j].line for j in columns]
        count, ends = len(lines) + 1, splits.block.searchsorted(np.arange(splits.blocks + 1))
        products = [np.zeros((count, count + len(self._series)))]
        for k, rows in enumerate(map(slice, ends[:-1], ends[1:])):
            x = [line.take(axes.cells[j, rows]) for j, line in zip(columns, lines, strict=True)]
            table = np.array([np.ones(len(x[0])), *x, *(s.scores[rows] for s in self._series)])
            products.append(table[:count] @ table.T / (1 if noise is None else noise[k]))
        sides = np.diff(np.cumsum(products, axis=0)[splits.edges], axis=0)
        sides = sides[..., 1:, 1:] - sides[..., 1:, :1] * sides[..., :1, 1:] / sides[..., :1, :1]
        gram, cross = sides[..., : len(lines)], sides[..., len(lines) :]
        both = [np.concatenate([each, each.sum(axis=0, keepdims=True)]) for each in (gram, cross)]
        slopes = np.linalg.solve(both[0] + _RIDGE * np.eye(len(lines)), both[1])
        explained = (slopes * both[1]).sum(axis=2)
        for s, chi in enumerate(np.maximum(explained[0] + explained[1] - explained[2], 0).T):
            at = (chi / 2 + splits.log_weight).argmax()
            change = (slopes[1] - slopes[0])[at, :, s]
            terms = [
                Term((j,), by * line) for j, by, line in zip(columns, change, lines, strict=True)
            ]
            lengths = np.diff(ends[splits.edges[:, at]])
            limit = _LIMIT * np.sqrt(np.maximum(gram[:, at] @ change @ change / lengths, 0).min())
            factor = log_factor(chi[at], len(lines)) + np.log(forms.ALL_SLOPES)
            shape = Shape(terms, limit=limit)
            self._offer(s, shape, factor + splits.log_weight[at], factor, chi[at])

    def along_pairs(self, splits: Splits) -> None:
        each, columns = self._axes.each, self._promising()
        kinds = {j: each[j].coarse_kind for j in columns}
        coarse = {j: each[j].coarse.take(self._axes.cells[j]) for j in columns}
        pairs = combinations(sorted(columns, key=kinds.__getitem__), 2)
        found = [((j, k), forms.along_pair(kinds[j], kinds[k])) for j, k in pairs]
        for kind, tables in _batches(found, splits):
            cells = (coarse[j] * np.uint8(kinds[k][0]) + coarse[k] for j, k in tables)
            contrasts = self._contrasts(cells, len(kind.functions), splits)
            log_prior = kind.log_prior + np.log(forms.PAIR / len(found))
            self._weigh(tables, kind, contrasts, splits, log_prior)

    def _promising(self) -> list[int]:
        """An interaction is likeliest among covariates that matter, or that changed alone."""
        effects = [np.ptp(term) for term in self._series[0].own]
        ranks = np.argsort(np.argsort([np.negative(effects), -self._evidence]))
        return sorted(np.argsort(ranks.min(axis=0), kind="stable")[:_PAIRED].tolist())

    def _contrasts(self, tables: Iterator[Array | int], cells: int, splits: Splits) -> _Contrasts:
        """Each cell's later rows against its earlier ones, so that the curve's misfit cancels."""
        offsets, size = (splits.block + 1) * cells, (splits.blocks + 1) * cells
        weights = [None, *(each.scores for each in self._series)]
        sums = np.array(
            [[np.bincount(at, w, size) for w in weights] for at in (offsets + t for t in tables)]
        )
        sums = sums.reshape(len(sums), len(weights), -1, cells).swapaxes(0, 1)
        totals = sums.sum(axis=2, keepdims=True)
        sums[1:] -= sums[0] * (totals[1:] / np.maximum(totals[0], 1))
        if self._noise is not None:
            sums = np.concatenate([sums, sums[:1] * np.append(0, self._noise)[:, None]])
        start, middle, stop = (
            running.take(at, axis=2)
            for running in [sums.cumsum(axis=2).astype(np.float32)]
            for at in splits.edges
        )
        before, after = middle - start, stop - middle
        rows = before[0] + after[0]
        usual = after[0].sum(axis=-1, keepdims=True) / rows.sum(axis=-1, keepdims=True)
        later = (after[0] + _POOLED_ROWS * usual) / (rows + _POOLED_ROWS)
        earlier, scores = 1 - later, slice(1, len(weights))
        mass = 0 if self._noise is None else -1
        variances = after[mass] * earlier * earlier + before[mass] * later * later
        values = after[scores] * earlier - before[scores] * later
        if cells > 1:  # A change of level is not one of shape.
            total = variances.sum(axis=-1, keepdims=True) + _TINY
            values -= variances * (values.sum(axis=-1, keepdims=True) / total)
        return _Contrasts(values, variances)

    def _weigh(
        self,
        tables: list[tuple[int, ...]],
        kind: Forms,
        contrasts: _Contrasts,
        splits: Splits,
        log_prior: Array,
        own: Array | None = None,
    ) -> Array:
        """Offer the likeliest form, and return the evidence for that of each series and table."""
        parts = [] if own is None else [contrasts.chi(own)]
        parts += [contrasts.chi(kind.functions)]
        parts += [contrasts.chi_of_best(kind)]
        chi = np.concatenate(parts, axis=-1)
        single = chi.shape[-1] - len(kind.bases)
        wide = [min(basis.shape[1], len(basis) - 1) for basis in kind.bases]
        dimensions = np.array([1] * single + wide)
        at = (chi + np.float32(2 * splits.log_weight[:, None])).argmax(axis=2)
        largest = np.take_along_axis(chi, at[:, :, None], axis=2)[:, :, 0]
        evidence = log_factor(largest, dimensions) + log_prior + splits.log_weight[at]
        for s, each in enumerate(evidence):
            table, form = np.unravel_index(each.argmax(), each.shape)
            if each[table, form] <= self._best[s]:
                continue
            split = at[s, table, form]
            if own is not None and not form:
                values = own[s, table, :, 0]
            elif form < single:
                values = kind.functions[:, form - (own is not None)]
            else:
                one = _Contrasts(
                    contrasts.values[s, table, split], contrasts.variances[table, split]
                )
                values = one.best(kind.bases[form - single])
            alike = chi[s, table, split].astype(float)
            total = log_sum(log_factor(alike, dimensions) + log_prior)
            term = Term(tables[table], values.astype(float))
            self._offer(s, Shape([term]), each[table, form], total, alike[form])
        return evidence.max(axis=-1)

    def _offer(self, s: int, shape: Shape, evidence: Array, total: Array, chi: Array) -> None:
        """`total` is the log Bayes factor, times the prior, of the forms like this shape."""
        if evidence > self._best[s]:
            log_prior = np.clip(total - log_factor(chi, 1), -200, np.log(USUAL_SHAPE))
            self._best[s] = evidence
            self.shapes[s] = shape._replace(prior=float(np.exp(log_prior)), log_factor=float(total))


def _batches(
    tables: Sequence[tuple[tuple[int, ...], Forms]], splits: Splits
) -> Iterator[tuple[Forms, list[tuple[int, ...]]]]:
    """The columns of tables that have the same forms, a few at a time."""
    alike = defaultdict(list)
    for columns, kind in tables:
        alike[id(kind)].append((columns, kind))
    for group in alike.values():
        kind = group[0][1]
        step = max(_BATCH // (len(splits.log_weight) * len(kind.log_prior)), 1)
        for first in range(0, len(group), step):
            yield kind, [columns for columns, _ in group[first : first + step]]
