"""The kinds of break that the scan looks for. docs/method.md gives the source of their priors."""

from __future__ import annotations

import math
from typing import NamedTuple

from nonparam_breaks._types import Moment


class Kind(NamedTuple):
    """`prior` is that of a break of this kind, and `wander` the odds that its channel wanders.

    `shortest` is its shortest segment, in multiples of that for a jump. A kind `along_x` is a
    change of a curve's shape. One that is not `ranked` is sought in the units of y, if large.
    """

    moment: Moment
    prior: float
    wander: float = 1.0
    shortest: int = 1
    along_x: bool = False
    ranked: bool = True

    @property
    def is_level(self) -> bool:
        """Whether the whole mean curve moves up or down."""
        return self.moment == "mean" and not self.along_x

    @property
    def is_joint(self) -> bool:
        """Whether several channels step together."""
        return self.moment == "both"


LEVEL = Kind("mean", prior=0.3, wander=3.0)
JUMP = Kind("mean", prior=0.025, wander=3.0, ranked=False)
SHAPE = Kind("mean", prior=0.7, wander=1.2, shortest=3, along_x=True)
SPREAD = Kind("variance", prior=0.25, wander=2.5, shortest=3)
SPREAD_JUMP = Kind("variance", prior=0.05, wander=2.5, shortest=4, ranked=False)
SPREAD_SHAPE = Kind("variance", prior=0.35, wander=1.0, shortest=4, along_x=True)
JOINT = Kind("both", prior=math.exp(-2))
