"""The mixed model of an interval of rows, as the scan tests it for a change of level or slopes."""

from __future__ import annotations

import numpy as np

from nonparam_breaks._regression.feasible import feasible_fit, noise_posterior, sampled_noise
from nonparam_breaks._regression.gls import GeneralisedLeastSquares, with_flat_regressors
from nonparam_breaks._regression.mixed import MixedModel
from nonparam_breaks._regression.noise import cosines, noise_models
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.slope_model import SlopeModel
from nonparam_breaks._weigh.step_model import Prior, StepModel

# Judgements.
_MAX_SLOPES = 8  # That may change at once. They are those of the lines that drift furthest.
_FARTHEST = 4.0  # In standard deviations. A line that changes goes no further, lest few rows lead.
_SPARE_ROWS = 3  # On each side of a change of slopes, beyond the number of its coefficients.


def level_model(mixed: MixedModel, residuals: Array, edges: Array, prior: Prior) -> StepModel:
    """Return the model of a step or ramp beside the curve. `residuals` are from a first fit of it.

    The noise models are sampled from two approximate posteriors: with no change, and with the step
    that is likeliest under the first of those.
    """
    values, design = cosines(mixed.values), mixed.design()
    noise = noise_models(len(residuals), round(mixed.block), prior.dependence)
    pilot = feasible_fit(values, noise, design, prior.wander_odds)
    steps = StepModel(residuals, edges, prior._replace(widths=(1,)), null=pilot)
    cross, own = steps.profiles(np.zeros(1, int))
    place = (cross * cross / own + steps.log_prior).argmax()
    step = steps.changes.coefficients(np.zeros(1, int), np.array([place]))
    stepped = feasible_fit(values, noise, with_flat_regressors(design, step), prior.wander_odds)
    noise = sampled_noise(noise, noise_posterior(pilot, noise), noise_posterior(stepped, noise))
    null = GeneralisedLeastSquares(values, noise, prior.wander_odds, design)
    return StepModel(residuals, edges, prior, null=null)


def slope_model(
    mixed: MixedModel, changing: list[int], level: StepModel, weights: Array, margin: int
) -> SlopeModel | None:
    """Return the model of new slopes on the `changing` lines, or None if there can be none.

    `weights` are those by which the values were multiplied.
    """
    count = min(len(changing), _MAX_SLOPES, level.n // 4 - _SPARE_ROWS)
    if count < 1:
        return None
    lines = (mixed.table[changing[:count]] / weights).clip(-_FARTHEST, _FARTHEST)
    margin = max(margin, count + 1 + _SPARE_ROWS)
    return SlopeModel(level, np.vstack([np.ones(level.n), lines]) * weights, margin)
