"""What both methods report. Stretches are half-open: rows start to stop - 1."""

from __future__ import annotations

import math
from typing import NamedTuple

PROFILE_POINTS = 400  # Of the evidence over time: about one for every two pixels of a picture.


class Evidence(NamedTuple):
    """The outcome of a test. The logarithm keeps overwhelming results in order."""

    statistic: float
    log_pvalue: float

    @property
    def pvalue(self) -> float:
        return math.exp(self.log_pvalue)


NO_EVIDENCE = Evidence(0.0, 0.0)
