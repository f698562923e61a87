"""Simulated series for the benchmarks. Each design maps a generator to x, y and the breaks."""

import zlib

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter

N = 1000


def repeat(name, work, runs):
    """`work(rng)` for each run, in parallel, with seeds that depend only on `name`."""
    seeds = np.random.SeedSequence(zlib.crc32(name.encode())).spawn(runs)
    return Parallel(n_jobs=-1)(delayed(work)(np.random.default_rng(seed)) for seed in seeds)


def print_table(table):
    """A DataFrame, with its index, as Markdown."""
    table = table.reset_index()
    print("| " + " | ".join(map(str, table.columns)) + " |\n" + "|---" * table.shape[1] + "|")
    for row in table.itertuples(index=False):
        print("| " + " | ".join(f"{v:.2f}" if isinstance(v, float) else str(v) for v in row) + " |")
    print(flush=True)


def normal(rng):
    return rng.standard_normal(N)


def autoregressive(rng, rho):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(N + 300))[300:]


def clustered(rng, shock=0.1, memory=0.8):
    values, variance = rng.standard_normal(N + 300), 1.0
    for t in range(len(values)):
        values[t] *= np.sqrt(variance)
        variance = 1 - shock - memory + shock * values[t] ** 2 + memory * variance
    return values[300:]


def seasonal(rng):
    return 1.5 * np.sin(2 * np.pi * np.arange(N) / 365) + 0.6 * normal(rng)


def curve(x):
    return np.sin(1.5 * x) + x**2 / 2


def stable(make_x=normal, make_noise=normal):
    return lambda rng: (x := make_x(rng), curve(x) + 0.5 * make_noise(rng), [])


def broken(response, make_x=normal, make_noise=normal):
    """`response` gets x, noise of sd 0.5, and a 0/1 indicator of the rows after the break."""

    def design(rng):
        x, position = make_x(rng), int(rng.integers(N // 5, 4 * N // 5))
        return x, response(x, 0.5 * make_noise(rng), 1.0 * (np.arange(N) >= position)), [position]

    return design


def alternating(n, count, rng):
    """The curve changes sign at each of `count` evenly spaced breaks."""
    x, regime = rng.standard_normal(n), np.arange(n) * (count + 1) // n
    y = (-1.0) ** regime * np.sin(1.5 * x) + rng.standard_normal(n)
    return x, y, np.flatnonzero(np.diff(regime)) + 1


def short_steps(rng):
    breaks = rng.integers(20, 41, size=N // 20).cumsum()
    breaks = breaks[breaks <= N - 20]
    return normal(rng), breaks.searchsorted(np.arange(N), "right") % 2 + 0.5 * normal(rng), breaks


def wandering(rng):
    return normal(rng) + 0.5 * autoregressive(rng, 0.98)


def trending(rng):
    return normal(rng) + np.linspace(0, 3, N)


def heating(change):
    """Temperature matters only while a flag is on, and both follow the seasons."""

    def design(rng):
        temp, position = seasonal(rng), int(rng.integers(N // 5, 4 * N // 5))
        on = rng.random(N) < 0.5 + 0.3 * np.cos(2 * np.pi * np.arange(N) / 365)
        y = 10 + on * 3 * np.maximum(1 - temp, 0) + 0.5 * normal(rng)
        return (
            np.c_[temp, on],
            y * (1 + change * (np.arange(N) >= position)),
            [position] * bool(change),
        )

    return design


def signal(n, breaks, levels, sd):
    mean = np.repeat(levels, np.diff([0, *breaks, n]))
    return lambda rng: (mean + sd * rng.standard_normal(n), list(breaks))


STABLE = {
    "plain": stable(),
    "x shifts": stable(lambda rng: normal(rng) + 1.5 * (np.arange(N) >= N // 2)),
    "seasonal x": stable(seasonal),
    "t(3) noise": stable(make_noise=lambda rng: rng.standard_t(3, N)),
    "AR(0.5) noise": stable(make_noise=lambda rng: autoregressive(rng, 0.5)),
    "GARCH noise": stable(make_noise=clustered),
    "wander": stable(make_noise=wandering),
    "trend": stable(make_noise=trending),
    "interaction": heating(0),
}
BROKEN = {
    "level": broken(lambda x, e, late: curve(x) + 0.25 * late + e),
    "slope": broken(lambda x, e, late: curve(x) + 0.25 * late * x + e),
    "shape": broken(lambda x, e, late: (late - 0.5) * np.cos(3 * x) / 2 + e),
    "spread": broken(lambda x, e, late: curve(x) + (1 + late / 2) * e),
    "level, seasonal x": broken(lambda x, e, late: curve(x) + 0.4 * late + e, seasonal),
    "plain level, 1 sd": broken(lambda x, e, late: 0.5 * late + e),
    "plain level, 0.3 sd": broken(lambda x, e, late: 0.15 * late + e),
    "plain steps every 30 rows": short_steps,
    "level amid wander": broken(lambda x, e, late: curve(x) + late + e, make_noise=wandering),
    "level on a trend": broken(lambda x, e, late: curve(x) + late + e, make_noise=trending),
    "5%, interaction": heating(0.05),
}
TEXTBOOK = {  # The test signals of Fryzlewicz (2014).
    "blocks": signal(
        2048,
        [204, 266, 307, 471, 511, 819, 901, 1331, 1556, 1597, 1658],
        [0, 14.64, -3.66, 7.32, -7.32, 10.98, -4.39, 3.29, 19.03, 7.68, 15.37, 0],
        10,
    ),
    "fms": signal(
        497, [138, 225, 242, 299, 308, 332], [-0.18, 0.08, 1.07, -0.53, 0.16, -0.69, -0.16], 0.3
    ),
    "mix": signal(
        560, 10 * np.cumsum(np.arange(2, 15) // 2), np.outer(range(7, 0, -1), [1, -1]).ravel(), 4
    ),
    "teeth10": signal(140, range(10, 140, 10), [0, 1] * 7, 0.4),
    "stairs10": signal(150, range(10, 150, 10), range(1, 16), 0.3),
}
