"""The detectors compared, each as a function of x, y and one knob: more is stricter.

Every peer gets x as well as y where it can use it, both standardised.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import ruptures
from changeforest import Control, changeforest
from skchange.detectors import SeededBinarySegmentation
from skchange.interval_scorers import CostChangeScore, LinearRegressionCost
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sktime.detection.pelt import PELT

from nonparam_breaks import ConditionalMomentBreakDetector


class Peer(NamedTuple):
    """`find(x, y, knob)` uses the default if `knob` is None; tuning searches `span`."""

    find: Callable
    span: tuple[float, float] | None = None


def standardised(*columns):
    table = np.column_stack(columns)
    return (table - table.mean(axis=0)) / table.std(axis=0)


def ours(method):
    detector = ConditionalMomentBreakDetector(method=method)
    return lambda x, y, knob=None: detector.fit(np.c_[x], y).change_points_


def ruptures_kernel(x, y, knob=None):
    """ruptures has no default penalty; log n stands in for one."""
    search = ruptures.KernelCPD("rbf", min_size=20).fit(standardised(x, y))
    return search.predict(pen=knob or np.log(len(y)))[:-1]


def forest(x, y, knob=None):
    control = Control(model_selection_alpha=1 / knob) if knob else Control()
    return changeforest(standardised(x, y), "random_forest", "bs", control).split_points()


def seeded(knob, n):
    """Tuned, skchange also scans intervals as long as the series, as weak breaks need."""
    return {"penalty": knob, "max_interval_length": n} if knob else {}


def skchange_cubic(x, y, knob=None):
    """A regression on a cubic in the first column of x, and a line in any other."""
    columns = standardised(x)
    score = CostChangeScore(LinearRegressionCost(0))
    detector = SeededBinarySegmentation(score, min_subinterval_length=20, **seeded(knob, len(y)))
    return detector.fit_predict(np.c_[standardised(y), np.vander(columns[:, 0], 4), columns[:, 1:]])


def skchange_level(x, y, knob=None):
    return SeededBinarySegmentation(**seeded(knob, len(y))).fit_predict(standardised(y))


def sktime_pelt(x, y, knob=None):
    return PELT(penalty=knob).fit_predict(pd.DataFrame(standardised(x, y)))["ilocs"].to_numpy()


def sktime_on_residuals(x, y, knob=None):
    """What a careful user would do: take out one flexible curve, then look for level shifts."""
    model = make_pipeline(SplineTransformer(n_knots=8), Ridge(1e-3)).fit(np.c_[x], y)
    residuals = pd.DataFrame(standardised(y - model.predict(np.c_[x])))
    return PELT(penalty=knob).fit_predict(residuals)["ilocs"].to_numpy()


def lone(dependence):
    detector = ConditionalMomentBreakDetector(dependence=dependence)
    return lambda y: detector.fit(None, y).change_points_


def pelt_for_white_noise(y):
    """Schwarz's penalty, with the noise estimated from the changes between rows."""
    sd = np.median(np.abs(np.diff(y))) / 0.954
    return ruptures.KernelCPD("linear").fit_predict(y / sd, pen=2 * np.log(len(y)))[:-1]


LONE = {
    "nonparam_breaks": lone("auto"),
    'nonparam_breaks, dependence="none"': lone("none"),
    "ruptures, PELT": pelt_for_white_noise,
    "skchange": lambda y: skchange_level(None, y),
}
PEERS = {
    "nonparam_breaks": Peer(ours("scan")),
    "nonparam_breaks, cpfind": Peer(ours("cpfind")),
    "ruptures, RBF kernel": Peer(ruptures_kernel, (0.5, 30)),
    "changeforest": Peer(forest, (2, 200)),
    "skchange, cubic": Peer(skchange_cubic, (2, 200)),
    "skchange, y alone": Peer(skchange_level, (1, 200)),
    "sktime, PELT": Peer(sktime_pelt, (2, 200)),
    "sktime, PELT on spline residuals": Peer(sktime_on_residuals, (1, 200)),
}
