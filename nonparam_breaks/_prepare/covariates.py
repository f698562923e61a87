"""Covariates that are derived from the others, and from the time."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nonparam_breaks._prepare.cycles import Clock, Cycle, phase_cycles
from nonparam_breaks._prepare.interactions import Interaction, find_interaction
from nonparam_breaks._regression.curves import RobustCurves, fit_curves
from nonparam_breaks._regression.splines import Basis, basis
from nonparam_breaks._types import Array, Dependence


class Derived(NamedTuple):
    """The sum of any `cycles` is one more covariate, and any `interaction` is the last."""

    cycles: list[Cycle]
    interaction: Interaction | None = None

    def at(self, x: Array, clock: Clock) -> Array:
        """x with those columns."""
        if self.cycles:
            x = np.column_stack([x, sum(cycle.at(clock) for cycle in self.cycles)])
        return np.column_stack([x, self.interaction.at(x)]) if self.interaction else x


def derive(
    x: Array,
    y: Array,
    clock: Clock,
    dependence: Dependence,
    categories: Collection[int] = (),
    interacting: int | None = None,
) -> tuple[Derived, Array, Basis, RobustCurves]:
    """What helps to explain y; x with it; and the basis and the curves for that.

    Only the first `interacting` columns may interact. By default all may, and the cycle too.
    """
    curves, derived = fit_curves(hats := basis(x, categories), y), Derived([])
    # As a covariate, a weekly pattern may swell, fade or break like any other part of the curve.
    if dependence != "none" and (cycles := phase_cycles(y - curves.at(hats)[0], clock)):
        x = (derived := Derived(cycles)).at(x, clock)
        curves = fit_curves(hats := basis(x, categories), y)
    count = x.shape[1] if interacting is None else interacting
    if interaction := find_interaction(x, y, hats, curves, count):
        x, derived = np.column_stack([x, interaction.at(x)]), Derived(derived.cycles, interaction)
        curves = fit_curves(hats := basis(x, categories), y)
    return derived, x, hats, curves
