"""Closed-form estimators and classical tests."""

from bayes_cmr.classical.closed_population import chao, chapman
from bayes_cmr.classical.cohorts import prebreeding
from bayes_cmr.classical.contingency import goodness_of_fit
from bayes_cmr.classical.demography import (
    add_unmarked,
    density,
    life_expectancy,
    nesting_share,
    potential_longevity,
    squared_return_contrast,
)
from bayes_cmr.classical.fitted import likelihood_ratio_test, pearson
from bayes_cmr.classical.information import aicc, akaike_weights, model_average
from bayes_cmr.classical.open_population import jolly_seber, leslie_chitty_chitty
from bayes_cmr.classical.territories import simple_counts
from bayes_cmr.classical.trend import lehmann_test, trend_probability

__all__ = [
    "add_unmarked",
    "aicc",
    "akaike_weights",
    "chao",
    "chapman",
    "density",
    "goodness_of_fit",
    "jolly_seber",
    "lehmann_test",
    "leslie_chitty_chitty",
    "life_expectancy",
    "likelihood_ratio_test",
    "model_average",
    "nesting_share",
    "pearson",
    "potential_longevity",
    "prebreeding",
    "simple_counts",
    "squared_return_contrast",
    "trend_probability",
]
