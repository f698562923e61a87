"""What both methods report. Stretches are half-open: rows start to stop - 1."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from nonparam_breaks._types import Array

PROFILE_POINTS = 400
_TEMPER = 0.85  # The regimes and the noise are only estimates. Set so that intervals cover 95%.


class Evidence(NamedTuple):
    """The outcome of a test. The logarithm keeps overwhelming results in order."""

    statistic: float
    log_pvalue: float

    @property
    def pvalue(self) -> float:
        return math.exp(self.log_pvalue)


NO_EVIDENCE = Evidence(0.0, 0.0)


def quantiles(log_likelihood: Array, tail: float = 0.025) -> Array:
    """Of a break's place: the median, between the points that leave `tail` at each end."""
    mass = np.exp(np.maximum(_TEMPER * (log_likelihood - log_likelihood.max()), -40)).cumsum()
    return mass.searchsorted(mass[-1] * np.array([tail, 0.5, 1 - tail]))
