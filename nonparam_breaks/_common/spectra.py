"""The noise models, thinned so that many series can be tested under all of them at once."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from nonparam_breaks._regression.changes import changes
from nonparam_breaks._regression.gls import GeneralisedLeastSquares
from nonparam_breaks._regression.noise import NoiseModels, cosines, noise_models
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.aspects import LEVEL_WANDER_ODDS

# Judgements that trade exactness against time.
MAX_BLOCKS = 128  # In which a series is weighed.
_LOG_SPECTRUM_STEP = 1.5  # Models whose log spectra round to the same multiples count as one.
_BANDS = 5  # At which they are compared. With 3, random walks were measured to pass for steps.

# The prior. These are judgements too.
# Random walks that one series cannot show, but many can: in times white noise at the lowest cosine.
_FAINT_WALKS = np.array([[1.0], [2.0], [4.0]])
_FAINT_PRIOR = 0.1  # Of each, against 1 for white noise.

MIN_LOG_WEIGHT = -600  # A double underflows near e^-708.


class Spectra:
    """The noise `models` for `n` values of `block` rows each, with what every series needs of them.

    By model, `precision` is that of each cosine, and `information` is that about a step at each
    place from 0 to n. `log_prior` sums to 1.
    """

    def __init__(self, n: int, block: int, dependence: Dependence) -> None:
        self.n = n
        self.models = _thinned(noise_models(n, block, dependence), dependence == "auto")
        self.precision = self.models.precision(np.arange(len(self.models)))
        self.log_prior = self.models.base_log_prior
        self.information = changes(n, (1,)).norms(self.precision)[:, 0]

    def fit(self, coefficients: Array) -> GeneralisedLeastSquares:
        """Return the posterior over the noise models for each row of cosine coefficients."""
        return GeneralisedLeastSquares(coefficients, self.models)

    def whitened(self, values: Array) -> tuple[Array, Array]:
        """Return the cosines of each series, and what takes each to a variance of 1."""
        coefficients = cosines(values)
        fit = self.fit(coefficients)
        log_squares = (fit.posterior * np.log(fit.squares)).sum(axis=1)
        logs = fit.posterior @ np.log(self.precision) - log_squares[:, None]
        return coefficients, np.exp(logs / 2) * np.sqrt(self.n - 1)

    def steps(self, coefficients: Array, models: Array) -> Array:
        """Return the product of each series with a step, by these models, series and place."""
        weighted = (self.precision[models, None] * coefficients).reshape(-1, self.n - 1)
        return changes(self.n, (1,)).products(weighted).reshape(-1, len(coefficients), self.n + 1)


@lru_cache(maxsize=32)
def spectra(n: int, block: int, dependence: Dependence) -> Spectra:
    return Spectra(n, block, dependence)


def _thinned(whole: NoiseModels, with_faint_walks: bool) -> NoiseModels:
    """Return one model for each group of alike ones, with the prior of the whole group."""
    prior = np.exp(whole.log_prior(LEVEL_WANDER_ODDS))
    bands = np.linspace(0, len(whole.counts) - 1, _BANDS).astype(int)
    logs = np.log(whole.band_precision[:, bands] / whole.band_precision[:, -1:])
    keys = np.rint(logs / _LOG_SPECTRUM_STEP)
    keys[0] = np.inf  # White noise stands alone.
    order = np.argsort(-prior, kind="stable")
    _, first, group = np.unique(keys[order], axis=0, return_index=True, return_inverse=True)
    walks = _FAINT_WALKS if with_faint_walks else _FAINT_WALKS[:0]
    # A faint walk counts as white noise in all but its spectrum.
    models = whole.subset(np.append(order[first], np.zeros(len(walks), int)))
    faint = 1 / (1 + walks * (whole.frequencies[0] / whole.frequencies) ** 2)
    faint /= np.exp(np.log(faint) @ whole.counts / (whole.n - 1))[:, None]
    prior = np.append(np.bincount(group.ravel(), prior[order]), [_FAINT_PRIOR] * len(walks))
    return replace(
        models,
        band_precision=np.vstack([models.band_precision[: len(first)], faint]),
        base_log_prior=np.log(prior / prior.sum()),
    )
