"""Small simulated studies of each family, and the models that the tests fit to them."""

import runpy
import warnings
from concurrent.futures import Executor, Future
from pathlib import Path

import pandas as pd
import pytest

import bayes_cmr as cmr
from bayes_cmr import families

DESIGNS = {name: family.example for name, family in families.FAMILIES.items()}
FAMILIES = list(DESIGNS)
TERNS = runpy.run_path(Path(__file__).parents[1] / "case_studies/tern_models.py")


def terns(name="top"):
    return cmr.recruitment(
        cmr.datasets.roseate_terns_2002(), **TERNS["TOP"] | TERNS["CHANGES"][name]
    )


def data(family, seed=1, **changes):
    return cmr.simulate(family, seed=seed, **DESIGNS[family] | changes)


def options(family):
    return {x: y for x, y in DESIGNS[family].items() if x in families.FAMILIES[family].options}


def model(family, own=None, **formulas):
    return getattr(cmr, family)(data(family) if own is None else own, **options(family) | formulas)


def having(family, **formulas):
    """Those of the formulas whose parameter the family has."""
    own = families.FAMILIES[family].given(DESIGNS[family]).parameters
    return {name: formula for name, formula in formulas.items() if name in own}


def quick(*names):
    """Every family as a test's parameter: these in each run, and the others in the long one."""
    return [x if x in names else pytest.param(x, marks=pytest.mark.slow) for x in FAMILIES]


def fit(model, **settings):
    return cmr.fit(model, **{"seed": 1, "progressbar": False} | settings)


def short_fit(model, **settings):
    """A run too short to pass the checks of convergence."""
    with warnings.catch_warnings(action="ignore", category=cmr.FitWarning):
        return fit(model, **{"draws": 200, "tune": 200, "chains": 2} | settings)


def rows(result, parameter):
    table = result if isinstance(result, pd.DataFrame) else result.summary()
    return table[table["parameter"] == parameter]


def histories(strings, **columns):
    options = {key: columns.pop(key) for key in ("intervals", "occasions") if key in columns}
    return cmr.read_histories(pd.DataFrame({"ch": strings, **columns}), **options)


class Inline(Executor):
    """Runs each task at once, and counts them."""

    submitted = 0

    def submit(self, function, *arguments):
        self.submitted += 1
        future = Future()
        future.set_result(function(*arguments))
        return future
