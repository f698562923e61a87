"""The noise model against slow, plain versions, and its parts one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy.fft import dct
from scipy.special import logsumexp
from scipy.stats import chi2
from series import after, ar

from nonparam_breaks._methods.scan.calibration import log_pvalue
from nonparam_breaks._noise.bursts import recurrent_bursts
from nonparam_breaks._noise.cycles import Clock, phase_effects, seasons
from nonparam_breaks._noise.growth import steadied
from nonparam_breaks._noise.innovations import Predictor, without_outliers
from nonparam_breaks._noise.placement import Placer, Rules
from nonparam_breaks._noise.spectra import spectra
from nonparam_breaks._noise.step_search import StepSearch
from nonparam_breaks._noise.steps import NO_STEPS, Products, StepModel, cosines
from nonparam_breaks._noise.transients import _curves
from nonparam_breaks._search.location.cells import surprise

N = 120


def search(values, dependence="auto"):
    n = len(values)
    return StepSearch(StepModel(values, spectra(n, 1, dependence)), Rules(NO_STEPS, 2, np.zeros(n)))


def steps(places, n=N):
    return np.array([after(place, n) for place in places]).T


def dense_precision(family, variance):
    basis = dct(np.eye(family.n), norm="ortho", axis=0)[1:]
    return basis.T @ np.diag(family.precision(variance)) @ basis


@pytest.fixture
def wandering():
    rng = np.random.default_rng(0)
    found = search(0.4 * rng.normal(size=N).cumsum() + rng.normal(size=N) + 6 * after(40, N))
    return found, dense_precision(found.model.spectra, found.null.noise.variance)


def test_products_are_those_of_generalised_least_squares(wandering):
    found, precision = wandering
    products, places = Products(found.model.spectra, found.null.noise.variance), np.r_[3, 40, 117]
    design = steps(places)
    np.testing.assert_allclose(products.gram(places), design.T @ precision @ design, atol=1e-9)
    np.testing.assert_allclose(
        products.with_series(found.model.coefficients)[places],
        design.T @ precision @ found.model.values,
    )


@pytest.mark.parametrize("held", [[], [40]])
def test_the_gain_from_a_step_is_the_fall_in_the_weighted_sum_of_squares(wandering, held):
    found, precision = wandering
    y = found.model.values

    def explained(places):
        design = steps(places).reshape(N, -1)
        scores = design.T @ precision @ y
        return scores @ np.linalg.solve(design.T @ precision @ design, scores)

    places = [2, 17, 38, 42, 80, 118]
    squares = Placer(found.model, found.rules, found.null.noise.variance).squares(
        np.array(held, int)
    )
    naive = [explained([*held, place]) - explained(held) for place in places]
    np.testing.assert_allclose(squares[places], naive, atol=1e-8)


def test_in_white_noise_the_bayes_factor_is_a_sum_over_likelihood_ratios():
    y = np.random.default_rng(1).normal(size=N) + 0.9 * after(70, N)

    def left(place):
        return y[:place].var() * place + y[place:].var() * (N - place)

    ratios = np.array([(N - 1) / 2 * np.log(y.var() * N / left(k)) for k in range(2, N - 1)])
    naive = logsumexp(ratios) - np.log(N - 1) - (np.log1p(2 * ratios.max()) + 1) / 2 - 0.9
    option = search(y, "none").best(np.array([60]))
    assert option.free == [2 + ratios.argmax()]
    assert option.evidence == pytest.approx(naive, abs=0.15)


def test_the_shortcut_for_a_faint_step_is_close_to_the_search():
    searches = [search(np.random.default_rng(seed).normal(size=400)) for seed in range(20)]
    gaps = [each.one_step()[0] - each.best(NO_STEPS).evidence for each in searches]
    assert np.median(np.abs(gaps)) < 0.15


def test_own_evidence_belongs_to_each_step():
    y = np.random.default_rng(0).normal(size=600) + 9 * after(200, 600) + 2 * after(400, 600)
    option = (found := search(y)).best(np.array([200, 400]))
    large, small = found.own_evidence(option)
    assert large > small + 10 > 10


@pytest.mark.parametrize(
    ("make", "white", "wander"),
    [
        (lambda rng: rng.normal(size=2000), True, False),
        (lambda rng: ar(rng, 0.5, 2000), False, False),
        (lambda rng: rng.normal(size=2000).cumsum(), False, True),
        (lambda rng: rng.normal(size=2000) + np.linspace(0, 2, 2000), False, True),
    ],
)
def test_the_family_tells_noises_apart(make, white, wander):
    noise = search(make(np.random.default_rng(0))).null.noise
    assert (noise.white > 0.5, noise.wander > 0.9) == (white, wander)


def test_the_transients_are_exponential_curves():
    fading = np.exp(-np.arange(N) / (N / 8))
    for curve, formula in zip([fading, fading[::-1]], _curves(N)[[2, 8]], strict=True):
        np.testing.assert_allclose(cosines(curve) / cosines(curve)[0], formula / formula[0])


def test_the_predictor_recovers_an_autoregression():
    values, family = ar(np.random.default_rng(0), 0.7, 5000), spectra(5000, 1, "auto")
    forecast = Predictor(family, family.weigh(family.energies(cosines(values)))).forecast(values)
    assert np.std(forecast[1:] - 0.7 * values[:-1]) < 0.08


def test_three_wild_rows_are_outliers_and_five_are_not():
    values = np.random.default_rng(0).normal(size=500)
    values[100:103] += 50
    values[300:305] += 50
    tamed = without_outliers(values)[0]
    assert tamed[100:103].max() < 10 < tamed[300:305].min()


def days_of(dates):
    return Clock(np.arange(len(dates)), ((dates - pd.Timestamp(0)) / pd.Timedelta("1D")).to_numpy())


def test_a_cycle_is_found_only_where_there_is_one():
    noise, week = ar(np.random.default_rng(0), 0.5), 2.0 * (np.arange(1000) % 7 > 4)
    clock = Clock(np.arange(1000))
    assert np.std(phase_effects(noise + week, clock) - week) < 0.15
    assert not phase_effects(noise, clock).any()


def test_a_step_is_no_cycle():
    hours = pd.date_range("2020", periods=600, freq="h")
    noise = np.random.default_rng(0).normal(size=600)
    assert not phase_effects(noise + 10 * after(360, 600), days_of(hours)).any()


def test_the_day_and_the_week_are_found_together_across_gaps():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2020", periods=4000, freq="h")[rng.random(4000) < 0.9]
    cycle = np.array(3.0 * (hours.hour > 8) * (1 + (hours.day_of_week < 5)))
    found = phase_effects(cycle + rng.normal(size=len(hours)), days_of(hours))
    assert np.std(found - cycle) < 0.35


def test_the_year_needs_two_of_them():
    rng, days = np.random.default_rng(0), pd.date_range("2020", periods=1500)
    year = 2 * np.sin(2 * np.pi * np.arange(1500) / 365.25)
    y = year + rng.normal(size=1500)
    assert np.std(seasons(y, days_of(days), []) - year) < 0.25
    assert not seasons(y[:600], days_of(days[:600]), []).any()
    apart = np.r_[:300, 1000:1300]
    assert not seasons(y[apart], days_of(days[apart]), []).any()


@pytest.mark.parametrize(("starts", "dropped"), [([300, 700], 0), (range(100, 1000, 150), 1)])
def test_excursions_are_bursts_only_if_they_recur(starts, dropped):
    values = np.random.default_rng(0).normal(size=1000)
    for start in starts:
        values[start : start + 8] += 10
    calm, _ = recurrent_bursts(values, np.zeros(1000), Clock(np.arange(1000)))
    assert np.isin(starts, calm, invert=True).mean() == dropped


def test_logarithms_are_taken_only_if_the_noise_grows():
    noise, level = np.random.default_rng(0).normal(size=200), np.exp(np.linspace(0, 4, 200))
    steady = np.diff(steadied(level * (1 + 0.05 * noise)))
    assert 0.6 < steady[100:].std() / steady[:100].std() < 1.6
    np.testing.assert_array_equal(steadied(level + 0.3 * noise), level + 0.3 * noise)


@pytest.mark.parametrize("df", [1, 2, 7, 16])
def test_surprise_is_the_chi_square_tail(df):
    statistic = chi2.isf([0.1, 1e-3, 1e-12, 1e-200], df)
    np.testing.assert_allclose(surprise(statistic, np.array(df)), -chi2.logsf(statistic, df), 0.005)


@pytest.mark.parametrize("n", [10, 77, 1000, 10**7])
def test_pvalue_falls_as_the_statistic_rises(n):
    log_p = [log_pvalue(t, n, True, "both") for t in (-np.inf, *np.linspace(-6, 30, 200))]
    assert log_p[0] == 0
    assert np.all(np.diff(log_p) < 0)
