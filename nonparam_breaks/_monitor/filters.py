"""The best linear estimate of a recent step, from sums of the last values, under the noise."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nonparam_breaks._regression.gls import GeneralisedLeastSquares
from nonparam_breaks._regression.noise import cosines, noise_models
from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.aspects import LEVEL_WANDER_ODDS

# 0, then powers of √2 up to 1,024 rows. A judgement: a finer or longer grid costs more a row.
LAGS = np.unique(np.rint(np.append(0, 2 ** np.arange(0, 10.1, 0.5))).astype(np.intp))
_LENGTH_BITS = 4  # Lengths keep so many binary digits: under an eighth of the rows is lost.

# The steps that are sought. These are judgements.
_MIN_AGE = 4  # Rows: anything briefer is an outlier.
_WINDOW_PER_AGE = 3  # The longest lag is so many times the oldest age, to leave a reference,
_AGE_SLACK = 3  # though that age may be so many rows more.
# The grid of ages is coarse, so an older step is averaged over the starts around its age.
_MIN_BLURRED_AGE = 8
_AGE_BLUR = 0.3  # The share of the age, each way.
_BLUR_POINTS = 9

# The noise. These are judgements too.
# Scores have a variance near 1 unless y was constant. Then one odd row must not be a change.
_MIN_SCORE_VARIANCE = 0.5
_MIN_BAND_POWER = 1e-3  # Added to each band's sum of squares, so that a constant y has a spectrum.
_NEGLIGIBLE_PROBABILITY = 1e-4  # Of a noise model, which is then skipped to save time.


class Design(NamedTuple):
    """For the sums of the last `lags` values, each less its share of the longest.

    `gram` has their covariances by band of frequency, and `steps` their means after a unit step
    at each of the `ages`. `sums` takes running totals, now and at the lags, to them.
    """

    lags: Array
    ages: Array
    gram: Array
    steps: Array
    sums: Array


def rounded(n: int) -> int:
    """Down to a few binary digits, so that few designs are needed."""
    spare = max(n.bit_length() - _LENGTH_BITS, 0)
    return n >> spare << spare


def oldest_age(n: int) -> int:
    """Of a step that is sought, where the noise is learned from n values."""
    return int(_ages(LAGS[n >= LAGS])[-1])


def _ages(lags: Array) -> Array:
    return lags[(lags >= _MIN_AGE) & (_WINDOW_PER_AGE * (lags - _AGE_SLACK) <= lags[-1])]


@lru_cache(maxsize=64)
def sums_design(n: int, dependence: Dependence) -> Design:
    """For noise that is learned from n values. A step is at most about a third as old."""
    lags = LAGS[(LAGS > 0) & (n >= LAGS)]
    ages = _ages(lags)
    count = len(lags)
    centring = np.eye(count - 1, count) - np.outer(lags[:-1] / lags[-1], lags == lags[-1])
    # A sum's frequency response is a geometric series in e^(iω).
    turn = np.exp(1j * np.pi / n * np.arange(1, n))
    response = centring @ ((1 - turn ** lags[:, None]) / (1 - turn))
    bands = np.split(response, noise_models(n, 1, dependence).counts.cumsum()[:-1], axis=1)
    gram = np.array([(band @ band.conj().T).real / n for band in bands])
    offsets = _AGE_BLUR * np.linspace(-1, 1, _BLUR_POINTS)[:, None, None]
    starts = ages * (1 + offsets * (ages >= _MIN_BLURRED_AGE))
    steps = centring @ np.minimum(lags[:, None], starts).mean(axis=0)
    sums = centring @ np.column_stack([np.ones(count), -np.eye(count)])
    return Design(lags, ages, gram, steps, sums)


def fitted_filters(
    values: Array, design: Design, dependence: Dependence
) -> tuple[Array, Array, Array]:
    """Generalised least squares (Aitken, 1935) under each series' posterior mean spectrum.

    By series and age: the filter, scaled to variance 1; its information about a step of one
    standard deviation; and one over the degrees of freedom that doubt about the spectrum leaves.
    """
    n = values.shape[1]
    noise = noise_models(n, 1, dependence)
    floors = np.append(0, np.maximum(_MIN_SCORE_VARIANCE - values[1:].var(axis=1), 0))[:, None]
    powers = cosines(values) ** 2 + floors + (_MIN_BAND_POWER / noise.counts).repeat(noise.counts)
    fit = GeneralisedLeastSquares(np.sqrt(powers), noise, LEVEL_WANDER_ODDS)
    posterior, scales, spectra = fit.posterior, fit.variances, 1 / noise.band_precision
    covariance = np.tensordot((posterior * scales) @ spectra, design.gram, 1)
    filters = np.linalg.solve(covariance, design.steps[None]).transpose(0, 2, 1)

    pairs = (filters[..., None] * filters[..., None, :]).reshape(*filters.shape[:2], -1)
    by_band = pairs @ design.gram.reshape(len(design.gram), -1).T
    likely = np.flatnonzero(posterior.max(axis=0) > _NEGLIGIBLE_PROBABILITY)
    logs = np.log(by_band @ spectra[likely].T * scales[:, None, likely])
    chance = posterior[:, likely, None] / posterior[:, likely].sum(axis=1)[:, None, None]
    mean = logs @ chance
    # The log of a variance estimate with d degrees of freedom has a variance of about 2 / d.
    inverse_df = (np.square(logs - mean) @ chance)[..., 0] / 2 + 1 / n
    filters /= np.exp(mean / 2)
    gains = (filters * design.steps.T).sum(axis=2)
    return filters, gains**2 * (values.var(axis=1)[:, None] + 1e-12), inverse_df
