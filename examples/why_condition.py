"""A detector that looks only at y is fooled by a seasonal x, and blind to a change of shape."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sktime.detection.pelt import PELT

from nonparam_breaks import ConditionalMomentBreakDetector

day, (white, noise) = np.arange(1000), np.random.default_rng(1).normal(size=(2, 1000))
seasonal = 1.5 * np.sin(2 * np.pi * day / 365) + 0.6 * white
cases = {
    "Seasonal x, no break": (seasonal, seasonal + 0.5 * noise),
    "Slope flips at 600": (white, np.where(day < 600, white, -white) + 0.5 * noise),
}

figure, axes = plt.subplots(2, 2, figsize=(11, 6), width_ratios=[3, 2], layout="constrained")
for (name, (x, y)), (left, right) in zip(cases.items(), axes, strict=True):
    ours = ConditionalMomentBreakDetector().fit(x.reshape(-1, 1), y)
    plain = PELT().fit_predict(pd.DataFrame(y / y.std()))["ilocs"].tolist()
    print(f"{name}: given x, {ours.change_points_.tolist()}; PELT on y alone, {plain}")
    ours.plot(ax=left)
    left.plot(plain, [y.max()] * len(plain), "kv", label="PELT on y alone")
    left.legend(title=name, loc="lower left")
    ours.plot("curves", ax=right)
figure.savefig("why_condition.png")
