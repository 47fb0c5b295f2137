"""The workloads as plain arrays. All but the terns are simulated, from fixed seeds."""

import numpy as np

TITLES = {
    "A": "roseate terns, best model (published m-array, 3,814 releases)",
    "B": "50,000 animals x 20 occasions, phi and p by time (simulated)",
    "C": "5,000 x 20, phi ~ time + weight, p ~ time (simulated)",
    "D": "150 broods x 31 days, phi differs in the first 3 days (simulated)",
    "E": "Jolly-Seber, 2,000 x 10, entry by time (simulated)",
    "F": "C with unequal intervals and transients (simulated)",
    "G": "three states, 2,000 x 15, phi ~ state + weight (simulated)",
    "H": "closed Mth, 1,000 animals x 10, p ~ time + mixture (simulated)",
}
#: What every program must return. ESS and agreement are judged on these alone.
QUANTITIES = {
    "A": ["phi_young", "phi", "tau", "p", "p_missed", "alpha"],
    "B": ["phi", "p"],
    "C": ["phi", "slope", "p"],
    "D": ["phi", "p"],
    "E": ["phi", "p", "entry", "N_super"],
    "F": ["phi", "slope", "p", "tau"],
    "G": ["phi", "slope", "p", "psi"],
    "H": ["p", "pi", "N"],
}
#: What bayes_cmr and Stan return as well.
FURTHER = {"E": ["N", "B"]}
EARLY_DAYS = 3
UNEVEN = np.resize([1, 0.5, 1.5], 19)


def terns():
    """Releases by row; columns are the years after the first, then never."""
    from bayes_cmr.datasets import roseate_terns_2002

    table = roseate_terns_2002().to_frame()
    m = table[[str(year) for year in range(1989, 1999)]].fillna(0).to_numpy(dtype=int)
    full = np.column_stack([m, table["released"] - m.sum(axis=1)])
    kinds = {
        "young": table["stage"] == "young",
        "fresh": (table["stage"] == "adult") & (table["marked"] == 0),
        "marked": table["marked"] == 1,
    }
    arrays = {kind: np.zeros((10, 11), dtype=int) for kind in kinds}
    for kind, rows in kinds.items():
        arrays[kind][table["release"][rows] - 1988] = full[rows]
    return arrays


def cjs(n, width=20, *, slope=0.0, intervals=None, tau=0.0):
    """Animals first caught evenly over time. `slope` is the effect of one SD of weight."""
    rng = np.random.default_rng(1)
    phi, p = rng.uniform(0.65, 0.85, width - 1), rng.uniform(0.4, 0.6, width - 1)
    first, z = rng.integers(0, width - 1, n), rng.normal(size=n)
    y, alive = np.zeros((n, width), dtype=np.int8), np.ones(n, dtype=bool)
    y[np.arange(n), first] = 1
    if tau:
        alive = rng.random(n) > tau
    for t in range(width - 1):
        survival = 1 / (1 + (1 / phi[t] - 1) * np.exp(-slope * z))
        survival **= 1 if intervals is None else intervals[t]
        alive &= (t < first) | (rng.random(n) < survival)
        y[:, t + 1] |= (t >= first) & alive & (rng.random(n) < p[t])
    return {"y": y, "weight": 100 + 10 * z} if slope else {"y": y}


def broods(n=150, days=31):
    """Counts of young, with -1 on the fifth of days when a brood was not sampled."""
    rng = np.random.default_rng(1)
    y = np.zeros((n, days), dtype=int)
    y[:, 0] = alive = rng.choice([1, 2, 3], n, p=[0.1, 0.2, 0.7])
    for t in range(1, days):
        alive = rng.binomial(alive, 0.9 if t <= EARLY_DAYS else 0.98)
        y[:, t] = np.where(rng.random(n) < 0.2, -1, rng.binomial(alive, 0.45))
    return {"y": y}


def jolly_seber(n=2000, width=10):
    """The first `n` animals of a population that were ever caught."""
    rng = np.random.default_rng(1)
    entry = rng.choice(width, (2 * n, 1), p=[0.3] + [0.7 / (width - 1)] * (width - 1))
    age = np.arange(width) - entry
    y = (age >= 0) & (age < rng.geometric(0.2, entry.shape)) & (rng.random(age.shape) < 0.5)
    return {"y": y[y.any(axis=1)][:n].astype(np.int8)}


def movers(n=2000, width=15):
    """Animals among three states. Each of the two moves has a chance of 0.15."""
    rng = np.random.default_rng(1)
    first, state, z = rng.integers(0, width - 1, n), rng.integers(0, 3, n), rng.normal(size=n)
    y, alive = np.zeros((n, width), dtype=np.int8), np.ones(n, dtype=bool)
    y[np.arange(n), first] = state + 1
    logit_phi, p = np.array([0.7, 1.1, 1.5]), np.array([0.4, 0.5, 0.6])
    for t in range(1, width):
        marked = t > first
        alive &= ~marked | (rng.logistic(size=n) < logit_phi[state] + 0.5 * z)
        state = (state + marked * rng.choice(3, n, p=[0.7, 0.15, 0.15])) % 3
        y[:, t] += (marked & alive & (rng.random(n) < p[state])) * (state + 1)
    return {"y": y, "weight": 100 + 10 * z}


def closed(n=1000, width=10):
    """The animals caught, of two classes whose logits of detection differ by 2."""
    rng = np.random.default_rng(1)
    logit = rng.uniform(-2.2, -1.2, width) + 2 * (rng.random((n, 1)) < 0.4)
    y = rng.logistic(size=logit.shape) < logit
    return {"y": y[y.any(axis=1)].astype(np.int8)}


MAKE = {
    "A": terns,
    "B": lambda: cjs(50_000),
    "C": lambda: cjs(5_000, slope=0.5),
    "D": broods,
    "E": jolly_seber,
    "F": lambda: cjs(5_000, slope=0.5, intervals=UNEVEN, tau=0.2),
    "G": movers,
    "H": closed,
}


def first_and_last(y):
    return y.argmax(axis=1), y.shape[1] - 1 - y[:, ::-1].argmax(axis=1)


def marray(y):
    """Releases by row; columns are the occasions after the first, then never."""
    width = y.shape[1]
    animal, release = np.nonzero(y)
    again = np.append(animal[1:] == animal[:-1], False)
    m = np.zeros((width, width), dtype=int)
    np.add.at(m, (release, np.where(again, np.roll(release, -1), width) - 1), 1)
    return m[:-1]


def standardised(weight):
    return (weight - weight.mean()) / weight.std()


def totals(y):
    """By interval: the known survivors caught and missed at its end, and releases never seen."""
    m = marray(y)
    caught, returned = m[:, :-1].sum(axis=0), m[:, :-1].sum(axis=1)
    return {"caught": caught, "missed": np.cumsum(returned - caught), "never": m[:, -1]}


def survivors(y):
    """The animal and interval of each step between a first and a last capture."""
    first, last = first_and_last(y)
    intervals = np.arange(y.shape[1] - 1)
    return np.nonzero((first[:, None] <= intervals) & (intervals < last[:, None]))


def distinct_broods(y):
    """Counts from 0, with the largest plus 1 for not sampled, and periods from 0."""
    rows, freq = np.unique(y, axis=0, return_counts=True)
    return {
        "start": np.eye(y.max() + 1)[rows[:, 0]],
        "code": np.where(rows < 0, y.max() + 1, rows)[:, 1:].T,
        "freq": freq,
        "period": (np.arange(y.shape[1] - 1) >= EARLY_DAYS).astype(int),
    }
