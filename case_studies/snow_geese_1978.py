"""Return rates and numbers of adult snow geese: Sulzbach & Cooke (1978).

The paper's histories were not published. Without --data, this analyses a simulated study.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import At, Run, beside, dots, rows, start

import bayes_cmr as cmr
from bayes_cmr import classical, datasets

RATES, NUMBERS = datasets.snow_geese_1978_return_rates(), datasets.snow_geese_1978_abundance()
SEXES = {"female": 1, "male": 2}
INTERVAL = ["estimate", "lower", "upper"]
MODELS = {
    "free": "~ time * sex",
    "sexes_alike": "~ time",
    # With k = 1 for females and 2 for males, log(male) = 2 log(female): male = female squared.
    "squared": cmr.Param("~ 0 + time:k", link="log"),
}


def simulate(seed: int) -> pd.DataFrame:
    """A colony with the published numbers and return rates, and their means in other years.

    Detection is set so as to band as many adults each year as the paper did.
    """
    banded = datasets.snow_geese_1978_banded()["adults"]
    years = banded.index
    N = NUMBERS["total"].reindex(years, fill_value=round(NUMBERS["total"].mean())).to_numpy() / 2
    phi = RATES[list(SEXES)].reindex(years[:-1]).fillna(RATES.mean()).to_numpy()
    recruits = N[1:, None] - phi * N[:-1, None]
    unmarked, p = np.full(2, N[0]), [banded.iloc[0] / (2 * N[0])]
    for t in range(len(phi)):
        unmarked = unmarked * (1 - p[t]) * phi[t] + recruits[t]
        p.append(banded.iloc[t + 1] / unmarked.sum())
    frames = []
    for k, sex in enumerate(SEXES):
        total = round(N[0] + recruits[:, k].sum())
        truth = {"N_super": total, "phi": phi[:, k], "p": p, "entry": recruits[:, k] / total}
        geese = cmr.simulate("jolly_seber", occasions=years, seed=2 * seed + k, **truth)
        frames.append(geese.to_frame().assign(sex=sex))
    return pd.concat(frames, ignore_index=True)


def with_sexes(data: cmr.Histories) -> cmr.Histories:
    """The same histories, with `sex` spelt as in SEXES and with the covariate `k`."""
    covariates = data.covariates.rename(columns={"Sex": "sex", "SEX": "sex"})
    initials = covariates.get("sex", pd.Series()).astype(str).str[0].str.lower()
    if set(initials) != {"f", "m"}:
        raise cmr.DataError(
            "This analysis compares the sexes. It needs a column 'sex' that is F or M (female or "
            "male) for every animal, with some of each; for a MARK file, give --sexes M F."
        )
    sex = initials.map({"f": "female", "m": "male"})
    return data.assign(sex=sex, k=sex.map(SEXES))


def squared_contrast(fit: cmr.Fit, years: pd.Index) -> pd.DataFrame:
    """Male return less female return squared, which is 0 if males leave when their mates die."""

    def gap(at: At, year: int) -> float:
        return at("phi", sex="male", time=year) - at("phi", sex="female", time=year) ** 2

    table = fit.derive({year: partial(gap, year=year) for year in years})
    above = fit.derive({year: lambda at, year=year: gap(at, year) > 0 for year in years})
    return (
        table[["estimate", "se", "lower", "upper"]]
        .assign(p_positive=above["estimate"])
        .set_axis(years)
    )


def lifespans(fit: cmr.Fit, years: pd.Index) -> pd.DataFrame:
    """Females stay faithful to the colony, so their return rate stands for survival."""
    mean = fit.derive({"phi": lambda at: at("phi", sex="female", time=years).mean()})
    survival = mean.loc["phi", INTERVAL].astype(float)
    # Both rise with survival, so its limits give theirs.
    spans = {
        "life expectancy": classical.life_expectancy,
        "longevity": classical.potential_longevity,
    }
    rows = {name: {"at_0.75": span(0.75), **span(survival)} for name, span in spans.items()}
    return pd.DataFrame(rows).T.rename_axis("quantity")


def nesting_shares(fit: cmr.Fit) -> pd.DataFrame:
    """The paper's visual counts of nesting birds, over the number of adults of both sexes."""

    def share(at: At, year: int) -> float:
        return NUMBERS.at[year, "visual"] / at("N", time=year, sex=list(SEXES)).sum()

    return fit.derive({year: partial(share, year=year) for year in NUMBERS.index})[INTERVAL]


def with_se(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[[name, f"{name}_se"]].set_axis(["estimate", "se"], axis=1).dropna(how="all")


def by_sex(run: Run, name: str, label: str, x: str, groups: dict, summary: pd.DataFrame) -> None:
    """Set the published, closed-form and posterior estimates of `x` side by side."""
    figure, axes = plt.subplots(1, 2, figsize=(11.5, 4.6), sharey=True, layout="constrained")
    published, tables = RATES if x == "phi" else NUMBERS, {}
    for ax, (sex, group) in zip(axes, groups.items(), strict=True):
        printed = with_se(published, sex)
        jolly = classical.jolly_seber(group, adjusted=False)
        closed = with_se(jolly, f"{x}_per_unit" if f"{x}_per_unit" in jolly else x)
        posterior = rows(summary[summary["sex"] == sex], x, "time")[INTERVAL]
        tables[sex] = beside(
            printed, pd.concat([closed, posterior.add_prefix("posterior_")], axis=1)
        )
        series = {"closed form": closed, "posterior": posterior}
        dots(ax, series if run.data else series | {"published (real geese)": printed})
        ax.set(title=f"{sex.capitalize()}s, with 95% intervals", xlabel="Year", ylabel=label)
    # The earliest intervals are far too wide to show whole.
    highest = max(y for ax in axes for line in ax.lines for y in line.get_ydata())
    axes[0].set_ylim(0, 1.15 * highest)
    run.table(name, f"Table {name[-1]}: {label.lower()}", pd.concat(tables, names=["sex"]))
    run.figure(name, figure)


def main(run: Run) -> None:
    data = cmr.read_histories(run.data or simulate(run.seed), **run.layout)
    run = run.simulation() if data.simulated or not run.data else run
    geese = with_sexes(data)
    run.say("Data", f"{geese.n_animals} adults banded. The paper had 4564.")
    groups = {sex: geese.query(f"sex == '{sex}'") for sex in SEXES}

    newly, tests = datasets.snow_geese_1978_newly_marked(), {}
    for sex, group in groups.items():
        printed = with_se(newly, sex).assign(actual=newly[f"{sex}_actual"])
        tests[sex] = beside(printed, classical.leslie_chitty_chitty(group).table[printed.columns])
    run.table("table_2", "Table 2: numbers newly marked", pd.concat(tests, names=["sex"]))

    # Both sexes are caught in the same drives, so they share their detection.
    shared = {"p": "~ time", "entry": "~ time * sex", "by": "sex"}
    models = {name: cmr.jolly_seber(geese, phi=phi, **shared) for name, phi in MODELS.items()}
    # Years with few recruits mix slowly, hence the long chains.
    sampled = ["free", "squared"] if run.quick else MODELS
    fits = {name: run.fit(models[name], draws=3000) for name in sampled}
    fit = fits["free"]
    estimable = fit.summary().query("note != 'confounded'")
    by_sex(run, "table_3", "Return rate", "phi", groups, estimable)
    by_sex(run, "table_4", "Number of adults", "N", groups, estimable)

    times = rows(estimable, "phi", "time").index.unique().rename("year")
    printed = (RATES["male"] - RATES["female_squared"]).to_frame("estimate")
    run.table(
        "squared",
        "Male return rate less the female's squared",
        beside(printed, squared_contrast(fit, times)),
    )
    run.table("aicc", "Models ranked by AICc", cmr.compare({x: cmr.mle(models[x]) for x in models}))

    ours = lifespans(fit, times)
    life = pd.DataFrame({"years": [3.5, 16]}, ours.index)
    run.table("life", "Years of life: at survival 0.75, and at the female mean", beside(life, ours))

    if not run.data:
        printed = NUMBERS[["visual"]].assign(
            share=classical.nesting_share(NUMBERS["visual"], NUMBERS["total"])
        )
        run.table(
            "nesting",
            "Share of adults that nest, by the paper's visual counts",
            beside(printed, nesting_shares(fit)),
        )
    run.checks(fits, "free")


if __name__ == "__main__":
    start(main, __doc__, reads="histories")
