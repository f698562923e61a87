"""The paper's designs, and the metrics that go with them."""

import numpy as np
import pytest
from scipy import stats

from nonparam_breaks.datasets import make_multiple_breaks, make_single_break
from nonparam_breaks.metrics import average_deviation_in_number, average_minimum_deviation, f1_score

REGIMES = [
    lambda x: (0.5 + 0.2 * x, 1),
    lambda x: (0.1 + 0.3 * x**2 + 0.1 * x**3 + 0.2 * x**4, x**2),
    lambda x: (np.log(0.4 + 0.1 * x**2), 0.1 + 0.4 * x**2),
    lambda x: (np.exp(0.01 * x), 0.5 + (0.8 + x) ** 4),
    lambda x: (0.9 * np.sin(x), np.log(1 + 0.4 * x**2)),
]


def noise_of(X, y, breaks, regimes):
    """`regimes` has, for each segment, the numbers of those that give its mean and variance."""
    parts = zip(np.split(X[:, 0], breaks), np.split(y, breaks), regimes, strict=True)
    return [(y - REGIMES[m - 1](x)[0]) / np.sqrt(REGIMES[v - 1](x)[1]) for x, y, (m, v) in parts]


@pytest.mark.parametrize(
    ("change", "later"), [("mean", (2, 5)), ("variance", (5, 2)), ("both", (2, 2))]
)
def test_a_single_break_switches_what_it_is_asked_to(change, later):
    series = make_single_break(20_000, change=change, random_state=0)
    for part in noise_of(*series, [(5, 5), later]):
        assert stats.kstest(part, "norm").pvalue > 0.001
        assert part.std() == pytest.approx(1, abs=0.05)


def test_several_breaks_pass_through_the_regimes():
    series = make_multiple_breaks(50_000, n_breaks=4, random_state=0)
    for part in noise_of(*series, [(k, k) for k in range(1, 6)]):
        assert stats.kstest(part, "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("noise", "law"),
    [("t10", stats.t(10, scale=0.8**0.5)), ("power_law", stats.pareto(0.6, -(2 ** (1 / 0.6))))],
)
def test_the_laws_of_the_noise(noise, law):
    series = make_single_break(50_000, change="none", noise=noise, random_state=0)
    assert stats.kstest(noise_of(*series, [(5, 5)])[0], law.cdf).pvalue > 0.001


def test_the_laws_of_the_covariate():
    white, arma, tar = (
        make_single_break(50_000, covariate=name, random_state=0)[0][:, 0]
        for name in ("white", "arma_garch", "tar")
    )
    assert [np.corrcoef(x[1:], x[:-1])[0, 1] for x in (white, arma)] == pytest.approx(
        [0, 0.08 / 0.76], abs=0.015
    )
    assert stats.kurtosis(arma) > 0.2
    past = np.c_[tar[:-2], tar[1:-1]]
    for rows, slopes in ((past[:, 1] > 0, [0.4, -0.6]), (past[:, 1] <= 0, [0.3, 0.6])):
        fitted = np.linalg.lstsq(past[rows], tar[2:][rows], rcond=None)[0]
        assert fitted == pytest.approx(slopes, abs=0.03)


def test_datasets_are_seeded_and_spaced():
    first, second = (make_multiple_breaks(random_state=1)[1] for _ in "ab")
    np.testing.assert_array_equal(first, second)
    several = [make_multiple_breaks(600, random_state=seed)[2] for seed in range(100)]
    assert {len(breaks) for breaks in several} == {1, 2, 3, 4}
    assert min(np.diff([0, *breaks, 600]).min() for breaks in several) == 100
    single = [make_single_break(100, random_state=seed)[2].item() for seed in range(500)]
    assert (min(single), max(single)) == (10, 89)
    with pytest.raises(ValueError, match="noise must be one of"):
        make_single_break(noise="pink")


def test_metrics():
    assert f1_score([], []) == 1
    assert f1_score([50], []) == 0
    assert f1_score([100, 110], [91, 104], margin=10) == 1  # Pairing by nearest would lose one.
    assert [f1_score([100], [at]) for at in (74, 75, 125, 126)] == [0, 1, 1, 0]
    assert average_deviation_in_number([[1, 2], []], [[], [1]]) == 1.5
    assert average_minimum_deviation([[100]], [[90, 130]]) == 40
    with pytest.raises(ValueError, match="flat list"):
        average_deviation_in_number([100], [100])
