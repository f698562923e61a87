"""Take a fixed cycle, such as the days of the week, out of the noise.

Left in, it hides breaks twice over: it widens the noise, and an autoregression
mistakes it for persistence.
"""

from __future__ import annotations

import numpy as np

from nonparam_breaks._methods.stretches import Stretches
from nonparam_breaks._types import Array

LONGEST_PERIOD = 52
_MIN_CYCLES = 6
_MAX_ROWS = 10_000


def without_cycle(stretches: Stretches) -> Stretches:
    period = find_period(stretches.scores(0, stretches.n).z[:_MAX_ROWS])
    if period is None or stretches.is_exact(0, stretches.n):
        return stretches
    fit, phase = stretches.fit(0, stretches.n), np.arange(stretches.n) % period
    residual, effect = stretches.untied - fit.centre, np.zeros(period)
    for _ in range(3):
        pull = (residual - effect[phase]).clip(-3 * fit.spread, 3 * fit.spread)
        effect += np.bincount(phase, pull) / np.bincount(phase)
    return Stretches(stretches.x, stretches.untied - effect[phase], stretches.smoothing)


def find_period(z: Array) -> int | None:
    """The period whose phases best explain the differenced scores, if any clearly does."""
    steps = np.diff(z)
    n = len(steps)
    variance = float(np.square(steps).mean()) + 1e-12
    best, best_worth = None, max(40.0, 0.03 * n)
    for period in range(2, min(LONGEST_PERIOD, n // _MIN_CYCLES) + 1):
        sums = np.einsum("ij->j", steps[: n - n % period].reshape(-1, period))
        explained = (sums @ sums) * period / (n * variance)
        if (worth := explained - 3 * period) > best_worth:
            best, best_worth = period, worth
    return best
