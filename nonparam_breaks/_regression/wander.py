"""How much of a series is wander, according to the posterior over its noise models."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._regression.changes import RULED_OUT
from nonparam_breaks._regression.gls import GeneralisedLeastSquares
from nonparam_breaks._regression.noise import cosines, noise_models
from nonparam_breaks._stats.logs import log_sum, normalised
from nonparam_breaks._types import Array


def noise_of(values: Array, block: int = 1) -> GeneralisedLeastSquares:
    """Return the posterior over all the noise models, for values that are means of `block` rows."""
    return GeneralisedLeastSquares(cosines(values), noise_models(len(values), block, "auto"))


def wander_variance(fit: GeneralisedLeastSquares) -> float:
    """Return the part of the series' variance that is wander. The `fit` must have no design."""
    share = fit.posterior.astype(np.float32) @ fit.noise.wander_share
    return float(share @ fit.noise.band_sums(fit.values**2) / fit.noise.n)


def short_memory_variance(fit: GeneralisedLeastSquares) -> float:
    """Return the long-run variance of what is not wander, given that there is some."""
    posterior = normalised(np.where(fit.wanders, fit.log_posterior, -np.inf))
    slowest = fit.variances / fit.noise.band_precision[:, 0]
    return float(posterior @ (slowest * (1 - fit.noise.wander_share[:, 0])))


def log_wander_factor(fit: GeneralisedLeastSquares) -> float:
    """Return the log Bayes factor for wander against short memory."""
    wanders, logs = fit.wanders, fit.log_posterior
    if not wanders.any():
        return RULED_OUT
    return float(log_sum(logs[wanders]) - log_sum(logs[~wanders]) - np.log(fit.wander_odds))
