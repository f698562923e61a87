"""Which responses took part in a common break, in which moment, and by how much."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nonparam_breaks._common.pool import Steps, pools
from nonparam_breaks._common.stretches import PanelStretches, moment_of
from nonparam_breaks._measure.jumps import jump
from nonparam_breaks._segment.records import Location
from nonparam_breaks._segment.stretches import Span
from nonparam_breaks._smoothing.fit import cap_gross_outliers
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.noise import log_sum
from nonparam_breaks._weigh.odds import any_of
from nonparam_breaks._weigh.shapes import log_factor

# Of the responses that take part, each as likely. Above these, one would count with no evidence.
_SHARES = np.linspace(0.02, 0.7, 18)
_CLEAR = 2.0  # The log odds from which a second moment is named.
_NEVER = -30.0


class Members(NamedTuple):
    """By response. One with no rows on a side has a `probability` of 0, and no jump."""

    probability: Array
    moment: Array
    jump: Array
    jump_se: Array


def members(stretches: PanelStretches, location: Location, span: Span) -> Members:
    """For one break between its neighbours."""
    (start, stop), dependence = span, stretches.settings.dependence
    row, count = location.position - start, len(stretches.scores.level)
    odds = {"mean": [np.full(count, _NEVER)], "variance": [np.full(count, _NEVER)]}
    for name, prior, own, values, parts in stretches.aspects(start, stop):
        alone = _steps(values, row, dependence)
        chi = np.square(alone.sizes / alone.errors)
        if parts.shared:
            apart = _apart_from_most(_steps(parts.own, row, dependence), parts.loadings)
            # Of a response's own part, no more counts than the response itself moved that way.
            moved = np.minimum(np.abs(apart.sizes), alone.sizes * np.sign(apart.sizes))
            chi = np.fmax(chi, np.square(np.maximum(moved, 0) / apart.errors))
        logs = np.full(count, _NEVER)
        logs[own] = np.where(
            np.isnan(alone.sizes), _NEVER, log_factor(np.nan_to_num(chi), 1) + np.log(prior)
        )
        odds[moment_of(name)].append(logs)
    mean, variance = (log_sum(np.array(odds[moment]), axis=0) for moment in ("mean", "variance"))
    moments = np.where(mean >= variance, "mean", "variance")
    moments = np.where(np.minimum(mean, variance) > _CLEAR, "both", moments)
    residuals = stretches.scores.residuals[:, start:stop]
    jumps = np.array([_jump(each, row, location.duration, dependence) for each in residuals])
    return Members(_probabilities(any_of(np.array([mean, variance]), 1)), moments, *jumps.T)


def _steps(values: Array, row: int, dependence: Dependence) -> Steps:
    found = np.empty((2, len(values)))
    for own, pool in pools(values, dependence):
        found[:, own] = pool.steps_at(row)
    return Steps(found[0], found[1] + 1e-100)


def _apart_from_most(steps: Steps, loadings: list[Array]) -> Steps:
    """The steps of the responses' own parts, less what a factor put there.

    A factor takes up some of a step in a few responses, and so leaves its opposite in the others.
    That is put back: it is the weighted median of the steps over the loadings.
    """
    sizes = steps.sizes
    for slopes in loadings:
        if (known := np.isfinite(sizes) & (slopes != 0)).any():
            ratios, weights = sizes[known] / slopes[known], np.abs(slopes / steps.errors)[known]
            running = weights[order := np.argsort(ratios)].cumsum()
            sizes = sizes - slopes * ratios[order[running.searchsorted(running[-1] / 2)]]
    return steps._replace(sizes=sizes)


def _probabilities(logs: Array) -> Array:
    """From each response's log Bayes factor, given that at least one took part."""
    heard = logs > _NEVER / 2
    odds = np.log(_SHARES / (1 - _SHARES))[:, None] + logs
    some = np.logaddexp(0, odds).sum(axis=1) + 1e-300
    weights = heard.sum() * np.log1p(-_SHARES) + some
    weights = np.exp(np.maximum(weights - weights.max(), -600))
    return heard * np.minimum(weights @ expit(odds) / (weights @ -np.expm1(-some) + 1e-300), 1)


def _jump(residual: Array, row: int, width: int, dependence: Dependence) -> tuple[float, float]:
    sides = [side[np.isfinite(side)] for side in np.split(residual, [row])]
    if min(map(len, sides)) < 2:
        return np.nan, np.nan
    values = np.concatenate([*map(cap_gross_outliers, sides)])
    size, error = jump(
        values / (unit := np.abs(values).max() or 1.0), len(sides[0]), width, dependence
    )
    return unit * size, unit * error
