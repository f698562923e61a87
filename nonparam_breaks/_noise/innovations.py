"""What the past of a series does not predict, and how heavy its tails are."""

from __future__ import annotations

import numpy as np
from scipy.fft import dct
from scipy.linalg import solve_toeplitz
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import lfilter
from scipy.special import bdtrc, gammaln

from nonparam_breaks._noise.spectra import Noise, Spectra
from nonparam_breaks._smoothing.ranks import quantile, robust_units
from nonparam_breaks._types import Array

WILD_ROWS = 3  # A run of up to this many rows is an outlier, not a regime.
_OUTLIER_LIMIT = 4.0  # In mean absolute deviations from the running median: about 3 sd.
_LAGS = 16
_SCALE_ROWS = 101
_TAILS = np.array([2.0, 3.0, 5.0, 12.0])  # Student's degrees of freedom.
_VOLATILITY_MEMORY = 0.9
_TAIL_PRICE = 4.0  # The log prior odds against each of those, so that one jump is no heavy tail.


class Predictor:
    """The best linear forecast from the last few values, under a fitted spectrum."""

    def __init__(self, spectra: Spectra, noise: Noise) -> None:
        self._filter = np.ones(1)
        if noise.white < 0.5:
            spectrum = np.pad(1 / spectra.precision(noise.variance), 1, mode="edge")
            covariance = dct(spectrum, type=1)[: min(_LAGS, spectra.n // 4) + 1]
            covariance[0] *= 1 + 1e-10
            self._filter = np.append(1.0, -solve_toeplitz(covariance[:-1], covariance[1:]))

    def forecast(self, values: Array) -> Array:
        """The values before the first are taken to mirror those after it."""
        lags = len(self._filter) - 1
        if not lags:
            return np.zeros(len(values))
        past = np.pad(values, (lags, 0), mode="symmetric")[:-1]
        return np.convolve(past, -self._filter[1:], mode="valid")

    def rebuild(self, values: Array, scores: Array) -> Array:
        """A series that starts as `values` does, but has these scores for innovations."""
        if len(self._filter) == 1:
            return scores
        innovations = values - self.forecast(values)
        middle, scale = innovations.mean(), innovations.std()
        return values / scale + lfilter(
            [1.0], self._filter, scores - (innovations - middle) / scale
        )


def without_outliers(
    values: Array, wild_rows: int = WILD_ROWS, one_limit: bool = False
) -> tuple[Array, int]:
    """Pull short runs of wild values towards the running median, which steps pass whole.

    Where wild values are common, so are longer runs of them. The longest taken out is returned.
    What is wild follows the spread nearby, unless `one_limit` is asked for: skewed noise clipped
    at a moving limit has a moving mean, which would pass for wander.
    """

    def clipped(rows: int) -> Array:
        middle = running_median(values, 2 * rows + 1)
        away = values - middle
        if np.count_nonzero(away) < len(away) / 2:  # A smooth series is mostly its own median.
            away = np.diff(values, prepend=values[1])
        usual = usual_size(np.abs(away))
        limit = _OUTLIER_LIMIT * (quantile(usual, 0.5) if one_limit else usual)
        return np.clip(values, middle - limit, middle + limit)

    tamed = clipped(wild_rows)
    share = max((values > tamed).mean(), (values < tamed).mean())
    runs = np.arange(wild_rows, wild_rows + 22)
    unlikely = len(values) * bdtrc(runs, 2 * runs + 1, share) < 0.02  # To fill half a window.
    longest = int(runs[unlikely.argmax() if share < 0.2 else -1])
    return (tamed if longest == wild_rows else clipped(longest)), longest


def winsorised(values: Array) -> Array:
    """Within four robust standard deviations of the median, as normal noise nearly always is."""
    centre, scale = robust_units(values[:: len(values) // 10_000 | 1])
    return values.clip(centre - 4 * scale, centre + 4 * scale)


def running_median(values: Array, width: int) -> Array:
    """Near an end, where no window is centred, that of the nearest whole window."""
    half = min(width, len(values) - 1) // 2
    middle = median_filter(values, 2 * half + 1)
    middle[:half], middle[len(values) - half :] = middle[half], middle[-1 - half]
    return middle


def usual_size(sizes: Array) -> Array:
    """The local mean of positive values, leaving out most of those that are wild just there."""
    usual = local_mean(sizes)
    for _ in range(2):
        usual = local_mean(np.minimum(sizes, 3 * usual))
    return usual


def local_mean(values: Array) -> Array:
    """Of positive values, over enough rows to be steady."""
    width = min(_SCALE_ROWS, max(len(values) // 3, 15))
    return np.maximum(uniform_filter1d(values, width), 1e-9 * values.mean() + 1e-100)


def tail_gain(innovations: Array) -> float:
    """The log-likelihood gained over normal noise by Student's t and by clustered volatility."""
    size = np.abs(innovations - innovations.mean()) + 1e-100
    size /= np.sqrt(np.square(size).mean())
    usual, keep = size.mean(), _VOLATILITY_MEMORY
    recent = lfilter([0, 1 - keep], [1, -keep], size, zi=[size[:10].mean()])[0]
    best = normal = -len(size) * np.log(2 * np.pi * np.e) / 2
    for scale in (np.ones(1), 0.9 * recent + 0.1 * usual):
        squares, df = np.square(size / scale), _TAILS[:, None]
        variance = np.full_like(df, 2 * quantile(squares, 0.5))
        for _ in range(3):  # Kent, Tyler and Vardi's (1994) iteration for the scale.
            weights = 1 / (df * variance + squares)
            variance = (weights @ squares / weights.sum(axis=1))[:, None]
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df * variance) / 2
        density = constant - (df + 1) / 2 * np.log1p(squares / (df * variance))
        best = max(best, density.sum(axis=1).max() - len(size) * np.log(scale).mean() - _TAIL_PRICE)
    return float(best - normal)
