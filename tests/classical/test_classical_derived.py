from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayes_cmr import classical, datasets
from bayes_cmr.errors import DataError, DataWarning, SpecError

YEARS = [1970, 1971, 1973]


def posterior(mean, sd, dim="occasion", seed=0):
    values = np.random.default_rng(seed).normal(mean, sd, (2, 2000, 3))
    return xr.DataArray(values, dims=["chain", "draw", dim], coords={dim: YEARS})


def test_the_lifespans_of_snow_geese():
    assert classical.life_expectancy(0.75) == 3.5
    assert classical.potential_longevity(0.75) == pytest.approx(16, abs=0.01)
    for function in (classical.life_expectancy, classical.potential_longevity):
        assert function(1) == np.inf
    assert (classical.life_expectancy(0), classical.potential_longevity(0)) == (0.5, 0)


@given(st.floats(0.01, 0.98), st.floats(0.001, 0.9))
def test_lifespans_against_a_life_table(phi, fraction):
    years = np.arange(3000)
    assert classical.life_expectancy(phi) == pytest.approx((years + 0.5) @ phi**years * (1 - phi))
    assert phi ** classical.potential_longevity(phi, fraction=fraction) == pytest.approx(fraction)


def test_draws_keep_their_labels():
    phi = posterior(0.7, 0.02)
    xr.testing.assert_allclose(classical.life_expectancy(phi), 1 / (1 - phi) - 0.5)


def test_the_squared_return_rate_holds_for_the_published_geese():
    printed = datasets.snow_geese_1978_return_rates()
    male, female = (
        posterior(printed[sex], printed[f"{sex}_se"], seed=seed).clip(0, 1)
        for seed, sex in enumerate(["male", "female"])
    )
    table = classical.squared_return_contrast(male, female)
    assert list(table.index) == YEARS
    assert_allclose(table["estimate"], printed["male"] - printed["female_squared"], atol=0.015)
    delta_method = np.hypot(printed["male_se"], 2 * printed["female"] * printed["female_se"])
    assert_allclose(table["se"], delta_method, rtol=0.05)
    assert ((table["lower"] < 0) & (table["upper"] > 0)).all()


def test_the_contrast_is_taken_draw_by_draw():
    female = posterior(0.7, 0.05)
    table = classical.squared_return_contrast((female**2 + 0.01).transpose(), female)
    assert_allclose(table, [[0.01, 0, 0.01, 0.01, 1]] * 3, atol=1e-12)


def test_unmarked_animals_are_corrected_for_detection():
    N, p = posterior(50, 2), posterior(0.6, 0.02, dim="time", seed=1)
    total = classical.add_unmarked(N, pd.Series([3, 0, 9], index=YEARS), p)
    xr.testing.assert_allclose(total, N + np.array([3, 0, 9]) / p.values)
    constant = p.isel(time=0, drop=True)
    xr.testing.assert_allclose(classical.add_unmarked(N, 6, constant), N + 6 / constant)


def test_a_seed_draws_the_unmarked_animals_that_were_missed():
    extra = classical.add_unmarked(np.zeros((20_000, 2)), [0, 12], 0.6, seed=1)
    assert (extra[:, 0] == 0).all()
    assert extra[:, 1].min() >= 12
    assert extra[:, 1].mean() == pytest.approx(20, rel=0.01)
    assert extra[:, 1].var() == pytest.approx(12 * 0.4 / 0.36, rel=0.05)


def test_a_growing_area_explains_a_growing_count():
    N, area = posterior([100, 200, 400], 5), pd.Series([10, 20, 40], index=YEARS)
    assert classical.trend_probability(N)["p_positive"] == 1
    assert classical.trend_probability(classical.density(N, area))["p_positive"] == pytest.approx(
        0.5, abs=0.03
    )


def test_the_share_of_geese_that_nest():
    printed = datasets.snow_geese_1978_abundance()
    share = classical.nesting_share(printed["visual"], printed["total"])
    assert share.round(2).to_dict() == {1970: 0.76, 1971: 0.47, 1972: 0.95, 1973: 0.87}
    with pytest.warns(DataWarning, match="order visual, N"):
        classical.nesting_share(printed["total"], printed["visual"])


def test_the_slope_uses_the_years_and_equals_least_squares():
    N = posterior([100, 103, 104], 5)
    slopes = np.polyfit(YEARS, N.values.reshape(-1, 3).T, 1)[0]
    expected = [slopes.mean(), slopes.std(ddof=1), *np.quantile(slopes, [0.025, 0.975])]
    for result in (
        classical.trend_probability(N.transpose()),
        classical.trend_probability(N.assign_coords(occasion=[str(year) for year in YEARS])),
        classical.trend_probability(N.values, times=YEARS),
    ):
        assert_allclose(result, [*expected, (slopes > 0).mean()])


def test_a_constant_population_does_not_grow():
    assert classical.trend_probability(np.full((5, 3), 37), times=YEARS)["p_positive"] == 0


def test_the_peregrine_p_values_are_those_of_seven_years():
    assert classical.lehmann_test(range(7)).p_value == pytest.approx(1 / 5040)
    test = classical.lehmann_test([np.nan, 3, 2, 1, 4, 6, 7, 5, np.nan])
    assert (test.statistic, round(test.p_value, 4)) == (14, 0.0331)


@given(st.lists(st.integers(0, 5), min_size=3, max_size=6))
def test_lehmann_against_every_ordering(values):
    ranks = stats.rankdata(values)
    D = ((np.array(list(permutations(ranks))) - np.arange(1, len(ranks) + 1)) ** 2).sum(axis=1)
    rise, fall = np.mean(D[0] >= D), np.mean(D[0] <= D)
    expected = {"increase": rise, "decrease": fall, "two-sided": min(1, 2 * rise, 2 * fall)}
    for alternative, p_value in expected.items():
        test = classical.lehmann_test(values, alternative=alternative)
        assert (test.statistic, test.p_value) == pytest.approx((D[0], p_value))


def test_a_long_series_against_scipys_spearman():
    values = np.random.default_rng(1).poisson(20 + np.arange(30) / 5)
    theirs = stats.spearmanr(np.arange(30), values, alternative="greater")
    assert classical.lehmann_test(values).p_value == pytest.approx(theirs.pvalue)
    assert 0 < classical.lehmann_test(range(30)).p_value < 1e-20


N = posterior(50, 2)
BY_SEX = N.expand_dims(sex=["F", "M"])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (classical.life_expectancy, [75], "phi must be at least 0 and at most 1, and is 75"),
        (classical.density, [N, [1, 0, 2]], r"area must be above 0, and is 0 at \[1\]"),
        (classical.density, [N, [1, 2]], "shapes do not match"),
        (classical.density, [N, pd.Series([1, 2, 3])], "area is labelled 0, 1, 2"),
        (classical.add_unmarked, [N, 3, 0], "p must be above 0"),
        (classical.add_unmarked, [N, 3, N[:, :5] / 100], "p is labelled"),
        (classical.squared_return_contrast, [0.6, 0.8], "posterior draws"),
        (classical.trend_probability, [[1, 2, 3]], "use lehmann_test"),
        (classical.trend_probability, [BY_SEX], "choose a group"),
        (classical.lehmann_test, [N], "use trend_probability"),
        (classical.lehmann_test, [[1, np.nan, 2]], "at least 3"),
    ],
)
def test_bad_input_is_refused(function, arguments, message):
    with pytest.raises(DataError, match=message):
        function(*arguments)


def test_bad_options_are_refused():
    with pytest.raises(SpecError, match="Did you mean 'increase'"):
        classical.lehmann_test([1, 2, 3], alternative="increasing")
    with pytest.raises(SpecError, match="between 0 and 1"):
        classical.potential_longevity(0.75, fraction=1)
