"""Small simulated studies of each family, and the models that the tests fit to them."""

import warnings
from concurrent.futures import Executor, Future

import pandas as pd

import bayes_cmr as cmr

DESIGNS = {
    "cjs": {"releases": 60, "occasions": 5, "phi": 0.75, "p": 0.55},
    "recruitment": {
        **{"releases": {"young": 150, "adult": 25}, "occasions": 7, "first_age": 2, "full_age": 3},
        **{"phi": 0.8, "p": 0.6, "phi_young": 0.4, "alpha": 0.6},
    },
    "prebreeding": {"releases": 200, "occasions": 3, "phi": 0.4, "p": 0.5, "chi": 0.3},
    "brood": {"releases": 40, "brood_size": [2, 3], "occasions": 7, "phi": 0.9, "p": 0.6},
    "jolly_seber": {"N_super": 250, "occasions": 5, "phi": 0.75, "p": 0.5, "entry": 0.15},
    "multistate": {
        "releases": {"A": 30, "B": 30},
        "occasions": 5,
        "phi": 0.8,
        "p": 0.6,
        "psi": 0.2,
    },
}
FAMILIES = list(DESIGNS)

TERN_BEST = {
    **{"first_age": 3, "full_age": 5, "phi_young": "~ cohort", "phi": "~ time", "p_missed": "~ 1"},
    "tau": cmr.Param("~ time", fix={"time == 1988": 0}),
    "p": cmr.Param("~ time", fix={"time == 1998": 1}),
}
TERN_CHANGES = {
    "top": {},
    "alpha_linear": {"full_age": 6, "alpha": "~ age"},
    "full_age_6": {"full_age": 6},
    "phi_young_constant": {"phi_young": "~ 1"},
    "no_trap": {"p_missed": None},
    "phi_constant": {"phi": "~ 1"},
    "no_transients": {"tau": None},
    "basic_full_age_6": {"tau": None, "p_missed": None, "full_age": 6},
    "basic": {"tau": None, "p_missed": None},
}


def terns(name="top"):
    return cmr.recruitment(cmr.datasets.roseate_terns_2002(), **TERN_BEST | TERN_CHANGES[name])


def data(family, seed=1, **changes):
    return cmr.simulate(family, seed=seed, **DESIGNS[family] | changes)


def options(family):
    return {name: x for name, x in DESIGNS[family].items() if name.endswith("_age")}


def model(family, own=None, **formulas):
    return getattr(cmr, family)(data(family) if own is None else own, **options(family) | formulas)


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
