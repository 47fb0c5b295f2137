"""Survival and recruitment of roseate terns: Spendelow et al. (2002), on the paper's own data."""

import matplotlib.pyplot as plt
import pandas as pd
from common import At, Run, beside, dots, rows, start
from tern_models import CHANGES, TOP

import bayes_cmr as cmr

#: Models near the best, with more detail in the detection of birds that were missed last year.
#: `trend - last` is the time since a bird was last caught, and `new` that it was then a new adult.
NEARBY = {
    "top": "~ 1",
    "recruits apart": "~ stage",
    "missed twice": "~ I(trend - last > 2)",
    "both": "~ stage + I(trend - last > 2)",
    "both, and new adults apart": "~ stage + new * I(trend - last > 2)",
}
#: These leave out the hurricane, the year after it, and the products of 1988 and 1997.
USUAL_YEARS, USUAL_COHORTS = [1989, 1990, 1993, 1994, 1995, 1996], [1988, 1993, 1994, 1995]
LABELS = {
    "phi_young_annual": "Annual survival of young, by year of hatch",
    "phi": "Survival of adults (1988 and 1997 are products)",
    "resident": "Share of new adults that stay (1 - tau)",
    "p": "Detection of birds caught the year before",
}


def table_3(result: cmr.Fit | cmr.MLE) -> pd.DataFrame:
    """A result's estimates, under the names of the paper's Table 3."""
    summary = result.summary().query("note != 'fixed'")
    tau = rows(summary, "tau", "time")
    parts = {
        "phi_young_annual": rows(summary, "phi_young_annual", "cohort"),
        "phi": rows(summary, "phi", "time"),
        "resident": tau.assign(estimate=1 - tau.estimate, lower=1 - tau.upper, upper=1 - tau.lower),
        "p": rows(summary, "p", "time"),
        "alpha": rows(summary, "alpha", "age").rename(index=int),
        "p_missed": summary.query("parameter == 'p_missed'").set_axis(["all"]),
    }
    return pd.concat(parts, names=["parameter", "year_or_age"])[
        ["estimate", "se", "lower", "upper"]
    ]


def published_table_3() -> pd.DataFrame:
    wide = cmr.datasets.roseate_terns_2002_estimates()
    cells = [(name, year, name, year) for name in LABELS for year in wide.index]
    cells += [("alpha", age, f"alpha_{age}", 1988) for age in (3, 4)]
    cells += [("p_missed", "all", "p_missed", 1988)]
    table = [(name, at, *wide.loc[year, [x, f"{x}_se"]]) for name, at, x, year in cells]
    columns = ["parameter", "year_or_age", "estimate", "se"]
    return pd.DataFrame(table, columns=columns).set_index(columns[:2])


def predictions(fit: cmr.Fit) -> pd.DataFrame:
    """The paper's predictions (its section 2), each judged draw by draw."""

    def adult(at: At, *years: int) -> float:
        """Survival in these years, as a share of the usual."""
        return at("phi", time=years).mean() / at("phi", time=USUAL_YEARS).mean()

    def young(at: At, *cohorts: int, usual: list[int] = USUAL_COHORTS) -> float:
        return at("phi_young", cohort=cohorts).mean() / at("phi_young", cohort=usual).mean()

    claims = {
        (1, "Adult survival was below usual in 1991, the hurricane year"): lambda at: (
            adult(at, 1991) < 1
        ),
        (1, "Adult survival was lowest in 1991"): lambda at: (
            at("phi", time=1991) <= at("phi", time=range(1989, 1997)).min()
        ),
        (2, "Adult survival was above usual in 1992"): lambda at: adult(at, 1992) > 1,
        (3, "In 1991 fledglings fell further than adults"): lambda at: (
            young(at, 1991) < adult(at, 1991)
        ),
        (4, "The 1989-90 cohorts fared better than that of 1991"): lambda at: (
            young(at, 1989, 1990) > young(at, 1991)
        ),
        (4, "The 1989-90 cohorts kept over 80% of usual survival"): lambda at: (
            young(at, 1989, 1990) > 0.8
        ),
        (4, "The same, if the strong 1993 cohort does not count as usual"): lambda at: (
            young(at, 1989, 1990, usual=[1988, 1994, 1995]) > 0.8
        ),
        (5, "The 1992 cohort survived better than usual"): lambda at: young(at, 1992) > 1,
        (8, "New breeders were less faithful in 1996-97 than in 1992-95"): lambda at: (
            at("tau", time=[1996, 1997]).mean() > at("tau", time=range(1992, 1996)).mean()
        ),
    }
    found = fit.derive({words: holds for (_, words), holds in claims.items()})
    table = pd.DataFrame(list(claims), columns=["prediction", "claim"])
    return table.assign(probability=found["estimate"].to_numpy())


def nearby_models(terns: cmr.MArray, run: Run) -> pd.DataFrame:
    """The best model misfits. How far does adult survival move in models that fit better?"""
    data = terns.assign(
        last=terns.first_capture, new=lambda x: (x["stage"] == "adult") & (x["marked"] == 0)
    )
    models = {x: cmr.recruitment(data, **TOP | {"p_missed": NEARBY[x]}) for x in NEARBY}
    mles = {name: cmr.mle(model) for name, model in models.items()}
    # A column for each model, without the products of 1988 and 1997.
    phi = pd.DataFrame({x: rows(mles[x].summary(), "phi", "time")["estimate"] for x in mles})
    phi = phi.loc[1989:1996]
    result = pd.DataFrame(
        {
            "delta_aicc": {name: mle.aicc - mles["top"].aicc for name, mle in mles.items()},
            "largest_change": phi.sub(phi["top"], axis=0).abs().max(),
            "survival_1991": phi.loc[1991],
            "worst_year": phi.idxmin(),
        }
    )
    if not run.quick:
        checks = [run.fit(model).gof(draws=2000) for model in models.values()]
        result["overall_p"] = [check.table["p_value"]["overall"] for check in checks]
    return result.rename_axis("model")


def main(run: Run) -> None:
    terns = cmr.datasets.roseate_terns_2002()
    models = {name: cmr.recruitment(terns, **TOP | change) for name, change in CHANGES.items()}

    mles = {name: cmr.mle(model) for name, model in models.items()}
    tests = {name: cmr.classical.pearson(result) for name, result in mles.items()}
    ranking = cmr.compare(mles)
    ours = ranking[["n_params", "delta", "neg2lnL"]].assign(
        chi2={name: test.statistic for name, test in tests.items()},
        df={name: test.df for name, test in tests.items()},
    )
    published = cmr.datasets.roseate_terns_2002_models().drop(columns="p_value")
    run.table("table_2", "Table 2: nine models ranked by AICc", beside(published, ours))
    print("Models without trap dependence come out about 10 above the published delta AICc.")
    run.figure("aicc", cmr.plot_comparison(ranking))

    rivals = ["basic"] if run.quick else ["no_trap", "no_transients", "basic"]
    fits = {name: run.fit(models[name]) for name in ["top", *rivals]}
    printed, mle, posterior = published_table_3(), table_3(mles["top"]), table_3(fits["top"])
    ours = mle[["estimate", "se"]].add_prefix("mle_").join(posterior.add_prefix("posterior_"))
    table = beside(printed, ours).dropna(how="all")
    run.table("table_3", "Table 3: estimates of the best model", table)
    run.table("predictions", "Posterior probability of the predictions", predictions(fits["top"]))

    figure, axes = plt.subplots(2, 2, figsize=(13, 8), layout="constrained")
    sources = {"published": printed, "maximum likelihood": mle, "posterior": posterior}
    for ax, (name, label) in zip(axes.flat, LABELS.items(), strict=True):
        dots(ax, {source: x.loc[name].dropna(how="all") for source, x in sources.items()})
        ax.set(title=label, xlabel="Year", ylabel="Probability", ylim=(0, 1.02))
    figure.suptitle("Roseate terns of Falkner Island: the best model, with 95% intervals")
    run.figure("table_3", figure)
    run.figure("breeding", fits["top"].plot("breeding"))

    run.gof(fits["basic"], "basic", file="gof_basic")
    run.checks(fits, "top")
    title = "The best model misfits: adult survival in nearby models that fit better"
    run.table("nearby", title, nearby_models(terns, run))


if __name__ == "__main__":
    start(main, __doc__)
