"""Find when the relation between y and X changed, assuming no form for it."""

from nonparam_breaks import datasets, metrics
from nonparam_breaks._common.estimator import CommonBreakDetector
from nonparam_breaks._estimator import ConditionalMomentBreakDetector
from nonparam_breaks._many import ManySeriesResult, detect_many
from nonparam_breaks._monitor.estimator import BreakMonitor
from nonparam_breaks._persistence import former_names as _former_names
from nonparam_breaks._results.band import Band
from nonparam_breaks._results.effect import Effect
from nonparam_breaks._results.warning import ReliabilityWarning
from nonparam_breaks._split_tests import (
    BreakTestResult,
    JointTestResult,
    joint_break_test,
    mean_break_test,
    mean_difference,
    variance_break_test,
    variance_difference,
)

__version__ = "0.5.0"

__all__ = [
    "Band",
    "BreakMonitor",
    "BreakTestResult",
    "CommonBreakDetector",
    "ConditionalMomentBreakDetector",
    "Effect",
    "JointTestResult",
    "ManySeriesResult",
    "ReliabilityWarning",
    "datasets",
    "detect_many",
    "joint_break_test",
    "mean_break_test",
    "mean_difference",
    "metrics",
    "variance_break_test",
    "variance_difference",
]

_former_names.register()
