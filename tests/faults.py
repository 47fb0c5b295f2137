"""Simulated studies that break a model's assumptions, each in one known way."""

from dataclasses import replace

import examples
import numpy as np
import pandas as pd

import bayes_cmr as cmr

#: The size of the studies, and their true values but for the fault.
SIZES = {
    "cjs": {"releases": 60, "occasions": 8, "phi": 0.8, "p": 0.55},
    "multistate": {"releases": {"A": 40, "B": 40}, "occasions": 7},
    "brood": {"releases": 40, "brood_size": 4, "occasions": 12, "phi": 0.95},
    "recovery": {"releases": 300, "occasions": 6},
    "live_dead": {"releases": 120, "occasions": 6},
    "known_fate": {"releases": 25, "occasions": 8, "phi": 0.9},
    "closed": {"N": 250, "occasions": 7, "p": 0.3},
    "robust": {"N": 150, "occasions": 4, "periods": 5, "p": 0.3},
}


def study(family, seed, **fault):
    return examples.data(family, seed, **SIZES.get(family, {}) | fault)


def effect(unit, intercept, sd):
    """A true value that varies among individuals, on the logit scale."""
    return f"~ (1 | {unit})", {"Intercept": intercept, f"sd(1 | {unit})": sd}


def by_age(first, later):
    """A true value for the first interval after marking, and another for the rest."""
    return {"age == 0": first, "age > 0": later}


def not_closed(family, seed):
    """Between any two visits, 15% of the animals are replaced."""
    own = SIZES[family]
    periods = [own["periods"]] * own["occasions"] if family == "robust" else None
    n = sum(periods or [own["occasions"]])
    design = dict(N_super=round(own["N"] * (1 + 0.15 * (n - 1))), occasions=n, phi=0.85, growth=1)
    codes = cmr.simulate("jolly_seber", seed=seed, p=own["p"], **design).codes
    return replace(cmr.read_histories(codes, periods=periods), simulated=True)


def hidden_broods(seed, share=0.2):
    """On a share of the days after hatching, a whole brood is out of sight."""
    data = study("brood", seed)
    shown = np.random.default_rng([seed, 1]).random(data.codes.shape) >= share
    shown[:, 0] = True
    return replace(data, codes=data.codes * shown)


def movers(seed, back=0.0, home=0.0, releases=80, occasions=7, phi=0.8, p=0.6, psi=0.15):
    """Histories at three sites, from a simulator that shares nothing with the package.

    With probability `back` an animal goes to where it was two occasions before, which is
    second-order movement, and with `home` to a site of its own. Otherwise it moves to each other
    site with `psi`.
    """
    rng = np.random.default_rng(seed)
    first = np.repeat(np.arange(occasions - 1), releases)
    n = len(first)
    own = before = now = rng.integers(3, size=n)
    alive = np.ones(n, dtype=bool)
    codes = np.zeros((n, occasions), dtype=int)
    for t in range(occasions):
        marked = first < t
        alive &= ~marked | (rng.random(n) < phi)
        target = (now + rng.choice(3, n, p=[1 - 2 * psi, psi, psi])) % 3
        target = np.where(rng.random(n) < back, before, target)
        target = np.where(rng.random(n) < home, own, target)
        before, now = now, target
        seen = (first == t) | (marked & alive & (rng.random(n) < p))
        codes[:, t] = seen * (now + 1)
    strings = ["".join("0ABC"[code] for code in row) for row in codes]
    data = examples.histories(strings, home=np.array(list("ABC"))[own])
    return replace(data, simulated=True)


def counted(data, times):
    """The same data with each animal so many times, as if those shared their fate."""
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: data[name] * times for name in "Rmrz"})
    return data.take(np.arange(len(data.counts)), data.counts * times)
