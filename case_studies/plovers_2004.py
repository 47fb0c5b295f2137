"""Survival of unmarked mountain plover chicks: Lukacs et al. (2004).

The paper's brood counts were not published. Without --data, this analyses a simulated study.
"""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import pandas as pd
from common import Run, beside, dots, start

import bayes_cmr as cmr

#: H1, H2 and H3 give the first one, two or three days a survival of their own.
MODELS = {"constant": "~ 1", "H1": "~ I(age < 1)", "H2": "~ I(age < 2)", "H3": "~ I(age < 3)"}
DAYS = pd.Index([1, 2, 3, 4], name="day")


def simulate(seed: int) -> cmr.Broods:
    """19 broods, with the survival of the paper's best model.

    The paper gives neither brood sizes nor detection. These broods have three chicks, are
    counted daily until they fledge at 35 days, and show each chick half of the time.
    """
    best = cmr.datasets.mountain_plovers_2004_estimates().loc["H1"]
    phi = {"age < 1": best["day_1"], "age >= 1": best["day_2"]}
    return cmr.simulate(
        "brood", releases=19, brood_size=3, occasions=range(36), phi=phi, p=0.5, seed=seed
    )


def published_table_3() -> pd.DataFrame:
    wide = cmr.datasets.mountain_plovers_2004_estimates()
    table = [(x, d, *wide.loc[x, [f"day_{d}", f"day_{d}_se"]]) for x in wide.index for d in DAYS]
    return pd.DataFrame(table, columns=["model", "day", "estimate", "se"]).set_index(
        ["model", "day"]
    )


def main(run: Run) -> None:
    broods = cmr.read_broods(run.data, **run.layout) if run.data else simulate(run.seed)
    if set(broods.intervals) != {1}:
        raise cmr.DataError(
            "The paper's models tell the first days apart, so each occasion must be one day. "
            "Keep the days without a count in the file, as not sampled."
        )
    run = run.simulation() if broods.simulated else run
    run.say(
        "Data", f"{broods.n_broods} broods, {broods.n_animals} chicks. The paper had 19 broods."
    )
    models = {name: cmr.brood(broods, phi=phi, p="~ 1") for name, phi in MODELS.items()}

    mles = {name: cmr.mle(model) for name, model in models.items()}
    ranking = cmr.compare(mles)
    ours = ranking.assign(loglik=-ranking["neg2lnL"] / 2)[["loglik", "delta", "weight"]]
    published = cmr.datasets.mountain_plovers_2004_models()[["loglik", "delta_aicc", "weight"]]
    run.table("table_2", "Table 2: four models ranked by AICc", beside(published, ours))
    best = ranking.index[0]

    ages = {"age": DAYS - 1}  # day 1 starts at age 0
    daily = {name: result.predict("phi", ages).set_axis(DAYS) for name, result in mles.items()}
    daily["averaged"] = cmr.average(mles, parameter="phi", newdata=ages).set_axis(DAYS)
    ours, published = pd.concat(daily)[["estimate", "se"]], published_table_3()
    run.table(
        "table_3",
        "Table 3: daily survival (day 4 stands for later days too)",
        beside(published, ours),
    )

    # Resampling whole broods allows for brood mates that share their fate.
    effort = (
        {"replicates": 8, "executor": ThreadPoolExecutor(1)} if run.quick else {"replicates": 200}
    )
    resampled = cmr.bootstrap(mles[best], seed=run.seed, progressbar=False, **effort)
    resampled["mle_se"] = mles[best].summary()["se"]
    run.table("bootstrap", f"Bootstrap over broods, model '{best}'", resampled)

    fits = {name: run.fit(models[name]) for name in ranking.index[: 2 if run.quick else None]}
    posterior = cmr.average(fits, parameter="phi", newdata=ages).set_axis(DAYS)
    fledging = cmr.average(fits, parameter="fledging")[["age", "estimate", "lower", "upper"]]
    run.table("fledging", "Survival to the last age followed, averaged over posteriors", fledging)

    figure, ax = plt.subplots(figsize=(9, 4.6), layout="constrained")
    source = "simulated" if run.simulated else "your data"
    series = {
        "published": published.loc["averaged"],
        f"{source}: AICc weights": daily["averaged"],
        f"{source}: averaged posteriors": posterior,
    }
    dots(ax, series)
    ax.set(xlabel="Day after hatching (4: and later)", ylabel="Daily survival", ylim=(None, 1))
    ax.set_title("Model-averaged survival of chicks, with 95% intervals")
    run.figure("survival", figure)
    run.figure("counts", broods.plot())

    run.checks(fits, best)


if __name__ == "__main__":
    start(main, __doc__, reads="broods")
