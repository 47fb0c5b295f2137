"""Record what a release offers and saves. Run it with that release on the path, and only once."""

import inspect
import json
import warnings
from pathlib import Path

import bayes_cmr as cmr

HERE = Path(__file__).parent
#: The attributes that the release's docs/api.md lists.
DATA = ["occasions", "intervals", "covariates", "n_animals", "query", "to_frame", "to_csv", "plot"]
DATA += ["codes", "counts", "lost", "ids", "varying"]
RESULT = ["summary", "coef", "predict", "plot", "save", "model"]
ATTRIBUTES = {
    "Histories": [*DATA, "marray", "to_inp"],
    "MArray": [*DATA, "n_releases"],
    "Broods": [*DATA, "n_broods", "to_inp"],
    "Fit": [*RESULT, "idata", "cross_check", "gof", "loo", "waic"],
    "MLE": [*RESULT, "loglik", "n_params", "n", "aicc"],
}
STUDIES = {
    "cjs": ({"releases": 40, "tau": 0.2}, {"tau": "~ 1", "p_missed": "~ 1"}),
    "recruitment": (
        {"releases": {"young": 60, "adult": 20}, "phi_young": 0.5, "alpha": 0.5},
        {"first_age": 1, "full_age": 2},
    ),
    "prebreeding": ({"releases": 150, "chi": 0.3}, {"phi": "~ trend"}),
    "brood": ({"releases": 40, "brood_size": [2, 3]}, {"fledging_age": 3}),
    "jolly_seber": ({"N_super": 300, "entry": 0.15}, {"entry": "~ 1"}),
    "multistate": ({"releases": {"A": 25, "B": 25}, "psi": 0.2}, {"phi": "~ 1"}),
}


def arguments(function):
    """Each argument's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [[x.name, x.kind.name, repr(x.default)] for x in parameters]


def offered():
    """Each public name, with its arguments if it has any."""
    things = {name: getattr(cmr, name) for name in cmr.__all__}
    for module in ("classical", "datasets"):
        things |= {f"{module}.{x}": getattr(things[module], x) for x in things[module].__all__}
    for kind, names in ATTRIBUTES.items():
        things |= {f"{kind}.{name}": getattr(things[kind], name, None) for name in names}
    called = {name for name, x in things.items() if inspect.isfunction(x)} | {"Param", "Fit"}
    return {name: arguments(x) if name in called else None for name, x in things.items()}


def save_every_family():
    for family, (design, model) in STUDIES.items():
        ages = {name: x for name, x in model.items() if name in ("first_age", "full_age")}
        data = cmr.simulate(family, occasions=5, phi=0.8, p=0.6, seed=1, **design | ages)
        built = getattr(cmr, family)(data, **model)
        fit = cmr.fit(built, draws=20, tune=200, chains=2, seed=1, progressbar=False)
        for kind, result in {"mle": cmr.mle(built), "fit": fit}.items():
            result.save(HERE / f"{family}_{kind}.nc")
            result.summary()[["parameter", "estimate"]].to_csv(
                HERE / f"{family}_{kind}.csv", index=False
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.FitWarning)  # the chains are short, to keep the files small
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in offered().items())
    (HERE / "api.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    save_every_family()
