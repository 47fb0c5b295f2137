"""Bayesian capture-mark-recapture: survival, recruitment and population size, in PyMC."""

from importlib.metadata import version as _version

from bayes_cmr import classical, datasets
from bayes_cmr.data import Broods, Histories, MArray, read_broods, read_histories, read_marray
from bayes_cmr.design.param import Param
from bayes_cmr.errors import DataError, DataWarning, FitWarning, SpecError
from bayes_cmr.inference.maximum import MLE, mle
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.sampling import fit
from bayes_cmr.models.brood import brood
from bayes_cmr.models.cjs import cjs
from bayes_cmr.models.jolly_seber import jolly_seber
from bayes_cmr.models.multistate import multistate
from bayes_cmr.models.prebreeding import prebreeding
from bayes_cmr.models.recruitment import recruitment
from bayes_cmr.text import write_csv

__version__ = _version("bayes_cmr")
