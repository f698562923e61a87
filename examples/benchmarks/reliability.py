"""Check that the default method's p-values and location intervals mean what they say."""

import warnings

import numpy as np
import pandas as pd
from designs import BROKEN, autoregressive, clustered, curve, print_table, repeat, stable, wandering

from nonparam_breaks import ConditionalMomentBreakDetector, ReliabilityWarning


def fit(x, y):
    """With no x, a lone series is conditioned on its last value, as it is in sktime."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        if x is None:
            return ConditionalMomentBreakDetector().to_sktime().fit(pd.Series(y)).estimator_
        return ConditionalMomentBreakDetector().fit(x[:, None], y)


def independent(n):
    return lambda rng: (x := rng.standard_normal(n), curve(x) + rng.standard_normal(n) / 2, [])


def rejections(name, design, runs):
    pvalues = np.array(repeat(name, lambda rng: fit(*design(rng)[:2]).pvalue_, runs))
    return {"runs": runs} | {f"p ≤ {a}": f"{(pvalues <= a).mean():.3f}" for a in (0.01, 0.05, 0.1)}


def located(name, moment):
    def once(rng):
        x, y, (truth,) = BROKEN[name](rng)
        table = fit(x, y).breaks_
        if len(table) != 1:
            return None
        (row,) = table.itertuples()
        return row.ci_low <= truth <= row.ci_high, row.ci_high - row.ci_low, row.moment == moment

    covered, width, named = np.transpose([r for r in repeat(name, once, 100) if r is not None])
    return {
        "coverage": covered.mean(),
        "median width": int(np.median(width)),
        "moment named": named.mean(),
    }


NULLS = {
    "100 rows": (independent(100), 1000),
    "1,000 rows": (independent(1000), 1000),
    "10,000 rows": (independent(10_000), 500),
    "100,000 rows": (independent(100_000), 100),
    "AR(0.8) noise": (stable(make_noise=lambda rng: autoregressive(rng, 0.8)), 200),
    "AR(0.8), alone, on its last value": (lambda rng: (None, autoregressive(rng, 0.8), []), 500),
    "GARCH(0.05, 0.93) noise": (stable(make_noise=lambda rng: clustered(rng, 0.05, 0.93)), 200),
    "wander": (stable(make_noise=wandering), 200),
    "random walk": (stable(make_noise=lambda rng: 0.3 * rng.standard_normal(1000).cumsum()), 200),
}
MOMENTS = {
    "level": "mean",
    "slope": "mean",
    "shape": "mean",
    "spread": "variance",
    "level amid wander": "mean",
}

if __name__ == "__main__":
    rates = {name: rejections(name, *case) for name, case in NULLS.items()}
    print_table(pd.DataFrame.from_dict(rates, orient="index").rename_axis("No break"))
    places = {name: located(name, moment) for name, moment in MOMENTS.items()}
    print_table(pd.DataFrame.from_dict(places, orient="index").rename_axis("Break"))
