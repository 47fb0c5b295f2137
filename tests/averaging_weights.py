"""Which weights average parameters better? `make calibrate` prints this for docs/calibration.md."""

import warnings

import examples
import pandas as pd

import bayes_cmr as cmr

REPLICATES = 100
SURVIVAL = {"F": 0.8, "M": 0.72}


def trial(seed):
    """One study in which the sexes differ a little, and four models of it, one of them true."""
    data = examples.data(
        "cjs",
        seed,
        occasions=6,
        covariates={"sex": list(SURVIVAL)},
        phi={f"sex == {sex!r}": phi for sex, phi in SURVIVAL.items()},
    )
    formulas = [(phi, p) for phi in ("~ sex", "~ 1") for p in ("~ 1", "~ sex")]
    fits = {x: examples.short_fit(cmr.cjs(data, phi=x[0], p=x[1]), cores=1) for x in formulas}
    ranking = cmr.compare(fits)
    for weights, column in {"akaike": "akaike_weight", "stacking": "weight"}.items():
        phi = cmr.average(fits, parameter="phi", weights=weights)
        truth = phi["sex"].map(SURVIVAL)
        yield {
            "weights": weights,
            "true model below 0.01": ranking[column].to_dict()[formulas[0]] < 0.01,
            "coverage": truth.between(phi["lower"], phi["upper"]).mean(),
            "rmse": ((phi["estimate"] - truth) ** 2).mean(),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.FitWarning)
    trials = pd.DataFrame(row for seed in range(REPLICATES) for row in trial(seed))
    table = trials.groupby("weights").mean()
    print(table.assign(rmse=table["rmse"] ** 0.5).round(4))
