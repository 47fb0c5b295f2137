"""Prebreeding survival of roseate terns: Nichols et al. (1990), on the paper's own data."""

import matplotlib.pyplot as plt
import pandas as pd
from common import Run, beside, dots, rows, start

import bayes_cmr as cmr

#: The paper's four models are their combinations. In each, the chance of no later capture (chi)
#: varies by cohort.
CHOICES = {"phi": ["~ cohort", "~ 1"], "p": ["~ cohort", "~ 1"]}
GENERAL, SEPARATE, CONSTANT = "phi(cohort) p(cohort)", "phi(cohort) p(.)", "phi(.) p(.)"
INTERVAL = ["estimate", "lower", "upper"]


def main(run: Run) -> None:
    terns = cmr.datasets.roseate_terns_1990()
    published = cmr.datasets.roseate_terns_1990_estimates()
    models = cmr.model_set(cmr.prebreeding, terns, **CHOICES)
    mles = {name: cmr.mle(model) for name, model in models.items()}

    # Table 2 has closed-form estimates by cohort, and then the MLE of the constant model.
    ours = cmr.classical.prebreeding(terns)[published.columns]
    phi, p = (mles[CONSTANT].summary().set_index("parameter").loc[x] for x in ("phi", "p"))
    returned = (terns["m"] + terns["z"]).sum() / terns["R"].sum()
    ours.loc["all"] = [returned, phi["estimate"], phi["se"], p["estimate"], p["se"]]
    run.table("table_2", "Table 2: survival to age 3, and detection", beside(published, ours))
    run.table("aicc", "The paper's four models ranked by AICc", cmr.compare(mles))

    test = cmr.classical.likelihood_ratio_test(mles[CONSTANT], mles[GENERAL])
    ratio = pd.DataFrame(
        [("published", 23.2, 14, 0.06), ("ours", test.statistic, test.df, test.p_value)],
        columns=["source", "chi2", "df", "p_value"],
    )
    run.table("likelihood_ratio", "The constant model against the general one", ratio)

    # Partial pooling lies between a survival for each cohort and one for all: the data decide
    # how far each cohort is drawn towards the others.
    models["partial"] = cmr.prebreeding(terns, phi="~ (1 | cohort)", p="~ 1")
    fits = {name: run.fit(model) for name, model in models.items()}
    series = {
        "separate": rows(fits[SEPARATE].summary(), "phi", "cohort")[INTERVAL],
        "partial": rows(fits["partial"].summary(), "phi", "cohort")[INTERVAL],
    }
    pooling = pd.concat([table.add_prefix(f"{name}_") for name, table in series.items()], axis=1)
    run.table("pooling", "Survival by cohort: separate, and partially pooled", pooling)

    common = fits[CONSTANT].summary().query("parameter == 'phi'")
    new = fits["partial"].predict("phi", {"cohort": [terns["cohort"].max() + 1]})
    spread = fits["partial"].summary().query("parameter == 'phi_sd'")
    overall = pd.concat([common, new, spread])[INTERVAL]
    overall.index = pd.Index(
        ["survival, fully pooled", "survival of a new cohort", "SD among cohorts (logit)"],
        name="quantity",
    )
    run.table("among_cohorts", "Posterior of survival across cohorts", overall)

    figure, ax = plt.subplots(figsize=(10, 4.8), layout="constrained")
    ax.axhline(common["estimate"].item(), color="0.5", linestyle="--", label="fully pooled")
    yearly = published.drop("all").rename(columns={"phi": "estimate", "phi_se": "se"})
    dots(
        ax,
        {
            "published (closed form)": yearly,
            "separate, with constant detection": series["separate"],
            "partially pooled, (1 | cohort)": series["partial"],
        },
    )
    title = "Roseate terns of Falkner Island, with 95% intervals"
    ax.set(title=title, xlabel="Year of hatch", ylabel="Survival to age 3", ylim=(0, None))
    run.figure("pooling", figure)

    run.checks(fits, CONSTANT)
    run.gof(fits["partial"], "partial", file="gof_partial")


if __name__ == "__main__":
    start(main, __doc__)
