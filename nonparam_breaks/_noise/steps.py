"""Steps in a series, fitted by generalised least squares together with its noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from nonparam_breaks._noise.spectra import Noise, Spectra
from nonparam_breaks._types import Array

NO_STEPS = np.zeros(0, dtype=np.intp)


class Products:
    """Inner products, under one spectrum, of unit steps with each other and with a series.

    A step at t starts at value t. Its k-th cosine coefficient is -√(2/n) sin(π k t / n) / ω_k,
    so the product of two steps is g(|s - t|) - g(s + t) for one cosine transform g.
    """

    def __init__(self, spectra: Spectra, variance: Array) -> None:
        n, self._precision = spectra.n, spectra.precision(variance)
        weights = np.zeros(n + 1)
        weights[1:-1] = self._precision * spectra.step_power
        half = dct(weights, type=1)
        self._g = np.concatenate([half, half[-2::-1]])
        self.own = np.maximum(self._g[0] - self._g[:-1:2], 1e-100)  # Of each step with itself.

    def between(self, s: Array | int, t: Array | int) -> Array:
        return self._g[np.abs(np.subtract(s, t))] - self._g[np.add(s, t)]

    def gram(self, steps: Array) -> Array:
        return self.between(steps[:, None], steps)

    def with_series(self, coefficients: Array) -> Array:
        """For a step at each of 0 to n."""
        products = np.zeros(len(coefficients) + 2)
        products[2:] = self._precision * coefficients
        products[1:] = -idct(products[1:], norm="ortho").cumsum()
        return products


class StepFit(NamedTuple):
    """Sorted `steps`, their `sizes` and the `variances` of those, what they leave, and its noise.

    `log_likelihood` has the sizes integrated out under a flat prior.
    """

    steps: Array
    sizes: Array
    variances: Array
    residual: Array
    noise: Noise
    log_likelihood: float


class StepModel:
    """One series. `odds` are the prior odds that its noise wanders."""

    def __init__(self, values: Array, spectra: Spectra, odds: float = 1.0) -> None:
        self.values, self.spectra, self.odds, self.n = values, spectra, odds, len(values)
        self.coefficients = cosines(values)

    def fit(self, steps: Array, variance: Array | None = None) -> StepFit:
        """Alternate between the sizes and the noise, from these band variances or from white.

        This is variational Bayes, so the likelihood is a lower bound.
        """
        if not len(steps):
            noise = self.spectra.weigh(self.spectra.energies(self.coefficients), self.odds)
            none = np.zeros(0)
            return StepFit(steps, none, none, self.values, noise, noise.log_likelihood)
        variance = self.white_variance(steps) if variance is None else variance
        for _ in range(2):
            products = Products(self.spectra, variance)
            covariance = np.linalg.inv(products.gram(steps))
            sizes = covariance @ products.with_series(self.coefficients)[steps]
            residual = self.less(steps, sizes)
            energies = self.spectra.energies(cosines(residual))
            energies += self._absorbed_energies(steps, covariance, variance)
            noise, before = self.spectra.weigh(energies, self.odds), variance
            variance = noise.variance
            if np.abs(np.log(variance / before)).max() < 0.5:
                break
        entropy = np.linalg.slogdet(2 * np.pi * np.e * covariance)[1] / 2
        likelihood = noise.log_likelihood + entropy
        return StepFit(steps, sizes, covariance.diagonal(), residual, noise, likelihood)

    def less(self, steps: Array, sizes: Array) -> Array:
        """The series with these steps taken out."""
        return self.values - np.concatenate([[0.0], sizes.cumsum()]).repeat(self._lengths(steps))

    def white_variance(self, steps: Array) -> Array:
        """Band variances, if the noise between the steps were white."""
        lengths = self._lengths(steps)
        means = np.add.reduceat(self.values, lengths.cumsum() - lengths) / lengths
        residual = self.values - means.repeat(lengths)
        return np.full(len(self.spectra.counts), residual @ residual / self.n + 1e-100)

    def _lengths(self, steps: Array) -> Array:
        edges = np.concatenate([[0], steps, [self.n]])
        return edges[1:] - edges[:-1]

    def _absorbed_energies(self, steps: Array, covariance: Array, variance: Array) -> Array:
        """The noise that fitting the sizes took out of each band: one value's worth a step."""
        points, averaging = self.spectra.sample
        waves = np.sin(np.outer(np.pi / self.n * (points + 1), steps))
        energies = ((waves @ covariance) * waves).sum(axis=1) / self.spectra.frequency[points] ** 2
        energies = averaging @ energies
        return energies * (len(steps) / (energies / variance).sum())


def cosines(values: Array) -> Array:
    """Coefficients 1 to n - 1. The mean is left out, as it is free."""
    return dct(values, norm="ortho")[1:]
