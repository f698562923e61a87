"""The scan's parts against slow, plain versions."""

import numpy as np
import pytest
from scipy.stats import chi2
from series import after, ar

from nonparam_breaks._methods.contrasts import surprise
from nonparam_breaks._methods.scan.autoregression import fit_autoregression, steps_beyond_dependence
from nonparam_breaks._methods.scan.calibration import log_pvalue
from nonparam_breaks._methods.scan.cycle import find_period
from nonparam_breaks._methods.scan.intervals import block_count, seeded_intervals
from nonparam_breaks._methods.scan.statistic import scan
from nonparam_breaks._methods.scores import Scores


def naive_cell(left, right, dispersion):
    """Signed roots of the two chi-squares, and the information."""
    information = len(left) * len(right) / (len(left) + len(right))
    a, b = left**2 + 0.05, right**2 + 0.05
    pooled = np.concatenate([a, b]).mean()
    bartlett = len(a) * np.log(pooled / a.mean()) + len(b) * np.log(pooled / b.mean())
    variance = np.sign(b.mean() - a.mean()) * np.sqrt(2 * bartlett / dispersion)
    return np.array([(right.mean() - left.mean()) * np.sqrt(information), variance]), information


def naive_scan(z, cells):
    n, blocks, squares = len(z), block_count(len(z)), z**2 + 0.05
    dispersion, terms = squares.var() / squares.mean() ** 2, []
    intervals = seeded_intervals(blocks)
    for edges, weight in zip(intervals.edges.T, intervals.weight, strict=True):
        start, split, stop = edges * n // blocks
        for count, share in {1: 0.2, 2: 0.2, 4: 0.2, 8: 0.12, 16: 0.08}.items():
            if not 20 <= split <= n - 20 or (count > 1 and stop - start < 16 * count):
                continue
            found = {}
            for cell in range(count):
                inside = cells * count // 16 == cell
                left, right = z[start:split][inside[start:split]], z[split:stop][inside[split:stop]]
                if len(left) and len(right):
                    found[cell] = naive_cell(left, right, dispersion)
            tests = [(share, sum(root**2 for root, _ in found.values()), len(found))]
            if count == 8:
                shift = sum(root * np.sqrt(w) for root, w in found.values()) ** 2
                tests.append((0.1, shift / sum(w for _, w in found.values()), 1))
                tests += [(0.05, found.get(end, [np.zeros(2)])[0] ** 2, 1) for end in (0, 7)]
            terms += [(weight * w, p) for w, values, df in tests for p in chi2.sf(values, df)]
    weights, pvalues = np.transpose(terms)
    return np.log(np.sum(weights / pvalues * (pvalues < 0.1)) / weights.sum())


@pytest.mark.parametrize("step", [0.0, 0.7])
def test_scan_matches_loops(step):
    rng = np.random.default_rng(0)
    z, cells = rng.normal(size=256) + step * after(100, 256), rng.integers(16, size=256)
    found = scan(Scores(z, [cells]), "both", 20)
    assert found.statistic == pytest.approx(naive_scan(z, cells), abs=0.02)


@pytest.mark.parametrize("df", [1, 2, 7, 16])
def test_surprise_is_the_chi_square_tail(df):
    statistic = chi2.isf([0.1, 1e-3, 1e-12, 1e-200], df)
    np.testing.assert_allclose(surprise(statistic, np.array(df)), -chi2.logsf(statistic, df), 0.005)


@pytest.mark.parametrize("n", [20, 77, 1000, 10**7])
def test_pvalue_falls_as_the_statistic_rises(n):
    log_p = [log_pvalue(t, n, 3, "both") for t in (-np.inf, *np.linspace(-2, 30, 200))]
    assert log_p[0] == 0
    assert np.all(np.diff(log_p) < 0)


def test_autoregression_recovers_a_coefficient_and_ignores_noise():
    rng = np.random.default_rng(0)
    assert sum(fit_autoregression(ar(rng, 0.6, 5000), True)[0]) == pytest.approx(0.6, abs=0.04)
    assert fit_autoregression(rng.normal(size=5000), True).coefficients == ()


def test_only_a_real_step_beats_the_autoregression():
    values = ar(np.random.default_rng(0), 0.7) + 2 * after(600)
    assert steps_beyond_dependence(values, [100, 250, 600, 800], True) == [600]


def test_period_is_found_only_where_there_is_one():
    noise = ar(np.random.default_rng(0), 0.5)
    assert find_period(noise + (np.arange(1000) % 7 > 4)) == 7
    assert find_period(noise) is None
