"""Simulation-based calibration of the posteriors, and error rates of the predictive checks.

`make test-all` asserts these, and `make calibrate` prints the tables of docs/calibration.md.
`python tests/calibration.py checks` prints only those of the checks.
"""

import sys
from functools import partial

import examples
import faults
import numpy as np
import pandas as pd
from faults import by_age, effect
from scipy import stats

import bayes_cmr as cmr
from bayes_cmr.checks.gof import LEVEL
from bayes_cmr.families import FAMILIES
from bayes_cmr.hmm.compiled import compile_model
from bayes_cmr.inference.diagnostics import divergences
from bayes_cmr.inference.options import resolve_seed
from bayes_cmr.inference.prior import PriorVariables
from bayes_cmr.planning import parallel, simulation
from bayes_cmr.results.fitting import fit_part

#: For the posteriors: studies with the right likelihood, and with a wrong one.
REPLICATES, CONTROLS = 200, 60
#: For the checks: studies of each true model, with each fault, and for c-hat.
TRUE_STUDIES, FAULTY_STUDIES, BOOTSTRAPPED_STUDIES = 100, 50, 30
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
    "cjs, mixture": ("cjs", 30, 6, {"p": "~ mixture"}),
    "multievent": ("multievent", 30, 5, examples.options("multievent") | {"sure": "~ state"}),
    "closed": ("closed", None, 5, {"p": "~ time + seen_before"}),
    "closed, mixture": ("closed", None, 6, {"p": "~ mixture"}),
    "robust": ("robust", None, 4, {"away": "~ was_away"}),
    "jolly_seber, f": ("jolly_seber", None, 5, {"f": "~ 1"}),
    "jolly_seber, growth": ("jolly_seber", None, 5, {"growth": "~ trend"}),
    "recovery": ("recovery", 60, 5, {"phi": "~ trend", "r": "~ C(age > 0)"}),
    "recovery, Brownie": ("recovery", 60, 5, {"f": "~ trend"}),
    "live_dead": ("live_dead", 30, 5, {"phi": "~ C(age > 0)"}),
    # A slope's default prior is scaled by the cells that are reached, and so by the deaths.
    "known_fate": ("known_fate", 10, 6, {"phi": "~ time"}),
}


def build(family, data, model):
    return compile_model(FAMILIES[family], data, model)


def from_the_prior(setup, rng):
    family, releases, occasions, model = SETUPS[setup]
    sizes = {"releases": releases, "N_super": 1, "N": 1, "brood_size": [2, 3], "periods": 3}
    data, _ = simulation.planned_data(FAMILIES[family], rng, occasions=occasions, **sizes | model)
    part = build(family, data, model)
    while True:
        beta = (variables := PriorVariables(part)).coefficients(variables.draw(1, rng))
        (beta,) = part.ordered(beta)
        if not part.abundance:
            return simulation.realise(part, beta, rng)
        # Each context has the prior 1/N: a robust design has one for each period's unmarked. It is
        # cut off far outside the studies that are kept, and choosing those by their data leaves
        # ranks uniform.
        chances = -np.expm1(part.abundance.log_missed(beta)[0])
        least, most = (40, 400) if len(chances) == 1 else (15, 100)
        sizes = np.exp(rng.uniform(np.log(least / 3), np.log(most * 1.5), len(chances))) / chances
        if sizes.sum() < 200_000:
            whole = part.changed(data.take(np.arange(len(sizes)), sizes.round().astype(int)))
            truth = simulation.realise(whole, beta, rng)
            periods = np.searchsorted(data.first_visits, truth.data.first_capture, "right")
            caught = np.bincount(periods - 1, minlength=len(sizes))
            if least <= caught.min() and caught.max() <= most:
                return truth


def _ranks(setup, times, seed):
    """Each true value's rank among 99 draws, and whether the 95% interval holds it."""
    rng = np.random.default_rng(seed)
    truth = from_the_prior(setup, rng)
    part = truth.compiled.changed(faults.counted(truth.data, times))
    fit = fit_part(part, seed=resolve_seed(rng), **SAMPLER)
    posterior = fit.parts[""]
    table = posterior.estimability.table
    values = table.with_products(np.concatenate([truth.values(x.name) for x in part.quantities]))
    values = np.append(values, part.likelihood.total(truth.beta)[0])
    draws = posterior.draws().reshape(-1, len(table.names))
    draws = np.column_stack([draws, part.likelihood.totals(posterior.flat)[0]])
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
    replicates = REPLICATES if times == 1 else CONTROLS
    frame = pd.concat(_repeat(partial(_ranks, setup, times), setup, replicates))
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


def _study(family, **fault):
    return family, partial(faults.study, family, **fault)


TRUE_MODELS = {family: _study(family) for family in examples.FAMILIES}
#: By name: the words in which the advice names the fault, the family, and its simulator.
FAULTS = {
    "transients": ("too few newly", *_study("cjs", tau=0.3)),
    "survival rises with age": ("too few newly", *_study("cjs", phi=by_age(0.6, 0.8))),
    "survival falls with age": ("too many newly", *_study("cjs", phi=by_age(0.9, 0.7))),
    "trap-happy": ("more likely to be caught", *_study("cjs", p=0.7, p_missed=0.4)),
    "trap-shy": ("less likely to be caught", *_study("cjs", p=0.4, p_missed=0.7)),
    "animals differ in p": ("easier to find", *_study("cjs", p=effect("animal", 0.2, 1.5))),
    "p varies in time": ("on time", *_study("cjs", p=[0.4, 0.7] * 3 + [0.4])),
    "phi varies in time": ("on time", *_study("cjs", phi=[0.9, 0.6] * 3 + [0.9])),
    "memory": ("has memory", "multistate", partial(faults.movers, back=0.3)),
    "transients among sites": ("too few newly", *_study("multistate", phi=by_age(0.56, 0.8))),
    "trap-happy among sites": (
        "more likely to be caught",
        *_study("multistate", p={"seen_last": 0.7, "not seen_last": 0.4}),
    ),
    "psi varies in time": (
        "on time",
        *_study("multistate", psi={"trend < 3": 0.1, "trend >= 3": 0.4}),
    ),
    "broods differ in phi": ("share their fate", *_study("brood", phi=effect("brood", 3, 1.5))),
    "broods differ in p": ("easier to find", *_study("brood", p=effect("brood", 0.4, 1))),
    "broods hide": ("missed together", "brood", faults.hidden_broods),
    "chicks die young": ("on age", *_study("brood", phi=by_age(0.7, 0.97))),
}
FAULTS |= {
    "recovery, young die more": ("too many are found", *_study("recovery", phi=by_age(0.4, 0.7))),
    "recovery, r varies in time": ("on time", *_study("recovery", r=[0.2, 0.4] * 3)),
    "live_dead, young leave": ("too few newly", *_study("live_dead", fidelity=by_age(0.6, 0.9))),
    "live_dead, trap-happy": (
        "more likely to be caught",
        *_study("live_dead", p={"seen_last": 0.7, "not seen_last": 0.4}),
    ),
    "live_dead, young reported more": (
        "too many are found",
        *_study("live_dead", r=by_age(0.55, 0.3)),
    ),
    "known_fate, newly tagged die": (
        "rarer with the time",
        *_study("known_fate", phi=by_age(0.75, 0.92)),
    ),
    "known_fate, a decline": (
        "more frequent as the study",
        *_study("known_fate", phi=("~ trend", {"Intercept": 3, "trend": -0.25})),
    ),
}
_HAPPY, _SHY = ({"seen_before": c, "not seen_before": p} for c, p in [(0.5, 0.25), (0.2, 0.45)])
for _family in ("closed", "robust"):
    FAULTS |= {
        f"{_family}, not closed": ("too close", _family, partial(faults.not_closed, _family)),
        f"{_family}, trap-happy": ("easier to catch after", *_study(_family, p=_HAPPY)),
        f"{_family}, trap-shy": ("harder to catch after", *_study(_family, p=_SHY)),
        f"{_family}, animals differ": (
            "easier to find",
            *_study(_family, p=effect("animal", -0.7, 1)),
        ),
    }
#: Larger studies, fitted with survival by time, which can mimic an effect of age.
LARGER = {
    "survival 0.9, then 0.6": {"phi": by_age(0.9, 0.6)},
    "30% transients, survival 0.8": {"phi": 0.8, "tau": 0.3},
    "30% transients, survival 0.6": {"phi": 0.6, "tau": 0.3},
    "no fault, survival 0.6": {"phi": 0.6},
}


def _checked(family, simulate, model, seed):
    """The p-value of each check, and the advice, for one simulated study."""
    rng = np.random.default_rng(seed)
    part = build(family, simulate(resolve_seed(rng)), examples.options(family) | model)
    short = SAMPLER | {"draws": 200, "tune": 200, "chains": 1}
    gof = fit_part(part, seed=resolve_seed(rng), **short).gof(draws=200)
    return gof.table["p_value"], gof.advice


def rejections(key, family, simulate, replicates, model=None):
    """How often each check fails, and each study's advice."""
    p_values, advice = zip(
        *_repeat(partial(_checked, family, simulate, model or {}), key, replicates), strict=True
    )
    failed = pd.DataFrame(p_values) < LEVEL
    return failed.assign(any=failed.any(axis=1)).mean(), pd.Series(advice).str.lower()


def false_alarms(family):
    """How often each check, and any of them, rejects the true model."""
    return rejections(family, *TRUE_MODELS[family], TRUE_STUDIES)[0]


def power(fault):
    """How often each check fails, and the advice names the fault, or leads with it."""
    words, family, simulate = FAULTS[fault]
    rates, advice = rejections(fault, family, simulate, FAULTY_STUDIES)
    rates["named"] = advice.str.contains(words).mean()
    rates["first"] = advice.str.split("one fault can trip").str[0].str.contains(words).mean()
    return rates


def with_survival_by_time(case):
    """How often each check fails in 20 larger studies."""
    study = _study("cjs", releases=150, occasions=7, p=0.7, **LARGER[case])
    return rejections(case, *study, 20, {"phi": "~ time"})[0]


def _c_hats(family, seed):
    """For a study, and for the same with each animal counted twice: c-hat and the overall p."""
    data, row = faults.study(family, resolve_seed(np.random.default_rng(seed))), {}
    for name, animals in [("true", data), ("twins", faults.counted(data, 2))]:
        gof = cmr.mle(examples.model(family, animals)).gof(draws=40)
        row |= {name: gof.c_hat, f"{name}, fails": gof.table["p_value"]["overall"] < LEVEL}
    return row


def overdispersion(family):
    """The means of those over the studies, and the SD of c-hat under the true model."""
    found = pd.DataFrame(_repeat(partial(_c_hats, family), family, BOOTSTRAPPED_STUDIES))
    return {**found.mean(), "SD": found["true"].std()}


def print_overdispersion():
    print(pd.DataFrame({x: overdispersion(x) for x in examples.FAMILIES}).T.round(2).to_string())


def print_posteriors():
    for setup in SETUPS:
        wrong = calibrate(setup, 4)["uniform p"]
        found = pd.Series(calibrate(setup)).round(3).to_dict()
        print(setup, found, f"wrong likelihood: {wrong:.0e}", flush=True)


def print_checks():
    for title, measure, cases in [
        ("False alarms", false_alarms, TRUE_MODELS),
        ("Power", power, FAULTS),
        ("Survival by time", with_survival_by_time, LARGER),
    ]:
        table = 100 * pd.DataFrame({name: measure(name) for name in cases}).T
        print(f"{title}, %", table.to_string(float_format="{:g}".format, na_rep=""), sep="\n")


if __name__ == "__main__":
    import calibration as own  # workers find functions by their module's name

    for section in sys.argv[1:] or ["posteriors", "checks", "overdispersion"]:
        getattr(own, f"print_{section}")()
