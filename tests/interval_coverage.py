"""How often the 95% intervals of `mle` hold the truth, in simulated studies.

`make test-all` asserts these figures, and `make calibrate` prints them for docs/calibration.md.
"""

import sys
import warnings

import bayes_cmr as cmr

REPLICATES = 200


def animal_effect(sd):
    return "~ (1 | animal)", {"Intercept": 0.2, "sd(1 | animal)": sd}


def factor(levels):
    return lambda rng, n: rng.choice([f"level {k}" for k in range(levels)], n)


CJS = {"occasions": 6, "phi": 0.8, "p": 0.5}
OPEN = {"occasions": 6, "phi": 0.8, "p": 0.4, "entry": 0.12}
SITES = {"occasions": 7, "phi": [0.75, 0.8], "p": [0.5, 0.35], "psi": {"A->B": 0.4, "B->A": 0.3}}
YOUNG = {"occasions": 8, "first_age": 2, "full_age": 4, "phi_young": 0.4, "alpha": 0.6}
#: By name: the family, the design, and the model that is fitted.
SETUPS = {
    "cjs, 500 animals": ("cjs", CJS | {"releases": 100}, {}),
    "cjs, 30 animals": ("cjs", CJS | {"releases": 6}, {}),
    "cjs by time, 100 animals": ("cjs", CJS | {"releases": 20}, {"phi": "~ time", "p": "~ time"}),
    "cjs, an SD of 0": (
        "cjs",
        CJS | {"releases": 40, "p": animal_effect(0)},
        {"p": "~ (1 | animal)"},
    ),
    "cjs, an SD of 1": (
        "cjs",
        CJS | {"releases": 40, "p": animal_effect(1)},
        {"p": "~ (1 | animal)"},
    ),
    "recruitment, 210 animals": (
        "recruitment",
        CJS | YOUNG | {"releases": {"young": 25, "adult": 5}},
        {},
    ),
    "prebreeding, 180 young": (
        "prebreeding",
        {"releases": 60, "occasions": 3, "phi": 0.4, "p": 0.5, "chi": 0.3},
        {"phi": "~ cohort"},
    ),
    "brood, 10 broods": (
        "brood",
        {"releases": 10, "brood_size": 3, "occasions": 6, "phi": 0.9, "p": 0.7},
        {"phi": "~ C(age > 0)"},
    ),
    "jolly_seber, 400 animals": ("jolly_seber", OPEN | {"N_super": 400}, {}),
    "jolly_seber, 50 animals": ("jolly_seber", OPEN | {"N_super": 50, "p": 0.8}, {}),
    "jolly_seber, 40 strata": (
        "jolly_seber",
        OPEN | {"N_super": 400, "covariates": {"a": factor(2), "b": factor(4), "c": factor(5)}},
        {"phi": "~ a + b + c"},
    ),
    "multistate, 960 animals": ("multistate", SITES | {"releases": {"A": 80, "B": 80}}, {}),
    "multistate, 144 animals": ("multistate", SITES | {"releases": {"A": 12, "B": 12}}, {}),
}


def coverage(setup, replicates=REPLICATES, **options):
    """The share of intervals that hold the truth: over all, at worst, and by kind of row."""
    family, design, model = SETUPS[setup]
    with warnings.catch_warnings(action="ignore", category=cmr.FitWarning):
        study = cmr.study(
            family, design, model=model, replicates=replicates, seed=1, progressbar=False, **options
        )
    rows = study.estimates.dropna(subset=["truth", "lower"])
    rows = rows[~rows["parameter"].str.endswith("_coef")]
    covered = rows["truth"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9)
    on_boundary = (rows["note"] == "boundary").groupby(rows["replicate"]).transform("any")
    by_parameter = covered.groupby(rows["parameter"]).mean()
    return {
        "all": covered.mean(),
        "worst": by_parameter.min(),
        "of": by_parameter.idxmin(),
        "fits on a boundary": on_boundary.groupby(rows["replicate"]).first().mean(),
        "in those": covered[on_boundary].mean(),
        "failed": len(study.failures),
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or SETUPS:
        found = coverage(name)
        print(name, {x: y if isinstance(y, str) else round(float(y), 3) for x, y in found.items()})
