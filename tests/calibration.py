"""Simulation-based calibration of the posteriors, and error rates of the predictive checks.

`make test-all` asserts these, and `make calibrate` prints the tables of docs/calibration.md.
"""

import sys
from dataclasses import replace
from functools import partial

import examples
import numpy as np
import pandas as pd
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr.checks import parallel, simulation
from bayes_cmr.checks.blueprint import blueprint
from bayes_cmr.checks.gof import LEVEL
from bayes_cmr.design.param import as_spec
from bayes_cmr.inference.diagnostics import divergences
from bayes_cmr.inference.sampling import fit_part, resolve_seed
from bayes_cmr.inference.variables import Variables
from bayes_cmr.models.part import FAMILIES

REPLICATES = 200
SAMPLER = {"draws": 495, "tune": 300, "chains": 2, "cores": 1}
TIME = {"phi": "~ time", "p": "~ time"}
#: By name: the family, the releases, the number of occasions, and the model.
SETUPS = {
    "cjs, confounded": ("cjs", 25, 5, TIME),
    "cjs, transients and trap": ("cjs", 30, 5, {"phi": "~ trend", "tau": "~ 1", "p_missed": "~ 1"}),
    "cjs, random effects": ("cjs", 10, 6, {"phi": "~ (1 | time)", "p": "~ (1 | animal)"}),
    "recruitment": ("recruitment", {"young": 40, "adult": 10}, 7, {"first_age": 2, "full_age": 4}),
    "prebreeding": ("prebreeding", 80, 3, {"phi": "~ cohort"}),
    "brood": ("brood", 20, 6, {"phi": "~ I(age == 0)"}),
    "jolly_seber": ("jolly_seber", None, 5, {"phi": "~ time"}),
    "multistate": ("multistate", {"A": 12, "B": 12, "C": 12}, 4, {}),
}


def build(family, data, model):
    parameters, options = FAMILIES[family].arguments(model)
    return FAMILIES[family](data, {x: as_spec(x, y) for x, y in parameters.items()}, None, options)


def from_the_prior(setup, rng):
    family, releases, occasions, model = SETUPS[setup]
    data = blueprint(family, releases or 1, occasions, None, None, [2, 3], rng)
    part = build(family, data, model)
    while True:
        beta = (variables := Variables(part)).coefficients(variables.draw(1, rng))[0]
        if not part.abundance:
            return simulation.realise(part, beta, rng)
        # The prior 1/N, cut off far out. Choosing studies by their data leaves ranks uniform.
        size = int(np.exp(rng.uniform(np.log(20), np.log(200_000))))
        if size * -np.expm1(part.abundance.log_missed(beta)[0, 0]) < 600:
            whole = part.with_data(data._take(np.zeros(1, dtype=int), np.array([size])))
            try:
                truth = simulation.realise(whole, beta, rng)
            except cmr.DataError:  # nobody was caught
                continue
            if 40 <= truth.data.n_animals <= 400:
                return truth


def counted(data, times):
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: data[name] * times for name in "Rmrz"})
    return data._take(np.arange(len(data.counts)), data.counts * times)


def _ranks(setup, times, seed):
    """Each true value's rank among 99 draws, and whether the 95% interval holds it."""
    rng = np.random.default_rng(seed)
    truth = from_the_prior(setup, rng)
    part = truth.part.with_data(counted(truth.data, times))
    fit = fit_part(part, seed=resolve_seed(rng), **SAMPLER)
    table = fit._estimability[""].table
    values = table.with_products(np.concatenate([truth.values(x.name) for x in part.quantities]))
    values = np.append(values, part.likelihood.total(truth.beta)[0])
    draws = fit._draws("").reshape(-1, len(table.names))
    draws = np.column_stack([draws, part.likelihood.totals(fit._flat(""))[0]])
    rank = (draws[::10] < values).sum(axis=0) + rng.integers(
        (draws[::10] == values).sum(axis=0) + 1
    )
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    frame = pd.DataFrame({"name": [*table.names, "log-likelihood"], "rank": rank})
    return frame.assign(
        covered=(lower <= values) & (values <= upper), diverged=divergences(fit.idata) > 0
    )


def _repeat(function, key, replicates):
    seeds = [(*key.encode(), k) for k in range(replicates)]
    outcomes = dict(parallel.run(function, seeds, None, sys.stderr.isatty(), key))
    assert not [x.failure for x in outcomes.values() if x.error]
    return [outcomes[k].value for k in range(replicates)]


def calibrate(setup, times=1):
    """With `times` above 1 the likelihood is wrong on purpose: it counts each animal that often."""
    frame = pd.concat(_repeat(partial(_ranks, setup, times), setup, REPLICATES))
    p_values = frame.groupby("name")["rank"].agg(
        lambda x: stats.chisquare(np.bincount(x // 10, minlength=10)).pvalue
    )
    sizes = frame["name"].str.match(r"N|B\[")
    return {
        "values": len(p_values),
        "uniform p": min(p_values.min() * len(p_values), 1),
        "coverage": frame["covered"][~sizes & (frame["name"] != "log-likelihood")].mean(),
        "abundance": frame["covered"][sizes].mean(),
        "diverged": frame["diverged"].mean(),
    }


def _effect(unit, intercept, sd):
    return f"~ (1 | {unit})", {"Intercept": intercept, f"sd(1 | {unit})": sd}


SIZES = {
    "cjs": {"releases": 60, "occasions": 8, "phi": 0.8},
    "brood": {"releases": 40, "brood_size": 4, "occasions": 12, "phi": 0.95},
}
#: By check: the family, and the fault that the check is aimed at.
FAULTS = {
    "overall": ("cjs", {"p": [0.4, 0.7] * 3 + [0.4]}),
    "transience": ("cjs", {"tau": 0.3}),
    "trap_dependence": ("cjs", {"p": 0.7, "p_missed": 0.4}),
    "catchability": ("cjs", {"p": _effect("animal", 0.2, 1.5)}),
    "brood_mates": ("brood", {"phi": _effect("brood", 3, 1.5)}),
    "seen_together": ("brood", {"hidden": 0.2}),
}


def _p_values(family, fault, seed):
    rng = np.random.default_rng(seed)
    design = SIZES.get(family, {}) | fault
    hidden = design.pop("hidden", 0)
    data = examples.data(family, resolve_seed(rng), **design)
    if hidden:  # on some days after hatching, a whole brood is out of sight
        shown = rng.random(data.codes.shape) >= hidden * (np.arange(data.codes.shape[1]) > 0)
        data = replace(data, codes=data.codes * shown)
    fit = fit_part(build(family, data, examples.options(family)), seed=resolve_seed(rng), **SAMPLER)
    return fit.gof(draws=200).table["p_value"]


def false_alarms(family):
    """How often each check rejects the true model."""
    return (
        pd.DataFrame(_repeat(partial(_p_values, family, {}), family, REPLICATES)) < LEVEL
    ).mean()


def power(check):
    """How often a check finds its own fault."""
    return (
        pd.DataFrame(_repeat(partial(_p_values, *FAULTS[check]), check, REPLICATES // 2))[check]
        < LEVEL
    ).mean()


if __name__ == "__main__":
    import calibration as own  # workers find functions by their module's name

    for setup in SETUPS:
        wrong = own.calibrate(setup, 4)["uniform p"]
        print(
            setup,
            pd.Series(own.calibrate(setup)).round(3).to_dict(),
            f"wrong likelihood: {wrong:.0e}",
            flush=True,
        )
    for family in examples.FAMILIES:
        print("false alarms,", family, own.false_alarms(family).to_dict(), flush=True)
    for check in FAULTS:
        print("power,", check, own.power(check), flush=True)
