"""The noise model: one family of spectra, from white noise to a smooth trend.

Stationary noise has nearly independent cosine coefficients (Müller and Watson, 2008). A member of
the family gives them one variance in each band of frequencies, so its likelihood needs only each
band's sum of squares.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.fft import dct

from nonparam_breaks._types import Array, Dependence

_BAND_RATIO = 2 ** (1 / 3)
_AUTOREGRESSIONS = {0.0: 0.5, -0.6: 0.02, -0.3: 0.03, 0.15: 0.1, 0.3: 0.1, 0.5: 0.1, 0.7: 0.08}
_AUTOREGRESSIONS |= {0.82: 0.04, 0.9: 0.03}
_SHORT_MEMORY_ROWS = 10
_SHORT_ODDS = 0.15  # Of short memory against wander.
_WEAKEST = 8.0  # Times white noise, at the lowest frequency.
_STRONGEST = 100.0  # The same, at the highest.
_SIZE_RATIO = 4.0
_LINE_WEIGHT = 3.0


class Family:
    """The spectra for `n` values, each of `block` rows. The first member is white noise."""

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n = n
        powers = _BAND_RATIO ** np.arange(np.log(n) / np.log(_BAND_RATIO) + 1)
        self._edges = np.unique(np.ceil(n / powers).astype(np.intp)) - 1
        self.counts = np.diff(self._edges)
        self.middles = middles = frequency(np.sqrt((self._edges[:-1] + 1) * self._edges[1:]), n)
        even = (self.counts == 1) & (self._edges[1:] % 2 == 0) & (self._edges[1:] < n / 2)
        table = {0.0: 1.0} if dependence == "none" else _AUTOREGRESSIONS
        rho = np.array(list(table))[:, None]
        short = (1 - rho) ** 2 + rho * middles**2
        slow, wanders, slow_prior, is_line = _slow_parts(middles, even, block, dependence)
        precision = (short[:, None] / (1 + slow)).reshape(-1, len(middles))
        # Scaled to innovations of unit variance, all members have the same determinant.
        volume = np.add.outer(np.log(short) @ self.counts, -np.log1p(slow) @ self.counts)
        self.precision = precision * np.exp(volume.reshape(-1, 1) / (1 - n))
        self._slow_share = wanders[:, None] * slow / (1 + slow)
        self.wanders = np.tile(wanders, len(short))
        self.is_line = np.tile(is_line, len(short))
        prior = np.outer(list(table.values()), slow_prior).ravel()
        prior[0] = 0
        for members, odds in ((self.wanders, 1.0), (~self.wanders, _SHORT_ODDS)):
            prior[members] *= odds / (prior[members].sum() or 1.0)
        self._base = np.log(prior + 1e-300)

    def totals(self, values: Array) -> Array:
        """Sums over each band, along the last axis."""
        return np.add.reduceat(values, self._edges[:-1], axis=-1)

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

        The scale is integrated out. `odds` are those of wander against white noise.
        """
        base = self._base + np.log(odds)
        base[0] = 0
        return base - (self.n - 1) / 2 * np.log(squares)


@lru_cache(maxsize=256)
def family(n: int, block: int, dependence: Dependence) -> Family:
    return Family(n, block, dependence)


def cosines(values: Array) -> Array:
    """Coefficients 1 to n - 1. The mean is left out, as it is free."""
    return dct(values, norm="ortho")[..., 1:]


def frequency(k: Array, n: int) -> Array:
    """2 sin(ω / 2): the gain of a first difference at the k-th cosine."""
    return 2 * np.sin(np.pi / (2 * n) * k)


def log_sum(logs: Array, axis: int | None = None) -> Array:
    """As scipy's logsumexp, whose checks cost more than the sum on arrays this small."""
    top = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(np.maximum(logs - top, -60)).sum(axis=axis)) + top.squeeze(axis)


def _slow_parts(
    omega: Array, even: Array, block: int, dependence: Dependence
) -> tuple[Array, Array, Array, Array]:
    """Spectra a (ω² + c²)^-d, zero first; whether each is wander; their prior; which are lines.

    With no corner c, d = 1/2 is long memory, 1 is a random walk and 2 a smooth trend.
    A corner makes the movement die away after about 1 / c values.
    """
    corners = 3.0 ** -np.arange(np.log(1 / omega[0]) / np.log(3))
    kinds = [(0.5, 0.0), (1, 0.0), (2, 0.0), *((d, c) for d in (1, 2) for c in corners)]
    shapes = [
        (((omega**2 + c**2) / (omega[0] ** 2 + c**2)) ** -d, c * _SHORT_MEMORY_ROWS < block, 1.0)
        for d, c in kinds
    ]
    # A straight line has no power in the even cosines.
    shapes.append(((omega / omega[0]) ** -4 * ~even, True, _LINE_WEIGHT))
    parts, wanders, prior = [np.zeros((1, len(omega)))], [False], [0.0]
    is_line = [False]
    for shape, lasting, weight in shapes if dependence != "none" else []:
        if dependence == "auto" or not lasting:
            steps = np.arange(
                max(np.log(_STRONGEST / _WEAKEST / shape[-1]) / np.log(_SIZE_RATIO), 1)
            )
            parts.append(np.outer(_WEAKEST * _SIZE_RATIO**steps, shape))
            wanders += [lasting] * len(steps)
            prior += [weight] * len(steps)
            is_line += [shape is shapes[-1][0]] * len(steps)
    prior[0] = sum(prior) or 1.0
    return np.concatenate(parts), np.array(wanders), np.array(prior), np.array(is_line)
