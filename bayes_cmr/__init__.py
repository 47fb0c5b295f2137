"""Bayesian capture-mark-recapture: survival, recruitment and population size, in PyMC."""

from importlib.metadata import version as _version

from bayes_cmr import classical, datasets
from bayes_cmr.checks.identifiability import identifiability
from bayes_cmr.data import Broods, Fates, Histories, MArray
from bayes_cmr.design.param import Param
from bayes_cmr.errors import DataError, DataWarning, FitWarning, SpecError
from bayes_cmr.families.brood import brood
from bayes_cmr.families.cjs import cjs
from bayes_cmr.families.closed import closed
from bayes_cmr.families.jolly_seber import jolly_seber
from bayes_cmr.families.known_fate import known_fate
from bayes_cmr.families.live_dead import live_dead
from bayes_cmr.families.multievent import multievent, tables
from bayes_cmr.families.multistate import multistate
from bayes_cmr.families.prebreeding import prebreeding
from bayes_cmr.families.recovery import recovery
from bayes_cmr.families.recruitment import recruitment
from bayes_cmr.families.robust import robust
from bayes_cmr.planning.batch import fit_all
from bayes_cmr.planning.model_sets import model_set
from bayes_cmr.planning.resampling import bootstrap
from bayes_cmr.planning.simulation import simulate
from bayes_cmr.planning.studies import study
from bayes_cmr.plots.checks import plot_comparison
from bayes_cmr.readers import (
    read_broods,
    read_captures,
    read_fates,
    read_histories,
    read_marray,
    read_nests,
)
from bayes_cmr.results.averaging import average
from bayes_cmr.results.comparison import compare
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.fitting import fit
from bayes_cmr.results.loading import load
from bayes_cmr.results.mle import MLE, mle
from bayes_cmr.text import write_csv

__all__ = [
    "MLE",
    "Broods",
    "DataError",
    "DataWarning",
    "Fates",
    "Fit",
    "FitWarning",
    "Histories",
    "MArray",
    "Param",
    "SpecError",
    "average",
    "bootstrap",
    "brood",
    "cjs",
    "classical",
    "closed",
    "compare",
    "datasets",
    "fit",
    "fit_all",
    "identifiability",
    "jolly_seber",
    "known_fate",
    "live_dead",
    "load",
    "mle",
    "model_set",
    "multievent",
    "multistate",
    "plot_comparison",
    "prebreeding",
    "read_broods",
    "read_captures",
    "read_fates",
    "read_histories",
    "read_marray",
    "read_nests",
    "recovery",
    "recruitment",
    "robust",
    "simulate",
    "study",
    "tables",
    "write_csv",
]
__version__ = _version("bayes_cmr")
