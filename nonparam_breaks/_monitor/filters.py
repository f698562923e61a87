"""The best linear estimate of a recent step, from sums of the last values, under the noise."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array, Dependence
from nonparam_breaks._weigh.noise import cosines, family, log_sum

LAGS = np.unique(np.rint(np.append(0, 2 ** np.arange(0, 10.1, 0.5))).astype(np.intp))
_YOUNGEST = 4  # Rows: anything briefer is an outlier.
_RAMPED, _RAMP = 8, 0.3  # From this age on, a change is spread over this share of it each way.
_WANDER_ODDS = 0.5
_LEAST_VARIANCE = 0.5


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
    """Down to four binary digits, so that few designs are needed."""
    spare = max(n.bit_length() - 4, 0)
    return n >> spare << spare


def oldest_age(n: int) -> int:
    """Of a step that is sought, where the noise is learned from n values."""
    return int(_ages(LAGS[n >= LAGS])[-1])


def _ages(lags: Array) -> Array:
    return lags[(lags >= _YOUNGEST) & (3 * lags <= lags[-1] + 9)]


@lru_cache(maxsize=64)
def sums_design(n: int, dependence: Dependence) -> Design:
    """For noise that is learned from n values. A step is at most about a third as old."""
    lags = LAGS[(LAGS > 0) & (n >= LAGS)]
    ages, count = _ages(lags), len(lags)
    centring = np.eye(count - 1, count) - np.outer(lags[:-1] / lags[-1], lags == lags[-1])
    turn = np.exp(1j * np.pi / n * np.arange(1, n))
    response = centring @ ((1 - turn ** lags[:, None]) / (1 - turn))
    bands = np.split(response, family(n, 1, dependence).counts.cumsum()[:-1], axis=1)
    gram = np.array([(band @ band.conj().T).real / n for band in bands])
    starts = ages * (1 + _RAMP * np.linspace(-1, 1, 9)[:, None, None] * (ages >= _RAMPED))
    steps = centring @ np.minimum(lags[:, None], starts).mean(axis=0)
    sums = centring @ np.column_stack([np.ones(count), -np.eye(count)])
    return Design(lags, ages, gram, steps, sums)


def fitted_filters(
    values: Array, design: Design, dependence: Dependence
) -> tuple[Array, Array, Array]:
    """Generalised least squares under each series' posterior mean spectrum.

    By series and age: the filter, scaled to variance 1; its information about a step of one
    standard deviation; and one over the degrees of freedom that doubt about the spectrum leaves.
    """
    n = values.shape[1]
    members = family(n, 1, dependence)
    # Scores have a variance near 1 unless y was constant. Then one odd row must not be a change.
    floors = np.append(0, np.maximum(_LEAST_VARIANCE - values[1:].var(axis=1), 0))[:, None]
    squares = (members.totals(cosines(values) ** 2 + floors) + 1e-3) @ members.precision.T
    logs = members.log_joint(squares, _WANDER_ODDS)
    posterior = np.exp(np.maximum(logs - log_sum(logs, axis=1)[:, None], -60))
    spectra, scales = 1 / members.precision, squares / (n - 1)
    covariance = np.tensordot((posterior * scales) @ spectra, design.gram, 1)
    filters = np.linalg.solve(covariance, design.steps[None]).transpose(0, 2, 1)

    pairs = (filters[..., None] * filters[..., None, :]).reshape(*filters.shape[:2], -1)
    by_band = pairs @ design.gram.reshape(len(design.gram), -1).T
    likely = np.flatnonzero(posterior.max(axis=0) > 1e-4)
    logs = np.log(by_band @ spectra[likely].T * scales[:, None, likely])
    chance = posterior[:, likely, None] / posterior[:, likely].sum(axis=1)[:, None, None]
    mean = logs @ chance
    vagueness = (np.square(logs - mean) @ chance)[..., 0] / 2 + 1 / n
    filters /= np.exp(mean / 2)
    gains = (filters * design.steps.T).sum(axis=2)
    return filters, gains**2 * (values.var(axis=1)[:, None] + 1e-12), vagueness
