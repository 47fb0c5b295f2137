"""Published and peer figures beside ours. The tests assert them, and `make validate` prints them.

Other people's data and results are read from the folder that BAYES_CMR_REFERENCE names.
"""

import json
import os
import sys
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple

import examples
import numpy as np
import pandas as pd

import bayes_cmr as cmr


class Figure(NamedTuple):
    fit: str
    what: str
    theirs: float
    ours: float
    tolerance: float


def worst(fit, what, theirs, ours, tolerance):
    """Of several figures, the one that agrees least."""
    theirs, ours = np.asarray(theirs, dtype=float), np.asarray(ours, dtype=float)
    assert theirs.shape == ours.shape, (fit, what)
    k = np.argmax(np.abs(theirs - ours))
    return Figure(fit, f"{what} ({len(ours)}) within", theirs[k], ours[k], tolerance)


def expected(reference, name):
    return json.loads((reference / "expected" / f"{name}.json").read_text())


def _matched(fit, result, peer, names):
    """The -2lnL; and each of our estimable values with its SE, beside the peer's for that cell."""
    yield Figure(fit, "-2lnL", peer["neg2lnL"], -2 * result.loglik, 0.001)
    theirs, ours, occasions = [], [], result.maximum.compiled.records.occasions
    for own, name in names.items():
        for row in examples.rows(result, name).query("note == ''").to_dict("records"):
            cell = {"sex": row.get("sex"), "stratum": row.get("state")}
            if row.get("time") in occasions and "time" in peer["formulas"][own]:
                # The peer counts occasions from 1, and labels an entry by its end.
                cell["occ"] = str(occasions.index(row["time"]) + 1 + (name == "entry"))
            cell = {key: x for key, x in cell.items() if isinstance(x, str)}
            same = [
                x for x in peer["real"][own] if all(str(x.get(k, y)) == y for k, y in cell.items())
            ]
            # Cells that differ by a number, which the peer rescales, are paired by value.
            nearest = min(same, key=lambda x, row=row: abs(x["estimate"] - row["estimate"]))
            theirs.append([nearest["estimate"], nearest["se"]])
            ours.append([row["estimate"], row["se"]])
    for column, what in enumerate(["estimates", "SEs"]):
        yield worst(fit, what, np.array(theirs)[:, column], np.array(ours)[:, column], 0.001)


_SPELLING = {
    "Time": "trend",
    "later": "I(age > 0)",
    "td": "seen_last",
    "^": "**",
    "stratum": "state",
}
_CJS = {
    "dipper": "dipper/dipper.csv",
    "cory_shearwater": "cory_shearwater/cory.csv",
    "cutthroat": "cutthroat/cutthroat.csv",
    "microtus": "microtus/microtus.csv",
    "river_turtle": "river_turtle/turtle.csv",
    "geese": "geese/geese.csv",
}
_WEATHER = pd.DataFrame(
    {"flood": [0, 1, 1, 0, 0, 0], "temp": [-2.3, -0.4, -1.2, -4.2, -3.0, -2.8]}, index=range(1, 7)
)


def _ours(formula):
    for theirs, ours in _SPELLING.items():
        formula = formula.replace(theirs, ours)
    return formula.replace("wing_z", "wing")


def _read(reference, name, peer):
    return cmr.read_histories(reference / "data" / _CJS[name], intervals=peer["time_intervals"])


def cjs(reference):
    """Cormack-Jolly-Seber, beside the R package marked"""
    for name in _CJS:
        fits = expected(reference, name)
        for key, peer in fits.get("cjs", fits.get("cjs_sites_pooled")).items():
            with warnings.catch_warnings(action="ignore", category=cmr.DataWarning):
                model = cmr.cjs(
                    _read(reference, name, peer),
                    phi=_ours(peer["formulas"]["Phi"]),
                    p=_ours(peer["formulas"]["p"]),
                    time_covariates=_WEATHER if name == "dipper" else None,
                )
            result, fit = cmr.mle(model), f"{name} {key}"
            yield from _matched(fit, result, peer, {"Phi": "phi", "p": "p"})
            yield Figure(
                fit, "parameters", peer["n_beta"] - (key == "time_time"), result.n_params, 0
            )
            if fit == "dipper dot_dot":
                yield Figure(fit, "AICc (MARK)", 670.866, result.aicc, 0.001)


def jolly_seber(reference):
    """Jolly-Seber, beside the POPAN model of marked"""
    for name in ("dipper", "cutthroat"):
        for key, peer in expected(reference, name)["popan"].items():
            formulas, data = peer["formulas"], _read(reference, name, peer)
            by = "sex" if "sex" in formulas["N"] else None
            model = cmr.jolly_seber(
                data, phi=formulas["Phi"], p=formulas["p"], entry=formulas["pent"], by=by
            )
            result, fit = cmr.mle(model), f"{name} {key}"
            yield from _matched(fit, result, peer, {"Phi": "phi", "p": "p", "pent": "entry"})
            yield Figure(fit, "parameters", peer["n_beta"], result.n_params, 0)
            if not by:
                never, total = peer["beta"][-1], examples.rows(result, "N_super").iloc[0]
                f0 = np.exp(never["estimate"])
                yield Figure(
                    fit,
                    "N_super",
                    data.n_animals + f0,
                    total["estimate"],
                    0.0001 * total["estimate"],
                )
                yield Figure(fit, "its SE", f0 * never["se"], total["se"], 0.002 * total["se"])


def multistate(reference):
    """Canada geese at three sites, beside marked"""
    for key, peer in expected(reference, "geese")["multistate"].items():
        formulas = {"phi": _ours(peer["formulas"]["S"]), "p": _ours(peer["formulas"]["p"])}
        result = cmr.mle(cmr.multistate(_read(reference, "geese", peer), **formulas))
        yield from _matched(f"geese {key}", result, peer, {"S": "phi", "p": "p"})
        moves = {
            f"{x['name'][11]}->{x['name'][-1]}": x["estimate"]
            for x in peer["beta"]
            if "Psi" in x["name"]
        }
        stay = examples.rows(result, "stay").set_index("state")["estimate"]
        psi = examples.rows(result, "psi").set_index("move")["estimate"]
        logits = [np.log(psi[move] / stay[move[0]]) for move in moves]
        yield worst(f"geese {key}", "logits of psi", list(moves.values()), logits, 0.001)


def terns_2002(reference):
    """Spendelow et al. (2002), beside an independent fit in NumPy"""
    for key, peer in expected(reference, "terns_2002")["models"].items():
        result = cmr.mle(examples.terns(key))
        yield Figure(key, "-2lnL", peer["neg2lnL"], -2 * result.loglik, 0.01)
        yield Figure(key, "parameters", peer["n_params"], result.n_params, 0)
        for name in ("phi_young", "phi", "tau", "p", "p_missed", "alpha") if key == "top" else ():
            values = (
                list(peer[name].values()) if isinstance(peer[name], dict) else np.ravel(peer[name])
            )
            yield worst(key, name, values, examples.rows(result, name)["estimate"], 0.002)


def terns_1990(_reference):
    """Nichols et al. (1990), beside the paper and an independent fit"""
    table, fits = cmr.datasets.roseate_terns_1990(), {}
    for phi, p, value in [
        ("cohort", "cohort", 1305.639),
        (1, "cohort", 1319.215),
        ("cohort", 1, 1316.272),
        (1, 1, 1328.886),
    ]:
        fits[phi, p] = cmr.mle(cmr.prebreeding(table, phi=f"~ {phi}", p=f"~ {p}"))
        yield Figure(f"phi ~ {phi}, p ~ {p}", "-2lnL", value, -2 * fits[phi, p].loglik, 0.001)
    constant = fits[1, 1].summary().iloc[:2][["estimate", "se"]].to_numpy().ravel()
    yield worst(
        "phi ~ 1, p ~ 1", "estimates and SEs", [0.1564, 0.0181, 0.2678, 0.0389], constant, 1e-4
    )
    test = cmr.classical.likelihood_ratio_test(fits[1, 1], fits["cohort", "cohort"])
    yield Figure("constant against general", "chi-square", 23.2, test.statistic, 0.051)
    yield Figure("constant against general", "df", 14, test.df, 0)
    closed = table["m"] * (1 + table["z"] / table["r"]) / table["R"]
    general = examples.rows(fits["cohort", "cohort"], "phi")["estimate"]
    yield worst("general, beside m (1 + z/r) / R", "phi", closed, general, 1e-5)


def plovers(reference):
    """Mountain Plover broods, beside MARK and an independent fit"""
    path = reference / "data" / "plover" / "plover_mark.inp"
    data = cmr.read_broods(path, covariates=["y2004", "y2005", "sex"], initial="max")
    values = {
        "1": 2592.4858,
        "I(age < 1)": 2527.2278,
        "I(age < 2)": 2511.5413,
        "I(age < 3)": 2515.4640,
    }
    for formula, value in (values | {"maximum(3 - age, 0)": 2515.4322}).items():
        result = cmr.mle(cmr.brood(data, phi=f"~ {formula}"))
        yield Figure(f"phi ~ {formula}", "-2lnL", value, -2 * result.loglik, 0.001)
    fit, coefficients = f"phi ~ {formula}", result.coef()
    yield worst(
        fit, "coefficients", [4.4528516, -1.1261975, -0.3606089], coefficients["estimate"], 1e-4
    )
    yield worst(fit, "SEs", [0.2809240, 0.1218076, 0.0631196], coefficients["se"], 1e-4)


def _verified(reference, name):
    return {x["name"]: x for x in expected(reference, name)["models"] if x["verified"]}


def _beside(fit, result, peer, ours, n=True):
    """A verified model of another program. `ours` has our row for each of its estimates."""
    yield Figure(fit, "-2lnL", peer["minus2lnL"], -2 * result.loglik, 0.001)
    if "n_params" in peer:
        yield Figure(fit, "parameters", peer["n_params"], result.n_params, 0)
    if n and "n" in peer:
        yield Figure(fit, "n", peer["n"], result.n, 0)
    theirs = [x if isinstance(x, dict) else {"estimate": x} for x in peer["estimates"].values()]
    theirs = pd.DataFrame(theirs, list(peer["estimates"]), dtype=float)
    ours = pd.DataFrame([dict(ours[name]) for name in theirs.index], theirs.index)
    for column, what in [("estimate", "estimates"), ("se", "SEs")][: len(theirs.columns)]:
        scale = np.maximum(theirs["estimate"].abs(), 1)  # sizes and slopes are judged relatively
        pair = ((x[column].astype(float).fillna(-1) / scale) for x in (theirs, ours))
        yield worst(fit, what, *pair, 0.001)


def _named(result, parameter, names):
    """The rows of a parameter, in order, under the other program's names."""
    rows = examples.rows(result, parameter).to_dict("records")
    return dict(zip(names.split() if isinstance(names, str) else names, rows, strict=True))


def hidden_states(reference):
    """Mixtures and uncertain states, beside MARK and E-SURGE"""
    folder, peer = reference / "data", _verified(reference, "cjs_mixture")["phi(.) p(two classes)"]
    result = cmr.mle(
        cmr.cjs(cmr.read_histories(folder / "cjs_mixture/dataset2.txt"), p="~ mixture")
    )
    ours = _named(result, "phi", "phi") | _named(result, "p", "p_class2 p_class1")
    yield from _beside(
        "detection mixture", result, peer, ours | _named(result, "pi", "- pi"), False
    )

    tables = examples.options("multievent")
    formulas = dict.fromkeys(["phi", "psi", "p", "sure"], "~ state")
    data = cmr.read_histories(folder / "multievent_shearwaters/titis2.txt")
    result, ours = cmr.mle(cmr.multievent(data, **tables, **formulas)), {}
    names = {"pi": "pi_NB", "phi": "phi_NB phi_B", "psi": "psi_NB_to_B psi_B_to_NB"}
    for name, own in (names | {"p": "p_NB p_B", "sure": "delta_NB delta_B"}).items():
        ours |= _named(result, name, own)
    (peer,) = _verified(reference, "multievent_shearwaters").values()
    yield from _beside("shearwaters", result, peer, ours)

    model = cmr.multievent(
        cmr.read_histories(folder / "recruitment_onesite/recruit-ms.inp"),
        start={"young": 1},
        steps=[
            {x: {x: "S", "dead": "rest"} for x in ("young", "breeder")},
            {"young": {"breeder": "a", "young": "rest"}},
        ],
        events=[{"young": {"2": 0, "0": "rest"}, "breeder": {"1": "p", "0": "rest"}}],
        S="~ C(age)",
        a=cmr.Param("~ C(age)", fix={"age == 2": 1}),
    )
    result, (peer,) = cmr.mle(model), _verified(reference, "recruitment_onesite").values()
    ours = _named(result, "S", "S[1] S[2] S[3]") | _named(result, "a", "a[1] a[2] -")
    yield from _beside("hidden pre-breeders", result, peer, ours | _named(result, "p", "p"))


def _quietly(model):
    """Some of these fits are cautioned about, as by the form of heterogeneity."""
    with warnings.catch_warnings(action="ignore", category=cmr.FitWarning):
        return cmr.mle(model)


def _coefficients(result, names):
    return dict(zip(names.split(), result.coef().to_dict("records"), strict=True))


def _by_time(table, name, first=1):
    rows = table.to_dict("records")
    return {f"{name}[{k}]": row for k, row in enumerate(rows, first)} | {name: rows[0]}


def closed(reference):
    """Closed populations, beside MARK"""
    skinks = cmr.read_histories(reference / "data/closed_skinks/skinksData.txt")
    formulas = {"M0": "1", "Mt": "time", "Mb": "seen_before", "Mh2": "mixture"}
    formulas["Mtbh2"] = "time + seen_before + mixture"
    for name, peer in _verified(reference, "closed_skinks").items():
        result = _quietly(cmr.closed(skinks, p="~ " + formulas[name.split()[1]]))
        ours = _named(result, "N", "N") | _by_time(examples.rows(result, "p"), "p")
        if "b" in name:
            ours["c"] = examples.rows(result, "p").iloc[-1]
            ours["beta_recapture"] = result.coef().query("term.str.startswith('seen')").iloc[0]
        for theirs, own in [(1, 2), (2, 1)] * ("h" in name):  # MARK has the catchable class first
            cells = {"mixture": own, "time": range(1, 8), "seen_before": False}
            rows = result.predict("p", cells)
            ours |= _by_time(rows, f"p_class{theirs}")
            ours |= _named(result, "pi", "- pi")
        yield from _beside(f"skinks {name}", result, peer, ours)
    data = cmr.read_histories(reference / "data/closed_huggins/huggins2019.txt")
    times = " ".join(f"beta_time{k}" for k in range(2, 6))
    terms = {"t": ("time", times), "b": ("seen_before", "beta_recapture")}
    for name, peer in _verified(reference, "closed_huggins").items():
        term, names = terms[name[-1]]
        result = cmr.mle(cmr.closed(data, p=f"~ X + {term}"))
        ours = _coefficients(result, f"beta_intercept beta_X {names}") | _named(result, "N", "N")
        yield from _beside(f"{name} (simulated)", result, peer, ours)


def robust(reference):
    """The robust design, beside MARK"""
    data = cmr.read_histories(reference / "data/robust_simple/rd_simple1.inp", periods=[3] * 5)
    models = {
        "Markovian": {"away": "~ 0 + C(was_away):C(minimum(trend, 2))"},
        "random emigration": {"away": "~ time"},
        "no emigration": {},
        "Markovian, constant S": {"phi": "~ 1", "away": "~ was_away * time"},
    }
    for name, peer in _verified(reference, "robust_simple").items():
        result = cmr.mle(cmr.robust(data, **{"phi": "~ time", "p": "~ time"} | models[name]))
        ours = _by_time(examples.rows(result, "p"), "p") | _by_time(examples.rows(result, "N"), "N")
        ours |= _by_time(result.predict("phi", {"time": [1, 2, 3, 4]}), "S")
        for gamma, was_away in [("gamma_double_prime", False), ("gamma_prime", True)]:
            rows = result.predict("away", {"time": range(1 + was_away, 5), "was_away": was_away})
            ours |= _by_time(rows, gamma, 2 + was_away)
        yield from _beside(f"{name} (simulated)", result, peer, ours)


def pradel(reference):
    """Recruitment and growth of capsids, beside an independent fit"""
    data = cmr.read_histories(reference / "data/pradel_capsids/capsid.inp")
    data = data.take(np.flatnonzero(~data.lost), data.counts[~data.lost])
    models = [{"f": "~ 1"}, {"phi": "~ time", "f": "~ 1"}, {"growth": "~ trend"}]
    peers = _verified(reference, "pradel_capsids_without_losses")
    for (name, peer), formulas in zip(peers.items(), models, strict=True):
        result = _quietly(cmr.jolly_seber(data, conditional=True, **formulas))
        ours = {x: examples.rows(result, x).iloc[0] for x in ("phi", "p", "f")}
        if "growth" in formulas:
            ours |= _coefficients(result, "_ _ log_growth_first_interval slope")
        yield from _beside(name, result, peer, ours)


def recoveries(reference):
    """Mallards ringed and shot, beside MARK"""
    folder = reference / "data/recovery_mallards"
    adults = cmr.read_fates(folder / "BROWNADT.INP")
    for name, peer in _verified(reference, "recovery_mallards").items():
        if "H1" in name:
            formula = "~ 0 + C(ReleaseAge == 'Young' & age == 0):time"
            both = cmr.read_fates(folder / "brownie.inp")
            result, ours = cmr.mle(cmr.recovery(both, phi=formula, f=formula)), {}
            for stage, (own, theirs, n) in product(
                ["Adult", "Young"], [["phi", "S", "9"], ["f", "f", "10"]]
            ):
                cells = {"ReleaseAge": stage, "age": 0, "time": range(1, int(n))}
                ours |= _by_time(result.predict(own, cells), f"{theirs}_{stage.lower()}")
        else:
            _, survival, (other, *reporting) = name.split()
            formulas = {
                x: "~ time" if "t" in y else "~ 1"
                for x, y in [("phi", survival), (other, reporting)]
            }
            result = cmr.mle(cmr.recovery(adults, **formulas))
            ours = _by_time(examples.rows(result, "phi"), "S")
            ours |= _by_time(examples.rows(result, other), other)
        yield from _beside(name, result, peer, ours)


def live_dead(reference):
    """Live and dead data together, beside MARK"""
    data = cmr.read_fates(
        reference / "data/burnham_ld1/LD1.inp", groups={"stage": ["young", "adult"]}
    )
    formula, (peer,) = (
        "~ I(stage == 'young' & age == 0)",
        _verified(reference, "burnham_ld1").values(),
    )
    result = cmr.mle(cmr.live_dead(data, phi=formula, fidelity=formula))
    ours = _named(result, "p", "p") | _named(result, "r", "r")
    for own, theirs in [("phi", "S"), ("fidelity", "F")]:
        rows = result.predict(own, {"stage": ["young", "adult"], "age": 0})
        ours |= {f"{theirs}_{row['stage']}": row for row in rows.to_dict("records")}
    yield from _beside("two ages (simulated)", result, peer, ours)


def known_fates(reference):
    """Radio-tagged black ducks and mallard nests, beside MARK"""
    path, own = reference / "data/knownfate_blackduck/BLCKDUCK.INP", "adult weight wing condition"
    ducks = cmr.read_fates(path, covariates=own.split())
    path, own = reference / "data/nest_mallard/MallardNestExample.inp", "robel grass a b c AgeDay1"
    nests = cmr.read_nests(path, covariates=own.split())
    terms = {".": "1", "t": "time", "date": "I(trend + 1)"}
    for source, data, age in [
        ("knownfate_blackduck", ducks, "adult"),
        ("nest_mallard", nests, "I(AgeDay1 + trend)"),
    ]:
        for name, peer in _verified(reference, source).items():
            formula = terms.get(name[2:-1], name[2:-1].replace("age", age))
            result = cmr.mle(cmr.known_fate(data, phi=f"~ {formula}"))
            ours = _by_time(examples.rows(result, "phi"), "S")
            if "beta_intercept" in peer["estimates"]:
                ours = _coefficients(result, " ".join(peer["estimates"]))
            yield from _beside(f"{source} {name}", result, peer, ours)


SECTIONS = [terns_2002, terns_1990, plovers, cjs, jolly_seber, multistate, hidden_states]
SECTIONS += [closed, robust, pradel, recoveries, live_dead, known_fates]


#: A row of the manual's table: the data, their source, the peer, and which "section: fit" it holds.
DATA_SETS = [
    ("Roseate Terns", "Spendelow et al. 2002", "an independent fit", "terns_2002"),
    ("Tern cohorts", "Nichols et al. 1990", "the paper; an independent fit", "terns_1990"),
    ("Plover broods", "modified from Dreitz 2009", "MARK; an independent fit", "plovers"),
    ("Dippers", "Marzolin 1988; Lebreton et al. 1992", "marked", ": dipper"),
    ("Cory's Shearwaters", "Pradel & Sanz-Aguilar 2012", "marked", ": cory"),
    ("Cutthroat trout", "Harding, Hoover & Marshall 2010", "marked", ": cutthroat"),
    ("Microtus", "Nichols, Pollock & Hines 1984", "marked", ": microtus"),
    ("River turtles", "Folt 2020", "marked", ": river_turtle"),
    ("Canada geese", "Hestbeck et al. 1991", "marked", ": geese"),
    ("A detection mixture", "from O. Gimenez; collector not stated", "MARK", ": detection"),
    ("Sooty Shearwaters", "R. Scofield; Gimenez et al. 2012", "E-SURGE", ": shearwaters"),
    ("Hidden pre-breeders", "simulated; Cooch & White", "MARK", ": hidden"),
    ("Skinks", "an Iowa State course; collector not stated", "MARK", ": skinks"),
    ("A closed population", "simulated; P. Dixon", "MARK", "closed: (?!skinks)"),
    ("A robust design", "simulated; Cooch & White", "MARK", "robust:"),
    ("Capsids, less 7 losses", "Muir 1957", "an independent fit", "pradel:"),
    ("Mallard recoveries", "Brownie et al. 1985", "MARK", "recoveries:"),
    ("Live and dead data", "simulated; Cooch & White", "MARK", "live_dead:"),
    ("Black ducks", "Conroy et al. 1989", "MARK", ": knownfate"),
    ("Mallard nests", "S. Stephens", "MARK", ": nest"),
]


def _largest(gaps):
    """Rounded up to one digit."""
    if gaps.empty:
        return ""
    unit = 10 ** np.floor(np.log10(max(gaps.max(), 1e-5)))
    return np.format_float_positional(round(max(np.ceil(gaps.max() / unit), 1) * unit, 5))


def report(reference):
    """A Markdown table, with a row for each data set."""
    figures = pd.concat(pd.DataFrame(x(reference)).assign(section=x.__name__) for x in SECTIONS)
    figures["gap"] = (figures["theirs"] - figures["ours"]).abs()
    figures["fit"] = figures["section"] + ": " + figures["fit"]
    rows = [["Data", "Source", "Beside", "Models", "-2lnL", "Estimates", "SEs"], ["---"] * 7]
    for *words, pattern in DATA_SETS:
        own = figures[figures["fit"].str.contains(pattern)]
        kinds = ["-2lnL", r"^(?!SEs).*within", "SEs"]
        gaps = [own["gap"][own["what"].str.contains(kind)] for kind in kinds]
        rows.append([*words, str(len(gaps[0])), *map(_largest, gaps)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    if "BAYES_CMR_REFERENCE" not in os.environ:
        sys.exit("Set BAYES_CMR_REFERENCE to the folder of reference data: see docs/validation.md.")
    print(report(Path(os.environ["BAYES_CMR_REFERENCE"])))
