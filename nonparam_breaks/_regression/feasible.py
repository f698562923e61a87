"""Find the few noise models that matter, where a design makes all of them too slow to fit.

Feasible generalised least squares finds one: it fits the design and the noise in turn. Importance
sampling around that one finds a few dozen, whose weighted sum stands for the sum over all.
"""

from __future__ import annotations

import numpy as np

from nonparam_breaks._regression.gls import Design, GeneralisedLeastSquares
from nonparam_breaks._regression.noise import NoiseModels
from nonparam_breaks._stats.logs import normalised
from nonparam_breaks._types import Array

# Judgements of accuracy against time.
_PASSES = 2  # Of fitting the design, and then choosing the noise.
_SAMPLED_MODELS = 24
_MAX_AVERAGED_REGRESSORS = 100  # With more, only the likeliest noise model is fitted.
_TEMPERING = 0.7  # The power of an approximate posterior, so that it covers the exact one.


def feasible_fit(
    values: Array,
    noise: NoiseModels,
    design: Design,
    wander_odds: float = 1.0,
    from_white: bool = False,
) -> GeneralisedLeastSquares:
    """Fit cosine coefficients by feasible generalised least squares, under the first prior.

    Each pass takes the likeliest noise model for the last residuals. The first takes it for the
    values themselves, unless it is to start `from_white` noise.
    """
    design = design._replace(penalties=design.penalties[:1], log_prior=design.log_prior[:1])
    residuals = values
    for done in range(_PASSES):
        model = 0
        if done or not from_white:
            model = GeneralisedLeastSquares(residuals, noise, wander_odds).likeliest
        fit = GeneralisedLeastSquares(values, noise.subset([model]), wander_odds, design)
        residuals = fit.residuals(0)
    return fit


def noise_posterior(fit: GeneralisedLeastSquares, noise: NoiseModels) -> Array:
    """Return an approximate log posterior of each noise model, from a fit under one of them.

    It is Whittle's likelihood, in which a cosine counts only as far as the fit left it free. That
    is the restricted likelihood if each regressor is one cosine.
    """
    taken = noise.band_sums(np.minimum(fit.leverage(0), 1))
    squares = noise.band_precision @ (noise.band_sums(fit.residuals(0) ** 2) + 1e-100)
    log_determinants = -np.log(noise.band_precision) @ taken
    log_likelihood = (log_determinants - (noise.n - 1 - taken.sum()) * np.log(squares)) / 2
    return noise.log_prior(fit.wander_odds) + log_likelihood


def sampled_noise(noise: NoiseModels, *log_posteriors: Array) -> NoiseModels:
    """Return a systematic sample of the noise models, weighted so as to stand for them all.

    It is drawn from the mean of these approximate posteriors. Every plain autoregression is kept,
    since those may fit once a change that no posterior allowed for is taken out.
    """
    proposal = np.mean([normalised(_TEMPERING * each) for each in log_posteriors], axis=0)
    inclusion = np.minimum(_SAMPLED_MODELS * proposal, 1)
    inclusion[noise.is_autoregression] = 1
    drawn = np.flatnonzero(np.diff(np.floor(inclusion.cumsum() + 0.5), prepend=0))
    return noise.subset(drawn, -np.log(inclusion[drawn]))


def averaged_fit(
    values: Array, noise: NoiseModels, design: Design, wander_odds: float = 1.0
) -> GeneralisedLeastSquares:
    """Fit cosine coefficients under a sample of the noise models that stands for them all."""
    if len(noise) > 1:
        pilot = feasible_fit(values, noise, design, wander_odds)
        if len(design.regressors) > _MAX_AVERAGED_REGRESSORS:
            noise = pilot.noise
        else:
            noise = sampled_noise(noise, noise_posterior(pilot, noise))
    return GeneralisedLeastSquares(values, noise, wander_odds, design)
