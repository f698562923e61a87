"""The names in the pickles of earlier releases, kept alive wherever the code has gone.

Displays of releases 0.1 to 0.3 held the private records of a fit or of a monitor. Where such a
class is no longer in its module, a `Remnant` takes its contents, for `plots/_former_states.py`.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import ModuleType
from typing import Any

from nonparam_breaks._results.band import Band
from nonparam_breaks._results.report import Section, Summary
from nonparam_breaks._results.warning import ReliabilityWarning

_MOVED: dict[str, list[type]] = {
    "_cpfind.bands": [Band],
    "_describe.cautions": [ReliabilityWarning],
    "_describe.report": [Section, Summary],
    "_methods.cpfind.bands": [Band],
    "_results.cautions": [ReliabilityWarning],
    "_results.summary": [Summary],
}
_HELD_BY_DISPLAYS = {
    "_describe.answers": "Pending Settled",
    "_describe.findings": "Findings",
    "_input.batches": "Reader",
    "_input.sample": "Sample",
    "_monitor.alarm": "Alarm",
    "_monitor.contrasts": "Contrasts",
    "_monitor.record": "Record",
    "_monitor.regime": "Model Regime",
    "_monitor.scorer": "Aspect Scorer",
    "_monitor.stream": "Marks Rules Stream",
    "_prepare.covariates": "Derived",
    "_prepare.cycles": "Clock Cycle",
    "_prepare.interactions": "Interaction",
    "_prepare.prepare": "Prepared",
    "_results.findings": "Findings",
    "_segment.evidence": "Evidence",
    "_segment.records": "Break Location Settings",
    "_segment.scan": "Scan",
    "_segment.stretches": "Stretches",
    "_smoothing.curves": "Curves Term",
    "_smoothing.interactions": "Trees",
    "_smoothing.kernels": "Smoothing",
    "_smoothing.regimes": "Regimes",
    "_weigh.curves": "Curves",
    "_weigh.odds": "Change Odds _Seen",
    "_weigh.series": "Series",
    "_weigh.shapes": "Shape",
    "_weigh.splines": "Basis",
    "_weigh.stretch": "Movement Weighed",
}


class Remnant(tuple[Any, ...]):
    """Holds the items of a named tuple, or the attributes of any other object."""

    def __new__(cls, *items: Any) -> Remnant:
        return super().__new__(cls, items)


def register() -> None:
    """Supply each name that its module lacks. Call it once the package has been imported."""
    for path, classes in _MOVED.items():
        for moved in classes:
            vars(_module(f"{__package__}.{path}")).setdefault(moved.__name__, moved)
    for path, names in _HELD_BY_DISPLAYS.items():
        for name in names.split():
            vars(_module(f"{__package__}.{path}")).setdefault(name, Remnant)


def _module(name: str) -> ModuleType:
    """The module of this name or, if it is gone, an empty one in its place."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):  # It is there, but what it imports is not.
            raise
    _module(name.rpartition(".")[0])
    sys.modules[name] = module_from_spec(ModuleSpec(name, None, is_package=True))
    return sys.modules[name]
