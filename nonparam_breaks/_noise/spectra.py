"""The noise model: one family of spectra, from white noise to a smooth trend.

Stationary noise has nearly independent cosine coefficients (Müller and Watson, 2008), so a
member of the family is a variance for each frequency, and the data enter its likelihood only
through their energy in a few bands.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Dependence

_BAND_RATIO = 2**0.5
# A band's variance may stray from the formula as much as an estimate from this many values would.
_BAND_FREEDOM = 64.0
_AUTOREGRESSIONS = {0.0: 0.5, -0.6: 0.02, -0.3: 0.03, 0.15: 0.1, 0.3: 0.1, 0.5: 0.1, 0.7: 0.08}
_AUTOREGRESSIONS |= {0.82: 0.04, 0.9: 0.03}
_SHORT_MEMORY_ROWS = 10
_PRIOR_SHORT, _PRIOR_WANDER = 0.3, 1.0  # Odds against white noise.
_WEAKEST = 8.0  # Times white noise, at the lowest frequency.


class Noise(NamedTuple):
    """What the bands' energies say of the noise.

    `variance` is the posterior for each band, and `slow_share` the part of it that is wander;
    `slow_part` is that of all bands together.
    `white` and `wander` are posterior probabilities, the first at no worse than even odds.
    """

    log_likelihood: float
    variance: Array
    slow_share: Array
    slow_part: float
    white: float
    wander: float


class Spectra:
    """The family for `n` values, each the mean of `block` rows."""

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n = n
        powers = _BAND_RATIO ** np.arange(np.log(n) / np.log(_BAND_RATIO) + 1)
        self._edges = np.unique(np.ceil(n / powers).astype(np.intp)) - 1
        self.counts = np.diff(self._edges)
        self._log_middles = np.log((self._edges[:-1] + 1) * self._edges[1:]) / 2
        self._log_k = np.log(np.arange(1, n))
        self.frequency = _frequency(np.arange(1, n), n)
        self.step_power = 1 / (2 * n * self.frequency**2)
        self._freedom = np.inf if dependence == "none" else _BAND_FREEDOM
        self._weights = self.counts / (1 + self.counts / self._freedom)

        middles = _frequency(np.exp(self._log_middles), n)
        short, short_prior = _autoregressions(middles, dependence)
        slow, wanders = _slow_parts(
            middles,
            (self.counts == 1) & (self._edges[1:] % 2 == 0) & (self._edges[1:] < n / 2),
            block,
            dependence,
        )
        self._precision = 1 / (short[:, None] * (1 + slow)).reshape(-1, len(middles))
        self._slow_share = np.tile(wanders[:, None] * slow / (1 + slow), (len(short), 1))
        self._wanders = np.tile(wanders, len(short))
        self._log_determinant = -np.log(self._precision) @ self._weights
        prior = np.outer(short_prior, np.append(1.0, np.full(len(slow) - 1, 1 / len(slow)))).ravel()
        prior[0] = 0
        for members, odds in ((self._wanders, _PRIOR_WANDER), (~self._wanders, _PRIOR_SHORT)):
            prior[members] *= odds / (prior[members].sum() or 1.0)
        self._log_prior = np.log(prior + 1e-300)

    def energies(self, coefficients: Array) -> Array:
        """The sum of squares in each band, of cosine coefficients 1 to n - 1."""
        return np.add.reduceat(np.square(coefficients), self._edges[:-1])

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """A few frequencies from each band, and the matrix that takes them to the bands' totals."""
        sizes = np.minimum(self.counts, 6)
        band = np.arange(len(sizes)).repeat(sizes)
        share = (np.arange(len(band)) - (sizes.cumsum() - sizes)[band] + 0.5) / sizes[band]
        points = self._edges[band] + (share * self.counts[band]).astype(np.intp)
        return points, (band == np.arange(len(sizes))[:, None]) * (self.counts / sizes)[:, None]

    def weigh(self, energies: Array, odds: float = 1.0) -> Noise:
        """Average over the family. `odds` are those of wander against white noise."""
        observed = energies / self.counts
        observed = observed + 1e-24 * observed.max() + 1e-200
        total = self._weights.sum()
        scale = self._precision @ (self._weights * observed) / total
        log_prior = self._log_prior + np.log(odds)
        log_prior[0] = 0
        fit = log_prior - (total * np.log(scale) + self._log_determinant) / 2
        posterior = np.exp(np.maximum(fit - (top := fit.max()), -60))
        posterior /= (mass := posterior.sum())
        # The weights count a band against the formula; the rest of it, against its own variance.
        own = (self.counts - self._weights) @ np.log(observed) / 2
        formula = 1 / ((posterior / scale) @ self._precision)
        variance = formula + (observed - formula) * (1 - self._weights / self.counts)
        wander = float(posterior @ self._wanders)
        white = float(posterior[0] / (posterior[0] + (1 - posterior[0]) / max(odds, 1)))
        log_likelihood = float(top + np.log(mass) - own)
        slow_share = posterior @ self._slow_share
        slow_part = float(slow_share @ energies / (energies.sum() + 1e-200))
        return Noise(log_likelihood, variance, slow_share, slow_part, white, wander)

    def precision(self, variance: Array) -> Array:
        """One over the spectrum at every frequency, from its value in each band."""
        return np.exp(np.interp(self._log_k, self._log_middles, -np.log(variance)))


@lru_cache(maxsize=16)
def spectra(n: int, block: int, dependence: Dependence) -> Spectra:
    return Spectra(n, block, dependence)


def _frequency(k: Array, n: int) -> Array:
    """2 sin(ω / 2): the gain of a first difference at the k-th cosine."""
    return 2 * np.sin(np.pi / (2 * n) * k)


def _autoregressions(frequency: Array, dependence: Dependence) -> tuple[Array, Array]:
    """AR(1) spectra, white first, and their prior."""
    table = {0.0: 1.0} if dependence == "none" else _AUTOREGRESSIONS
    rho = np.array(list(table))[:, None]
    return 1 / ((1 - rho) ** 2 + rho * frequency**2), np.array(list(table.values()))


def _slow_parts(
    frequency: Array, even: Array, block: int, dependence: Dependence
) -> tuple[Array, Array]:
    """Spectra a (ω² + c²)^-d, zero first, and whether each outlasts short memory.

    With no corner c, d = 1/4 and 1/2 are long memory, 1 is a random walk and 2 a smooth trend.
    A corner makes the movement die away after about 1 / c values.
    """
    parts, wanders = [np.zeros((1, len(frequency)))], [False]
    corners = 3.0 ** -np.arange(np.log(1 / frequency[0]) / np.log(3))
    shapes = [(d, 0.0) for d in (0.25, 0.5, 1, 2)] + [(d, c) for d in (0.5, 1, 2) for c in corners]
    for d, corner in shapes if dependence != "none" else []:
        lasting = corner * _SHORT_MEMORY_ROWS < block
        if dependence == "auto" or not lasting:
            shape = ((frequency**2 + corner**2) / (frequency[0] ** 2 + corner**2)) ** -d
            # From barely visible at the lowest frequency to dominant at the highest.
            sizes = _WEAKEST * 3.0 ** np.arange(np.log(30 / _WEAKEST / shape[-1]) / np.log(3))
            parts.append(np.outer(sizes, shape))
            wanders += [lasting] * len(sizes)
    if dependence == "auto":  # A straight line has no power in the even cosines.
        line = (frequency / frequency[0]) ** -4 * ~even
        sizes = _WEAKEST * 3.0 ** np.arange(np.log(30 / _WEAKEST / line[-1]) / np.log(3)).repeat(3)
        parts.append(np.outer(sizes, line))
        wanders += [True] * len(sizes)
    return np.concatenate(parts), np.array(wanders)
