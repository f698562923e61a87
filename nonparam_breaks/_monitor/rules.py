"""What a monitor was asked to watch for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nonparam_breaks._monitor.alarm import Alarm, usual_size
from nonparam_breaks._monitor.model import Model
from nonparam_breaks._prepare.fitted_rows import DAY
from nonparam_breaks._types import Array


class Rules(NamedTuple):
    """The run length is in rows, or in days if it is `timed`.

    `min_change` is in units of y or, if it is `relative`, a share of the mean before the change.
    """

    model: Model
    run_length: float
    timed: bool
    min_change: float
    relative: bool = False
    adapt: bool = True
    direction: str = "both"

    def run_rows(self, rows: Array) -> float:
        """The run length in rows that come as fast as these usually did, whatever gaps they had."""
        if not self.timed:
            return self.run_length
        gaps = np.diff(rows[:, DAY])
        usual = np.median(gaps[gaps > 0]) * np.mean(gaps > 0) if (gaps > 0).any() else 0
        return float(self.run_length / max(min(usual, gaps.mean()), 1e-12))

    def judged(self, alarm: Alarm, before: Array) -> Alarm:
        """Marked as quiet, unless it is of the moment, the direction and the size asked for."""
        watched = self.model.moment
        least = self.min_change * (usual_size(before) if self.relative else 1)
        if (
            {watched, alarm.moment} == {"mean", "variance"}
            or {self.direction, alarm.direction} == {"up", "down"}
            or (least and alarm.least < least)
        ):
            return alarm._replace(quiet=True)
        return alarm if watched == "both" else alarm._replace(moment=watched)
