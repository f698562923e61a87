"""What one break changed: the level of a curve, and its shape along some covariates.

The change is built up by forward selection. Each round adds the likeliest shape under the scan's
prior, beside those already chosen, until no other is probable.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.curves import bounded_exp
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.robust import (
    FLOOR,
    median,
    ordered,
    robust_fit,
    standard,
    tied_share,
    typical,
)
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.shapes import Scored, Shape, Term, likeliest_shapes, log_factor
from nonparam_breaks._weigh.splits import at_row

_MOST_SHAPES = 4
_PROBABLE = 1.5  # The log odds from which a part is named. Chance reaches it about once in 100.
_LEAST_SHARE = 0.04  # Of the break's mean square, for a shape: a fifth of its size.
_LEAST_TERM = 0.01  # The same for one term of a shape.
_WILD = 4.0  # Robust standard deviations, at which a residual is clipped.
_BLOCKS, _CHANCE_VARIANCE = 24, 1.5  # The variance of so many sums is often this much too large.
_SPREAD_PASSES = 2
_MIDDLING = 0.4, 0.6
_SIZE_OFFSET = 0.5  # In mean sizes. With it, the log size of normal noise is nearly symmetric.
_SD_OVER_MEAN_SIZE = np.sqrt(np.pi / 2)


class Part(NamedTuple):
    """A `term` of the change, or None for the level, with its `share` of the mean square.

    It is largest in the `cells` of that term, where the whole curve moved by `change`.
    """

    moment: Moment
    term: Term | None
    share: float
    cells: Array
    change: float


class _Rows(NamedTuple):
    series: Series
    given_x: GivenX
    split: int


def parts(
    series: Series, model: StretchModel, split: int, moment: Moment, surely: bool = True
) -> list[Part]:
    """For the one break of a series, at `split`, the largest first. `model` is of either side.

    Unless this `moment` has `surely` changed, only a shape that is probable in itself is named.
    """
    rows = _Rows(series, GivenX(series.basis), split)
    spread, found = model.spread(series), []
    mean = _Change(rows, series.y - model.centre(series), spread, series.y)
    if moment != "variance":
        found += mean.grown(surely).parts("mean", np.ones(len(spread)))
    if moment != "mean":
        found += _of_spread(rows, mean.left, spread, surely)
    total = sum(part.share for shape in found for part in shape) + 1e-300
    large = [shape for shape in found if sum(p.share for p in shape) >= _LEAST_SHARE * total]
    kept = [part for shape in large for part in shape if part.share >= _LEAST_TERM * total]
    kept = kept or [max((part for shape in found for part in shape), key=lambda p: p.share)]
    total = sum(part.share for part in kept)
    shares = [part._replace(share=part.share / total if total else 1.0) for part in kept]
    return sorted(shares, key=lambda part: -part.share)


def _of_spread(rows: _Rows, scaled: Array, spread: Array, surely: bool) -> list[list[Part]]:
    """From residuals that are `scaled` by a `spread`. In logs, a wider noise is only a level."""
    sizes = _SD_OVER_MEAN_SIZE * np.abs(scaled) + FLOOR
    after, even = np.arange(len(sizes)) >= rows.split, np.ones(len(sizes))
    usual = np.where(after, sizes[after].mean(), sizes[~after].mean())
    unit = spread * np.sqrt(usual[0] * usual[-1])
    for _ in range(_SPREAD_PASSES):  # The offset follows the change that has been fitted so far.
        logs = np.log(sizes + _SIZE_OFFSET * usual)
        change = _Change(rows, logs, even, logs).grown(surely)
        if not change.shapes:
            break
        fitted = bounded_exp(logs - change.left)
        usual = fitted * (sizes / fitted).mean()

    def measured(part: Part) -> Part:
        within = even > 0
        if part.term:
            within = np.isin(rows.series.axes.cells_of(part.term.columns), part.cells)
        if len(np.unique(after[within])) < 2 or (change.shapes and not part.term):
            return part
        difference = sizes[within & after].mean() - sizes[within & ~after].mean()
        return part._replace(change=difference * spread[within].mean())

    return [[*map(measured, own)] for own in change.parts("variance", unit)]


class _Change:
    """A regression of `values` on steps at one row, beside a curve that both sides share.

    The noise is in proportion to `scale`. `curve` is what the fit's own terms are taken from.
    """

    left: Array
    _sizes: Array

    def __init__(self, rows: _Rows, values: Array, scale: Array, curve: Array) -> None:
        self._series, given_x, self._split = rows
        self._given_x, self._scale, self._ties = given_x, scale, tied_share(rows.series.y)
        self._after = np.arange(len(values)) >= self._split
        self._curve, self.shapes = curve, list[Shape]()
        self._target = given_x.residual(self._capped(values) / scale)
        self._design = given_x.residual(self._after / scale)[None]
        self._shared = np.zeros((0, len(values)))
        self._refit()

    def grown(self, surely: bool) -> _Change:
        """With every probable shape.

        If the curve `surely` changed, the first need only be likelier than a change of level.
        """
        series, splits = self._series, at_row(len(self._scale), self._split)
        if not series.axes.each or np.ptp(self.left) < 100 * FLOOR:
            return self
        curve = self._given_x.terms(self._capped(self._curve) - self._sizes[0] * self._after)
        own = series.terms(curve, self._given_x)
        least = min(_PROBABLE, float(log_factor(self._chi(0), 1))) if surely else _PROBABLE
        most = min(_MOST_SHAPES, len(series.axes.each))
        while len(self.shapes) < most and np.ptp(self.left) >= 100 * FLOOR:
            scores, noise = self._scores()
            (shape,) = likeliest_shapes([Scored(scores, own)], series.axes, splits, noise)
            if shape.log_factor < least:
                break
            before = self._design, self._target, self._sizes, self.left
            shape = shape._replace(terms=[*map(self._centred, shape.terms)], limit=np.inf)
            self._add(shape.at(series.axes) / self._scale)
            log_prior = np.log(shape.prior)
            if log_prior + (shape.log_factor - log_prior) / self._memory(-1) < least:
                self._design, self._target, self._sizes, self.left = before
                break
            self.shapes.append(shape)
            least = _PROBABLE
        return self

    def parts(self, moment: Moment, unit: Array) -> list[list[Part]]:
        """By shape. Shares are mean squares so far. `unit` takes the values to those of y."""
        axes, sizes = self._series.axes, self._sizes
        has_level = not self.shapes or log_factor(self._chi(0) / self._memory(0), 1) > _PROBABLE
        if not has_level:
            sizes = np.append(0, robust_fit(self._design[1:], self._target, self._ties))
        shapes = [
            [Term(term.columns, size * term.values) for term in shape.terms]
            for shape, size in zip(self.shapes, sizes[1:], strict=True)
        ]
        whole = unit * (sizes[0] + sum(term.at(axes) for terms in shapes for term in terms))

        def part(term: Term) -> Part:
            cells = axes.cells_of(term.columns)
            each = [axes.each[j] for j in term.columns]
            shape = [axis.coarse_kind[0] for axis in each] if len(each) > 1 else [-1]
            counts = np.bincount(cells, None, len(term.values)).reshape(shape)
            in_order = [not axis.is_category for axis in each]
            where = _largest(term.values.reshape(shape), counts, in_order)
            square = np.square(unit * term.values.take(cells)).mean()
            return Part(moment, term, square, where, whole[np.isin(cells, where)].mean())

        level = sizes[0] * unit.mean()
        found = [[Part(moment, None, level**2, np.zeros(0, int), level)]] * bool(has_level)
        return found + [[part(term) for term in terms] for terms in shapes]

    def _add(self, values: Array) -> None:
        """A step in these values. They join the shared curve, whose splines may lack them."""
        new = np.array([self._given_x.residual(each) for each in (values, self._after * values)])
        shared, step = new - new @ self._shared.T @ self._shared
        self._shared = np.vstack(
            [self._shared, shared := shared / (np.linalg.norm(shared) + FLOOR)]
        )
        design = np.vstack([self._design, step])
        self._design = design - np.outer(design @ shared, shared)
        self._target = self._target - (self._target @ shared) * shared
        self._refit()

    def _centred(self, term: Term) -> Term:
        """Zero at a middling row, so that the level is the change that most rows had."""
        middle = np.quantile(ordered(term.at(self._series.axes)), _MIDDLING)
        return term._replace(values=term.values - np.clip(0, *middle))

    def _capped(self, values: Array) -> Array:
        return np.concatenate([*map(cap_gross_outliers, np.split(values, [self._split]))])

    def _refit(self) -> None:
        self._sizes = robust_fit(self._design, self._target, self._ties)
        self.left = self._target - self._sizes @ self._design

    def _scores(self) -> tuple[Array, Array]:
        """What is left, without its wild rows; and its variance on each side."""
        sides = [side - median(side) for side in np.split(self.left, [self._split])]
        limits = [_WILD * typical(side, self._ties) for side in sides]
        scores = standard(
            np.concatenate([s.clip(-k, k) for s, k in zip(sides, limits, strict=True)])
        )
        return scores, np.array([side.var() + 1e-6 for side in np.split(scores, [self._split])])

    def _own_step(self, k: int) -> Array:
        """The part of the k-th regressor that the others do not explain."""
        others, own = np.delete(self._design, k, axis=0), self._design[k]
        return own - np.linalg.lstsq(others.T, own, rcond=None)[0] @ others if len(others) else own

    def _chi(self, k: int) -> Array:
        """Of the k-th size in independent noise, with White's (1980) standard error."""
        own = self._own_step(k)
        return (self._sizes[k] * (own @ own)) ** 2 / (np.square(own * self.left).sum() + 1e-100)

    def _memory(self, k: int) -> float:
        """The factor by which dependence swells that variance, from sums over blocks of time."""
        products = self._own_step(k) * self.left
        starts = np.unique(np.arange(_BLOCKS) * len(products) // _BLOCKS)
        sums = np.add.reduceat(products, starts)
        return max(sums @ sums / (products @ products + 1e-100) / _CHANCE_VARIANCE, 1)


def _largest(values: Array, counts: Array, in_order: list[bool]) -> Array:
    """The box of cells around a function's peak, down to half its height along each axis.

    Ties go to the later cells.
    """
    later = np.linspace(1, 2, values.size).reshape(values.shape)
    values = values * np.sign((counts * values * np.abs(values) * later).sum())
    heights = np.where(counts > 0, values * (1 + 1e-6 * later), -np.inf)
    peak, sides = np.unravel_index(heights.argmax(), heights.shape), []
    for j, is_ordered in enumerate(in_order):
        line: Any = (*peak[:j], slice(None), *peak[j + 1 :])
        high = heights[line] >= min(heights[peak] / 2, heights[peak])
        runs = (~high & (counts[line] > 0)).cumsum()
        sides.append(high & (runs == runs[peak[j]]) if is_ordered else high)
    return np.flatnonzero(np.outer(*sides) if len(sides) > 1 else sides[0])
