"""The names in the pickles of earlier releases, kept alive wherever the code has gone.

Displays of releases 0.1 to 0.3 held the private records of a fit or of a monitor. Where such a
class is no longer in its module, a stand-in takes its contents, for `former_displays.py`.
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
_OBJECTS_IN_DISPLAYS = {
    "_describe.answers": "Pending",
    "_describe.findings": "Findings",
    "_input.batches": "Reader",
    "_input.sample": "Sample",
    "_monitor.contrasts": "Contrasts",
    "_monitor.record": "Record",
    "_monitor.regime": "Regime",
    "_monitor.scorer": "Scorer",
    "_monitor.stream": "Marks Stream",
    "_results.findings": "Findings",
    "_segment.scan": "Scan",
    "_segment.stretches": "Stretches",
    "_smoothing.kernels": "Smoothing",
    "_smoothing.regimes": "Regimes",
    "_weigh.odds": "Odds",
}
_TUPLES_IN_DISPLAYS = {
    "_describe.answers": "Settled",
    "_monitor.alarm": "Alarm",
    "_monitor.regime": "Model",
    "_monitor.scorer": "Aspect",
    "_monitor.stream": "Rules",
    "_prepare.covariates": "Derived",
    "_prepare.cycles": "Clock Cycle",
    "_prepare.interactions": "Interaction",
    "_prepare.prepare": "Prepared",
    "_segment.evidence": "Evidence",
    "_segment.records": "Break Location Settings",
    "_smoothing.curves": "Curves Term",
    "_smoothing.interactions": "Trees",
    "_weigh.curves": "Curves",
    "_weigh.odds": "Change _Seen",
    "_weigh.series": "Series",
    "_weigh.shapes": "Shape",
    "_weigh.splines": "Basis",
    "_weigh.stretch": "Movement Weighed",
}


class FormerObject:
    """Holds the attributes of an object whose class is gone."""


class FormerTuple(tuple[Any, ...]):
    """Holds the items of a named tuple whose class is gone."""

    def __new__(cls, *items: Any) -> FormerTuple:
        return super().__new__(cls, items)


def stand_ins() -> dict[tuple[str, str], type]:
    """By the module and name of each private class that displays held."""
    tables = (_OBJECTS_IN_DISPLAYS, FormerObject), (_TUPLES_IN_DISPLAYS, FormerTuple)
    return {
        (f"nonparam_breaks.{path}", name): kind
        for table, kind in tables
        for path, names in table.items()
        for name in names.split()
    }


def register() -> None:
    """Supply each name that its module lacks. Call it once the package has been imported."""
    for path, classes in _MOVED.items():
        for moved in classes:
            vars(_module(f"nonparam_breaks.{path}")).setdefault(moved.__name__, moved)
    for (module, name), kind in stand_ins().items():
        vars(_module(module)).setdefault(name, kind)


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
