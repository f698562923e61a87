"""Find the breaks in a real series and in a synthetic one, and draw them to quickstart.png."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

from nonparam_breaks import ConditionalMomentBreakDetector

print("US GDP growth against its lag. Its variance is known to have fallen around 1984.\n")
gdp = macrodata.load_pandas().data["realgdp"]
gdp.index = pd.period_range("1959Q1", periods=len(gdp), freq="Q")
growth = (400 * np.log(gdp).diff()).rename("GDP growth, % a year").dropna()
lag, growth = growth.shift().to_frame("growth a quarter before")[1:], growth[1:]
real = ConditionalMomentBreakDetector().fit(lag, growth)
print(real.summary())
paper = ConditionalMomentBreakDetector(method="cpfind").fit(lag, growth)
found = ", ".join(map(str, paper.breaks_["time"])) or "no break: it is too weak for this series"
print(f"The paper's test gives p = {paper.pvalue_:.2g} and finds {found}.\n")

print("Synthetic: the curve flips on 2022-01-01, and the noise doubles on 2023-01-01.\n")
rng, days = np.random.default_rng(0), pd.date_range("2021-01-01", "2023-12-31")
X = pd.DataFrame({"x": rng.normal(size=len(days))}, index=days)
noise = np.where(days.year < 2023, 0.4, 0.8) * rng.normal(size=len(days))
y = (np.where(days.year < 2022, 1, -1) * np.sin(1.5 * X["x"]) + noise).rename("y")
synthetic = ConditionalMomentBreakDetector().fit(X, y)
print(synthetic.summary())

figure, axes = plt.subplots(2, 2, figsize=(11, 6), width_ratios=[3, 2], layout="constrained")
for detector, (left, right) in zip((real, synthetic), axes, strict=True):
    detector.plot(ax=left)
    detector.plot("curves", ax=right)
figure.savefig("quickstart.png")
print("The picture is in quickstart.png.")
