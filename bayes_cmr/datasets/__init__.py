"""The tables of the five papers, as printed. Each call returns a new object."""

from bayes_cmr.datasets.peregrines import peregrines_1995_estimates, peregrines_1995_territories
from bayes_cmr.datasets.plovers import mountain_plovers_2004_estimates, mountain_plovers_2004_models
from bayes_cmr.datasets.snow_geese import (
    snow_geese_1978_abundance,
    snow_geese_1978_banded,
    snow_geese_1978_newly_marked,
    snow_geese_1978_return_rates,
)
from bayes_cmr.datasets.terns import (
    roseate_terns_1990,
    roseate_terns_1990_estimates,
    roseate_terns_2002,
    roseate_terns_2002_estimates,
    roseate_terns_2002_models,
)

__all__ = [
    "mountain_plovers_2004_estimates",
    "mountain_plovers_2004_models",
    "peregrines_1995_estimates",
    "peregrines_1995_territories",
    "roseate_terns_1990",
    "roseate_terns_1990_estimates",
    "roseate_terns_2002",
    "roseate_terns_2002_estimates",
    "roseate_terns_2002_models",
    "snow_geese_1978_abundance",
    "snow_geese_1978_banded",
    "snow_geese_1978_newly_marked",
    "snow_geese_1978_return_rates",
]
