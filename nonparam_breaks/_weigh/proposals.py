"""The places from which the search for a set of changes starts."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from nonparam_breaks._regression.changes import RULED_OUT
from nonparam_breaks._types import Array
from nonparam_breaks._weigh.step_model import StepModel

# Judgements.
LEAST_CHI = 10.0  # Of a change in a set: p = 0.0016, about one place in 600 by chance.
_MOST = 64  # Changes, or one in four blocks. The fit of a set costs their square.
_BLOCKS_A_CHANGE = 4
_SWOLLEN = 1.5  # The factor by which the changes themselves have raised the likeliest noise.


def proposals(series: StepModel, model: int, gap: int) -> Array:
    """The places of local peaks in the evidence for a step, in time order.

    In white noise they are peaks of the contrast between adjacent windows, the narrowest first.
    """
    n, at, peaks = series.n, np.arange(series.n + 1), np.zeros(series.n + 1)
    if model:
        cross, own = series.profiles(np.array([model]))
        sharpest = (cross[0, :2] ** 2 / own[0, :2]).max(axis=0)  # A step, or the shortest ramp.
        halves, chi = [2 * gap], _SWOLLEN * n / series.null.squares[model] * sharpest[None]
    else:
        halves = [gap * 2**k for k in range(int(np.log2(n / gap)))]
        chi = _window_chi(series.values, np.array(halves, int)[:, None])
    allowed = (at >= gap) & (at <= n - gap) & (series.log_prior[0] > RULED_OUT)
    chi *= allowed / series.inflation * (1 + 1e-9 * at)  # Of equal peaks, the last.
    for half, layer, high in zip(halves, chi, chi > LEAST_CHI, strict=True):
        window = 2 * max(half // 2, gap) + 1
        if high.any():
            is_peak = high & (layer == maximum_filter1d(layer, window))
            peaks += layer * (is_peak & (maximum_filter1d(peaks, window) == 0))
    (places,) = peaks.nonzero()
    most = max(_MOST, n // _BLOCKS_A_CHANGE) if series.block > 1 else _MOST
    return np.sort(places[np.argsort(-peaks[places])[:most]])


def _window_chi(values: Array, halves: Array) -> Array:
    """The moving sum statistic (Eichinger and Kirch, 2018), by half-width and place."""
    n, at, sums = len(values), np.arange(len(values) + 1), np.append(0, values.cumsum())
    # A difference of white noise has a mean size of 2 / sqrt(pi) standard deviations.
    variance = np.square(np.abs(values[1:] - values[:-1]).sum() / (n - 1)) * np.pi / 4 + 1e-100
    before, after = np.minimum(at, halves), np.minimum(n - at, halves)
    contrast = (sums.take(at + after) - sums) * before - (sums - sums.take(at - before)) * after
    return contrast**2 / (before * after * (before + after) + 1e-9) / variance
