"""The distribution over splits that two fitted regimes imply."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array

_TEMPER = 0.85  # The regimes are only estimates. Set so that the interval covers 95%.
_MAX_ROW_EVIDENCE = 8.0


class Side(NamedTuple):
    """Every row's standardised residual, and the scale used, if it belonged to this side."""

    residual: Array
    scale: Array


class Noise(NamedTuple):
    """Whether residuals follow an AR(1); and by what factor clustering cuts their information."""

    autocorrelated: bool = False
    clustering: float = 1.0


class Placement(NamedTuple):
    """The median split, its 95% interval, and the mean log-likelihood ratio a row."""

    position: int
    low: int
    high: int
    contrast: float


def normal_loss(residual: Array) -> Array:
    return 0.5 * residual * residual


def student_loss(residual: Array) -> Array:
    return 2.5 * np.log1p(residual * residual / 4)


def place(
    left: Side, right: Side, split: int, loss: Callable[[Array], Array], noise: Noise
) -> Placement:
    """`split` is where the sides were fitted. Autocorrelated noise runs on across the break."""
    before, after, crossing = left.residual, right.residual, np.zeros(1)
    if noise.autocorrelated:
        own = np.concatenate([before[:split], after[split:]]).clip(-4, 4)
        rho = float(np.clip((own[1:] * own[:-1]).sum() / ((own * own).sum() + 1e-9), -0.95, 0.95))
        unit = (1 - rho * rho) ** -0.5
        past_left, past_right = (rho * np.append(0.0, r[:-1]) for r in (before, after))
        as_first_row = loss((after - past_left) * unit)
        before, after = (before - past_left) * unit, (after - past_right) * unit
    baseline = np.log(right.scale / left.scale) - loss(before)
    favours_left = _capped(baseline + loss(after))
    if noise.autocorrelated:
        crossing = (favours_left - _capped(baseline + as_first_row))[1:]
    running = favours_left.cumsum()
    likelihood = (running[:-1] + crossing) * _TEMPER
    low, position, high = _quantiles(likelihood)
    if noise.clustering > 1:
        wide_low, _, wide_high = _quantiles(likelihood / noise.clustering)
        low, high = min(low, wide_low), max(high, wide_high)
    peak = running[position - 1]
    contrast = (peak / position + (peak - running[-1]) / (len(running) - position)) / 2
    return Placement(position, low, high, contrast)


def _capped(evidence: Array) -> Array:
    return evidence.clip(-_MAX_ROW_EVIDENCE, _MAX_ROW_EVIDENCE)


def _quantiles(likelihood: Array) -> list[int]:
    mass = np.exp(np.maximum(likelihood - likelihood.max(), -40)).cumsum()
    return (1 + mass.searchsorted(mass[-1] * np.array([0.025, 0.5, 0.975]))).tolist()
