"""Simple counts against Jolly-Seber for female peregrines: Gould & Fuller (1995).

The paper's histories were not published. Without --data, this analyses a simulated study.
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import Run, beside, dots, rows, start
from numpy.typing import ArrayLike

import bayes_cmr as cmr
from bayes_cmr import classical

PUBLISHED = cmr.datasets.peregrines_1995_estimates()
PHI, P = PUBLISHED.loc[["phi", "p"], "estimate"]
YEARS = pd.RangeIndex(1983, 1992, name="year")
# These give about the paper's 154 territory-years, 5 moves and simple-count survival of 0.84.
TERRITORIES, MOVING, VACANCY = 26, 0.04, 0.3
#: The models of program JOLLY.
MODELS = {"D": {}, "B": {"p": "~ time"}, "A": {"phi": "~ time", "p": "~ time"}}


def survey(
    rng: np.random.Generator, p: ArrayLike, vacancy: float = VACANCY
) -> tuple[cmr.Histories, pd.DataFrame, pd.Series]:
    """Simulate the histories, the holder seen on each territory (0: none), and the true numbers.

    A territory without a holder stays empty for the year with probability `vacancy`.
    """
    holders = np.zeros((TERRITORIES, len(YEARS)), dtype=int)
    now = np.arange(1, TERRITORIES + 1)
    for year in range(-5, len(YEARS)):  # five years to settle, then the study
        now = now * (rng.random(TERRITORIES) < PHI)
        free = (now == 0) | (rng.random(TERRITORIES) < MOVING)
        now[free] = rng.permutation(now[free])
        filled = (now == 0) & (rng.random(TERRITORIES) >= vacancy)
        now[filled] = (year + 6) * TERRITORIES + 1 + np.flatnonzero(filled)
        holders[:, max(year, 0)] = now
    seen = holders * (rng.random(holders.shape) < p)
    caught = (seen == np.unique(seen[seen > 0])[:, None, None]).any(axis=1)
    histories = cmr.read_histories(caught.astype(int), occasions=YEARS)
    return histories, pd.DataFrame(seen, columns=YEARS), pd.Series((holders > 0).sum(0), YEARS)


def abundance(
    run: Run, name: str, title: str, data: cmr.Histories, fit: cmr.Fit, truth: pd.Series | None
) -> None:
    """Draw counts and Jolly-Seber abundance, and test each for a rise."""
    N, counts = rows(fit.summary(), "N", "time"), classical.jolly_seber(data)["n"]
    table = N[["estimate", "lower", "upper"]].assign(count=counts)
    series = {"Jolly-Seber, 95% interval": table, "simple count": counts.to_frame("estimate")}
    if truth is not None:
        table["true"], series["true number"] = truth, truth.to_frame("estimate")
    run.table(name, title, table)
    counted, estimated = (classical.lehmann_test(x).p_value for x in (counts, N["estimate"]))
    times = np.cumsum([0, *data.intervals])
    slope = {"rises": lambda at: np.cov(times, at("N", time=data.occasions))[0, 1] > 1e-9}
    rise = fit.derive(slope)["estimate"]["rises"]
    print(f"A rise? Lehmann's P is {counted:.3f} for counts and {estimated:.3f} for Jolly-Seber.")
    print(f"The posterior probability of a positive slope is {rise:.2f}.")
    figure, ax = plt.subplots(figsize=(9, 4.6), layout="constrained")
    dots(ax, series)
    ax.set(title=title, xlabel="Year", ylabel="Number of birds", ylim=(0, None))
    run.figure(name, figure)


def bias_study(run: Run, rng: np.random.Generator) -> None:
    """The simulation that the paper says had not been done. Jolly-Seber is in closed form."""
    errors = []
    for p, vacancy, _ in product([0.6, 0.75, 0.95], [0, 0.3, 0.6], range(8 if run.quick else 60)):
        data, holders, truth = survey(rng, p, vacancy)
        jolly = classical.jolly_seber(data)
        for method, vacancies in [("simple count", False), ("count with vacancies", True)]:
            phi = classical.simple_counts(holders, vacancies=vacancies)["estimate"]["min_survival"]
            errors.append(("survival", method, p, vacancy, phi / PHI - 1))
        errors.append(("survival", "Jolly-Seber", p, vacancy, jolly["phi"].mean() / PHI - 1))
        for method, N in [("simple count", jolly["n"]), ("Jolly-Seber", jolly["N"])]:
            errors.append(("abundance", method, p, vacancy, (N / truth).mean() - 1))
    keys = ["quantity", "method", "p", "vacancy"]
    groups = (100 * pd.DataFrame(errors, columns=[*keys, "error"]).set_index(keys)).groupby(keys)
    bias = groups["error"].agg(estimate="mean", se="sem")
    run.save("bias", bias.rename(columns={"estimate": "percent_bias"}))
    run.say("Bias in percent", bias["estimate"].unstack(["p", "vacancy"]).round(1).to_string())
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), sharey="row", layout="constrained")
    for ax, (quantity, p) in zip(
        axes.flat, product(["survival", "abundance"], bias.index.unique("p")), strict=True
    ):
        own = bias.loc[quantity].xs(p, level="p")
        ax.axhline(0, color="0.6", linewidth=0.8)
        dots(
            ax, {method: own.loc[method] for method in sorted(own.index.unique("method"), key=len)}
        )
        ax.set(title=f"Detection {p}", xlabel="Vacancy rate", ylabel=f"Bias of {quantity} (%)")
    figure.suptitle("Bias of simple counts and of Jolly-Seber, with 95% Monte Carlo intervals")
    run.figure("bias", figure)


def main(run: Run) -> None:
    counts = classical.simple_counts(cmr.datasets.peregrines_1995_territories())
    table = beside(PUBLISHED.loc[counts.index], counts)
    run.table("simple_counts", "Simple counts of the paper's totals", table)

    rng, simulation = np.random.default_rng(run.seed), run.simulation()
    if run.data:
        data, holders, truth = cmr.read_histories(run.data, **run.layout), None, None
        run = simulation if data.simulated else run
    else:
        (data, holders, truth), run = survey(rng, P), simulation

    models = {name: cmr.jolly_seber(data, **formulas) for name, formulas in MODELS.items()}
    mles = {name: cmr.mle(model) for name, model in models.items()}
    run.table("aicc", "JOLLY's models by AICc (the paper chose D, all constant)", cmr.compare(mles))
    fits = {name: run.fit(models[name]) for name in (["D", "B"] if run.quick else MODELS)}
    mle, posterior = (
        x["D"].summary().set_index("parameter").loc[["phi", "p"]] for x in (mles, fits)
    )
    ours = mle[["estimate", "se"]].join(posterior[["estimate", "se"]].add_prefix("posterior_"))
    if holders is not None:
        ours = pd.concat([classical.simple_counts(holders)[["estimate", "se"]], ours])
    table = beside(PUBLISHED.loc[ours.index], ours)
    run.table("estimates", f"Survival and detection (model D) of {data.n_animals} birds", table)
    abundance(run, "abundance", "Abundance under model D", data, fits["D"], truth)
    print(f"In the paper's area of constant effort, P was {PUBLISHED.estimate['trend_p_value']}.")
    run.checks(fits, "D")

    # Figures 3 and 4: counts fall short of a steady population, and rise if detection does.
    for name, title, p, formula in [
        ("figure_3", "After Figure 3: detection 0.75", 0.75, "~ 1"),
        (
            "figure_4",
            "After Figure 4: detection 0.60 to 0.95",
            np.linspace(0.6, 0.95, 9),
            "~ trend",
        ),
    ]:
        data, _, truth = survey(rng, p)
        abundance(simulation, name, title, data, run.fit(cmr.jolly_seber(data, p=formula)), truth)
    bias_study(simulation, rng)


if __name__ == "__main__":
    start(main, __doc__, reads="histories")
