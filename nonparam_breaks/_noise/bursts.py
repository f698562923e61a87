"""Short excursions that a series has all the time, such as storms and holidays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._noise.cycles import Clock
from nonparam_breaks._noise.innovations import running_median, usual_size
from nonparam_breaks._types import Array

_BLOCKS = 20
_RECURRENT = 4  # From this many on, excursions are the series' noise and not its breaks.
_OF_MOVES = 0.45  # The least deviation, over the change in 10 blocks. White noise has 0.7.
_FAR = 3.5  # In mean absolute deviations: nearly three standard deviations.


class Bursts(NamedTuple):
    """Excursions of up to `longest` rows are noise, unless they take in one of the `exceptions`."""

    longest: int = 0
    exceptions: tuple[int, ...] = ()

    def explain(self, start: int, stop: int) -> bool:
        return stop - start <= self.longest and not any(
            start <= at < stop for at in self.exceptions
        )

    def fade(self, values: Array, edges: Array, step: int, size: float) -> bool:
        """Whether a step in `values`, each for the rows between two `edges`, is gone as quickly."""
        row, reach = edges[step], self.longest
        if not self.explain(row - reach // 2, row + reach // 2):
            return False
        first, last = edges.searchsorted([row - reach, row + reach])
        change = np.median(values[step:last]) - np.median(values[min(first, step - 1) : step])
        return bool(min(row, edges[-1] - row) < reach or change / size < 0.5)


def recurrent_bursts(residual: Array, centre: Array, clock: Clock) -> tuple[Array, Bursts]:
    """The rows outside the bursts, and what counts as a burst among those rows.

    An excursion is a run of three or more blocks far from the running median. If they recur
    they are bursts, but for any that dwarfs the others.
    """
    calm, block = np.ones(len(residual), dtype=bool), _block(clock)
    if (n := len(calm) // block) < 2 * _RECURRENT * _BLOCKS:
        return np.arange(len(calm)), Bursts()
    residual, centre = (v[: n * block].reshape(n, block).mean(axis=1) for v in (residual, centre))
    runs, heights = _excursions(residual)
    # At the extremes of the curve an excursion may be only its misfit, and one spell of them may
    # be the work of a break. A long series has a few by chance.
    peaks, (low, high) = centre[runs.sum(axis=1) // 2], np.quantile(centre, [0.1, 0.9])
    starts = runs[(low <= peaks) & (peaks <= high), 0]
    if len(starts) < max(_RECURRENT, n / 1000) or len(set(starts * 4 // n)) < 3:
        return np.arange(len(calm)), Bursts()
    dwarfing = heights > _RECURRENT * np.sort(heights)[-_RECURRENT]
    for start, stop in runs[~dwarfing]:
        calm[max(start - 1, 0) * block : (stop + 1) * block] = False
    exceptions = calm.nonzero()[0].searchsorted(runs[dwarfing].sum(axis=1) * block // 2)
    return calm.nonzero()[0], Bursts(longest_burst(clock), tuple(exceptions.tolist()))


def longest_burst(clock: Clock) -> int:
    return 2 * _BLOCKS * _block(clock)


def _block(clock: Clock) -> int:
    """Half a day's rows, in a long series: a holiday lasts days, however many rows."""
    if clock.days is None or not (days := np.ptp(clock.days)):
        return 1
    return max(min(round(len(clock.days) / days / 2), len(clock.days) // 400), 1)


def _excursions(values: Array) -> tuple[Array, Array]:
    """The start and stop of each, and its height."""
    away = values - running_median(values, 2 * _BLOCKS + 1)
    distance, usual = np.abs(running_median(away, 5)), usual_size(np.abs(away))
    # A smooth series is its own median but where it turns, and a turn is no burst.
    moves = usual_size(np.abs(values[_BLOCKS // 2 :] - values[: -_BLOCKS // 2]))
    far = _FAR * np.maximum(usual, _OF_MOVES * np.pad(moves, _BLOCKS // 4, mode="edge"))
    edges = np.diff(distance > far / 2, prepend=False, append=False).nonzero()[0]
    heights, excess = (
        np.maximum.reduceat(np.append(v, 0), edges)[::2] for v in (distance, distance - far)
    )
    return edges.reshape(-1, 2)[excess > 0], heights[excess > 0]
