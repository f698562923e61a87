"""Compare with sktime's own detectors, through sktime's interface and metrics."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sktime.detection.costs import GaussianCost
from sktime.detection.pelt import PELT
from sktime.performance_metrics.detection import WindowedF1Score

from nonparam_breaks import ConditionalMomentBreakDetector

noise, late = np.random.default_rng(0).normal(size=600), np.arange(600) >= 300
series = {
    "level jumps": noise + 1.5 * late,
    "spread triples": noise * (1 + 2 * late),
    "memory flips": np.where(late, lfilter([1], [1, 0.6], noise), lfilter([1], [1, -0.6], noise)),
}
detectors = {
    "nonparam_breaks": ConditionalMomentBreakDetector().to_sktime(),
    "PELT": PELT(),
    "PELT, mean and variance": PELT(GaussianCost(), min_segment_length=20),
}
truth, metric = pd.DataFrame({"ilocs": [300]}), WindowedF1Score(margin=25)
scores = {
    name: {case: metric(truth, detector.fit_predict(pd.DataFrame(y))) for case, y in series.items()}
    for name, detector in detectors.items()
}
print("F1 within 25 rows, on one series of each kind, at default penalties:")
print(pd.DataFrame(scores).round(2))
