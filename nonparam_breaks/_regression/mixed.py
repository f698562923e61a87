"""The linear mixed model, in which the curve is integrated out and not taken as known.

    y = lines (flat prior) + bends (normal prior, of unknown variance) + noise

A curve that is fitted first absorbs part of any break, if the rows are few or x drifts, and its
error is in no standard error. Treating the spline as a random effect mends both (Ruppert, Wand and
Carroll, 2003). Detail that is finer than these terms stays as it was first fitted.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.gls import Design
from nonparam_breaks._regression.noise import cosines
from nonparam_breaks._regression.splines import Basis
from nonparam_breaks._regression.terms import CurveTerms
from nonparam_breaks._stats.blocks import block_means
from nonparam_breaks._stats.robust import QUANTILE_ROWS, spread_out
from nonparam_breaks._types import Array

# Each maps the variance of some coefficients, in units of the noise's, to its prior. They are
# judgements, which run from a curve that can follow anything to one that is all but straight.
_BEND_PRIOR = {1000.0: 0.05, 100.0: 0.1, 10.0: 0.2, 1.0: 0.25, 0.01: 0.4}
_CHANGE_PRIOR = {100.0: 0.1, 1.0: 0.2, 1e-6: 0.7}
# The terms that may change at a break, which trade the detail of its shape against time.
_MAX_CHANGING_LINES, _MAX_CHANGING_BENDS = 8, 6
# With less drift than this in all the lines together, the curve absorbs under about 2% of a step.
NEGLIGIBLE_DRIFT = 0.1


class MixedModel(NamedTuple):
    """A series of rows, or of the means of blocks, with the regressors of its curve.

    Attributes
    ----------
    table : ndarray of shape (n_terms + 1, n_values)
        The terms of the curve, the lines first, and last the values of y.
    within : ndarray of shape (n_terms + 1, n_sampled)
        The same for some rows less their block's mean, scaled to the noise of such a mean. It has
        no columns if each value is one row.
    within_blocks : ndarray of shape (n_sampled,)
        The block of each of those rows.
    line_count : int
        The number of lines.
    block : float
        The rows in a block.
    change_count : int
        The number of terms, at the end, that are a change in the curve's shape.
    """

    table: Array
    within: Array
    within_blocks: Array
    line_count: int
    block: float
    change_count: int = 0

    @property
    def values(self) -> Array:
        """The values of y."""
        return self.table[-1]

    def changing_at(self, split: int) -> MixedModel:
        """Return the model in which the leading terms may change from this value on.

        Each change has mean zero over as many values on each side as the shorter side has.
        """
        lines, terms = min(self.line_count, _MAX_CHANGING_LINES), len(self.table) - 1
        bends = np.arange(self.line_count, terms)
        largest = np.argsort(-self.table[bends].std(axis=1), kind="stable")[:_MAX_CHANGING_BENDS]
        changing, n = np.append(np.arange(lines), bends[largest]), self.table.shape[1]
        reach = min(split, n - split)
        means = self.table[changing, split - reach : split + reach].mean(axis=1, keepdims=True)
        changes = (self.table[changing] - means) * (np.arange(n) >= split)
        within = self.within[changing] * (self.within_blocks >= split)
        return self._replace(
            table=np.vstack([self.table[:-1], changes, self.table[-1]]),
            within=np.vstack([self.within[:-1], within, self.within[-1]]),
            change_count=len(changing),
        )

    def design(self) -> Design:
        """Return the regressors, with a prior for each variance of the bends and of any change.

        The weakest prior comes first. Lines too many to be estimated freely count as bends.
        """
        number, n = np.arange(len(self.table) - 1), self.table.shape[1]
        is_change = number >= len(number) - self.change_count
        is_flat = (number < self.line_count) & (2 * self.line_count < n - 1)
        is_bend = ~(is_flat | is_change)
        bend_priors = _BEND_PRIOR.items() if is_bend.any() else [(1.0, 1.0)]
        change_priors = _CHANGE_PRIOR.items() if is_change.any() else [(1.0, 1.0)]
        penalties, priors = [], []
        for (bend, bend_prior), (change, change_prior) in product(bend_priors, change_priors):
            penalties.append((is_bend / bend + is_change / change) / self.block)
            priors.append(bend_prior * change_prior)
        regressors = cosines(self.table[:-1])
        return Design(regressors, np.array(penalties), np.log(priors), condensed(self.within))


def mixed_model(
    terms: CurveTerms,
    basis: Basis,
    residuals: Array,
    fitted: Array,
    weights: Array,
    edges: Array,
) -> MixedModel:
    """Put a fitted curve's terms back into its residuals, so that they can be fitted anew.

    Parameters
    ----------
    terms, basis
        The terms, and the splines at each row.
    residuals : ndarray of shape (n_rows,)
        y less the curve, times the `weights`.
    fitted : ndarray of shape (n_terms,)
        The coefficients of the terms in that curve.
    weights : ndarray of shape (n_rows,)
        One over the size of the noise at each row.
    edges : ndarray of shape (n_values + 1,)
        The first row of each block, and the end.
    """
    n, count = len(residuals), len(edges) - 1
    table = np.vstack([terms.block_means(basis, weights, edges), block_means(residuals, edges)])
    rows = np.arange(n * (count < n)) if n <= QUANTILE_ROWS else spread_out(n, QUANTILE_ROWS)
    rows = rows[: len(rows) * (count < n)]
    blocks = edges.searchsorted(rows, "right") - 1
    within = np.vstack([terms.at(basis.at(rows)) * weights[rows], residuals[rows]])
    within = (within - table[:, blocks]) / np.sqrt(n / count)
    for each in (table, within):
        each[-1] += fitted @ each[:-1]
    return MixedModel(table, within, blocks, terms.line_count, n / count)


def condensed(observations: Array) -> Array | None:
    """Return as many observations as regressors, which say as much of the coefficients as these.

    Each column is an observation of the regressors and then y. What no regressor explains is left
    out. None stands for no observations.
    """
    if not observations.shape[1]:
        return None
    triangle = np.asarray(np.linalg.qr(observations.T, mode="r"))
    return triangle[: len(observations) - 1].T
