"""The noise model: one family of spectra, from white noise to a smooth trend.

Stationary noise has nearly independent cosine coefficients (Müller and Watson, 2008). A member of
the family gives them one variance in each band of frequencies, so its likelihood, which is
Whittle's, needs only each band's sum of squares.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from nonparam_breaks._types import Array, Dependence

LEAST_LOG_CHANCE = -60.0  # Against the largest term of a sum. Less is lost, and slow to compute.

# The grid of spectra. These are judgements: a finer grid costs time in proportion.
_BAND_RATIO = 2 ** (1 / 3)  # A third of an octave.
_CORNER_RATIO, _SIZE_RATIO = 3.0, 4.0  # From one member to the next.
_WEAKEST = 8.0  # The weakest slow part, in times white noise at the lowest frequency.
_STRONGEST = 100.0  # The strongest, at the highest frequency.

# The prior over it, also by judgement. The table has it for each lag-1 correlation.
_AUTOREGRESSIONS = {0.0: 0.5, -0.6: 0.02, -0.3: 0.03, 0.15: 0.1, 0.3: 0.1, 0.5: 0.1, 0.7: 0.08}
_AUTOREGRESSIONS |= {0.82: 0.04, 0.9: 0.03}
_SHORT_MEMORY_ROWS = 10  # Longer memory is wander. It is 1 / (1 - rho) for the largest rho.
_SHORT_ODDS = 0.15  # Of short memory against wander.
_LINE_WEIGHT = 3.0  # Of a straight line, against any other shape of wander.


class Family:
    """The spectra for `n` values, each of `block` rows. The first member is white noise.

    `precision` is by member and band. A band has so many `counts` of cosines, around its `middles`.
    """

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n = n
        powers = _BAND_RATIO ** np.arange(np.log(n) / np.log(_BAND_RATIO) + 1)
        edges = np.unique(np.ceil(n / powers).astype(np.intp)) - 1
        self._starts, self.counts = edges[:-1], np.diff(edges)
        self.middles = frequency(np.sqrt((edges[:-1] + 1) * edges[1:]), n)
        even = (self.counts == 1) & (edges[1:] % 2 == 0) & (edges[1:] < n / 2)
        slow = _slow_parts(self.middles, even, block, dependence)
        table = {0.0: 1.0} if dependence == "none" else _AUTOREGRESSIONS
        rho = np.array(list(table))[:, None]
        short = (1 - rho) ** 2 + rho * self.middles**2
        precision = (short[:, None] / (1 + slow.spectra)).reshape(-1, len(self.middles))
        # Scaled to innovations of unit variance, all members have the same determinant.
        volume = np.add.outer(np.log(short) @ self.counts, -np.log1p(slow.spectra) @ self.counts)
        self.precision = precision * np.exp(volume.reshape(-1, 1) / (1 - n))
        self._slow_share = slow.wanders[:, None] * slow.spectra / (1 + slow.spectra)
        self.wanders = np.tile(slow.wanders, len(short))
        self.is_line = np.tile(slow.is_line, len(short))
        prior = np.outer(list(table.values()), slow.prior).ravel()
        prior[0] = 0
        for members, odds in ((self.wanders, 1.0), (~self.wanders, _SHORT_ODDS)):
            prior[members] *= odds / (prior[members].sum() or 1.0)
        self._log_prior = np.log(prior + 1e-300)

    def totals(self, values: Array) -> Array:
        """Sums over each band, along the last axis."""
        return np.add.reduceat(values, self._starts, axis=-1)

    def spectrum(self, members: Array | int) -> Array:
        """The precision of every cosine coefficient."""
        return self.precision[members].repeat(self.counts, axis=-1)

    def slow_share(self, posterior: Array) -> Array:
        """The expected share of each band's variance that is wander."""
        return posterior.reshape(-1, len(self._slow_share)).sum(axis=0) @ self._slow_share

    def short_variance(self, posterior: Array, squares: Array) -> float:
        """The expected variance of the slowest cosine, less the part that is wander."""
        variances = (posterior * squares / self.precision[:, 0]).reshape(-1, len(self._slow_share))
        return float(variances.sum(axis=0) @ (1 - self._slow_share[:, 0])) / (self.n - 1)

    def log_joint(self, squares: Array, odds: float) -> Array:
        """Log prior times likelihood of each member, from its weighted sum of squares.

        The scale is integrated out under Jeffreys's prior. `odds` are those of wander against
        white noise.
        """
        log_prior = self._log_prior + math.log(odds)
        log_prior[0] = 0
        return log_prior - (self.n - 1) / 2 * np.log(squares)


def family(n: int, block: int, dependence: Dependence) -> Family:
    # In blocks longer than short memory, every slow part is wander, so one family serves them all.
    return _cached_family(n, min(block, _SHORT_MEMORY_ROWS + 1), dependence)


_cached_family = lru_cache(maxsize=256)(Family)


def cosines(values: Array) -> Array:
    """Coefficients 1 to n - 1. The mean is left out, as it is free."""
    return dct(values, norm="ortho")[..., 1:]


def frequency(k: Array, n: int) -> Array:
    """2 sin(ω / 2): the gain of a first difference at the k-th cosine."""
    return 2 * np.sin(np.pi / (2 * n) * k)


def chances(logs: Array) -> Array:
    """From log chances of which the largest is near 0."""
    return np.exp(np.maximum(logs, LEAST_LOG_CHANCE))


def log_sum(logs: Array, axis: int | None = None) -> Array:
    """As scipy's logsumexp, whose checks cost more than the sum on arrays this small."""
    if axis is None:
        top = logs.max()
        return top + np.log(chances(logs - top).sum())
    top = logs.max(axis=axis, keepdims=True)
    return np.log(chances(logs - top).sum(axis=axis)) + top.squeeze(axis)


class _SlowParts(NamedTuple):
    """A row for each, of which the first is no slow part at all."""

    spectra: Array
    wanders: Array
    prior: Array
    is_line: Array


def _slow_parts(omega: Array, even: Array, block: int, dependence: Dependence) -> _SlowParts:
    """Spectra a (ω² + c²)^-d, and last those of a straight line.

    With no corner c, d = 1/2 is long memory, 1 is a random walk and 2 a smooth trend.
    A corner makes the movement die away after about 1 / c values.
    """
    corners = _CORNER_RATIO ** -np.arange(np.log(1 / omega[0]) / np.log(_CORNER_RATIO))
    corner = np.concatenate([np.zeros(3), corners, corners, [0]])[:, None]
    power = np.concatenate([[0.5, 1, 2], np.repeat([1, 2], len(corners)), [2]])[:, None]
    shapes = ((omega**2 + corner**2) / (omega[0] ** 2 + corner**2)) ** -power
    shapes[-1] *= ~even  # A straight line has no power in the even cosines.
    wanders = corner[:, 0] * _SHORT_MEMORY_ROWS < block
    allowed = {"auto": True, "short": ~wanders, "none": False}[dependence]
    steps = np.log(_STRONGEST / _WEAKEST / shapes[:, -1]) / np.log(_SIZE_RATIO)
    counts = np.ceil(np.maximum(steps, 1)).astype(np.intp) * allowed
    shape = np.arange(len(shapes)).repeat(counts)
    sizes = _WEAKEST * _SIZE_RATIO ** (np.arange(len(shape)) - shape.searchsorted(shape))
    is_line = shape == len(shapes) - 1
    prior = np.where(is_line, _LINE_WEIGHT, 1.0)
    return _SlowParts(
        spectra=np.vstack([np.zeros(len(omega)), sizes[:, None] * shapes[shape]]),
        wanders=np.append(False, wanders[shape]),
        prior=np.append(prior.sum() or 1.0, prior),
        is_line=np.append(False, is_line),
    )
