"""What one break changed: the level of a curve, and its shape along some covariates.

The change is built up by forward selection. Each round adds the likeliest shape under the scan's
prior, beside those already chosen, until no other is probable.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Moment
from nonparam_breaks._weigh.given_x import GivenX
from nonparam_breaks._weigh.model import StretchModel
from nonparam_breaks._weigh.robust import FLOOR, median, robust_fit, standard, tied_share, typical
from nonparam_breaks._weigh.series import Series
from nonparam_breaks._weigh.shapes import Scored, Shape, Term, likeliest_shapes, log_factor
from nonparam_breaks._weigh.splits import at_row

_MOST_SHAPES = 4
_PROBABLE = 1.5  # The log odds from which a part is named. Chance reaches it about once in 100.
_LEAST_SHARE = 0.04  # Of the break's mean square, for a shape: a fifth of its size.
_LEAST_TERM = 0.01  # The same for one term of a shape.
_WILD = 4.0  # Robust standard deviations, at which a residual is clipped.
_BLOCKS, _CHANCE_VARIANCE = 24, 1.5  # The variance of so many sums is often this much too large.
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


def parts(series: Series, model: StretchModel, split: int, moment: Moment) -> list[Part]:
    """For the one break of a series, at `split`, the largest first. `model` is of either side."""
    given_x, spread = GivenX(series.basis), model.spread(series)
    residual, found = series.y - model.centre(series), []
    mean = _Change(series, given_x, split, residual, spread, series.y)
    if moment != "variance":
        found += mean.grown().parts("mean", np.ones(len(spread)))
    if moment != "mean":
        sizes = _SD_OVER_MEAN_SIZE * np.abs(mean.left)
        relative = _Change(series, given_x, split, sizes, np.ones(len(spread)), sizes)
        found += relative.grown().parts("variance", spread)
    total = sum(part.share for shape in found for part in shape) + 1e-300
    large = [shape for shape in found if sum(p.share for p in shape) >= _LEAST_SHARE * total]
    kept = [part for shape in large for part in shape if part.share >= _LEAST_TERM * total]
    kept = kept or [max((part for shape in found for part in shape), key=lambda p: p.share)]
    total = sum(part.share for part in kept)
    shares = [part._replace(share=part.share / total if total else 1.0) for part in kept]
    return sorted(shares, key=lambda part: -part.share)


class _Change:
    """A regression of `values` on steps at one row, beside a curve that both sides share.

    The noise is in proportion to `scale`. `curve` is what the fit's own terms are taken from.
    """

    def __init__(
        self, series: Series, given_x: GivenX, split: int, values: Array, scale: Array, curve: Array
    ) -> None:
        self._series, self._given_x, self._split, self._scale = series, given_x, split, scale
        self._ties, self._after = tied_share(series.y), np.arange(len(values)) >= split
        self._curve, self._shapes = curve, list[Shape]()
        self._target = given_x.residual(self._capped(values) / scale)
        self._design = given_x.residual(self._after / scale)[None]
        self._refit()

    def grown(self) -> _Change:
        """With every probable shape. The first need only be likelier than a change of level."""
        series, splits = self._series, at_row(len(self._scale), self._split)
        if not series.axes.each or np.ptp(self.left) < 100 * FLOOR:
            return self
        curve = self._given_x.terms(self._capped(self._curve) - self._sizes[0] * self._after)
        own = series.terms(curve, self._given_x)
        least = min(_PROBABLE, float(log_factor(self._chi(0), 1)))
        while len(self._shapes) < _MOST_SHAPES and np.ptp(self.left) >= 100 * FLOOR:
            scores, noise = self._scores()
            (shape,) = likeliest_shapes([Scored(scores, own)], series.axes, splits, noise)
            if shape.log_factor < least:
                break
            before = self._design, self._sizes, self.left
            shape = shape._replace(limit=np.inf)
            step = self._given_x.residual(self._after * shape.at(series.axes) / self._scale)
            self._design = np.vstack([self._design, step])
            self._refit()
            if shape.log_factor - self._chi(-1) * (1 - 1 / self._memory(-1)) / 2 < least:
                self._design, self._sizes, self.left = before
                break
            self._shapes.append(shape)
            least = _PROBABLE
        return self

    def parts(self, moment: Moment, unit: Array) -> list[list[Part]]:
        """By shape. Shares are mean squares so far. `unit` takes the values to those of y."""
        axes, sizes = self._series.axes, self._sizes
        has_level = not self._shapes or log_factor(self._chi(0) / self._memory(0), 1) > _PROBABLE
        if not has_level:
            sizes = np.append(0, robust_fit(self._design[1:], self._target, self._ties))
        shapes = [
            [Term(term.columns, size * term.values) for term in shape.terms]
            for shape, size in zip(self._shapes, sizes[1:], strict=True)
        ]
        whole = unit * (sizes[0] + sum(term.at(axes) for terms in shapes for term in terms))

        def part(term: Term) -> Part:
            cells = axes.cells_of(term.columns)
            each = [axes.each[j] for j in term.columns]
            shape = [axis.coarse_kind[0] for axis in each] if len(each) > 1 else [-1]
            counts = np.bincount(cells, None, len(term.values)).reshape(shape)
            ordered = [not axis.is_category for axis in each]
            where = _largest(term.values.reshape(shape), counts, ordered)
            square = np.square(unit * term.values.take(cells)).mean()
            return Part(moment, term, square, where, whole[np.isin(cells, where)].mean())

        level = sizes[0] * unit.mean()
        found = [[Part(moment, None, level**2, np.zeros(0, int), level)]] * bool(has_level)
        return found + [[part(term) for term in terms] for terms in shapes]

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


def _largest(values: Array, counts: Array, ordered: list[bool]) -> Array:
    """The box of cells around a function's peak, down to half its height along each axis.

    Ties go to the later cells.
    """
    later = np.linspace(1, 2, values.size).reshape(values.shape)
    values = values * np.sign((counts * values * np.abs(values) * later).sum())
    heights = np.where(counts > 0, values * (1 + 1e-6 * later), -np.inf)
    peak, sides = np.unravel_index(heights.argmax(), heights.shape), []
    for j, is_ordered in enumerate(ordered):
        line = (*peak[:j], slice(None), *peak[j + 1 :])
        high = heights[line] >= min(heights[peak] / 2, heights[peak])
        runs = (~high & (counts[line] > 0)).cumsum()
        sides.append(high & (runs == runs[peak[j]]) if is_ordered else high)
    return np.flatnonzero(np.outer(*sides) if len(sides) > 1 else sides[0])
