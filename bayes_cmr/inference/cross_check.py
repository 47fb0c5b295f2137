"""The posterior beside the maximum-likelihood fit and the prior."""

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import SpecError
from bayes_cmr.inference.maximum import maximise
from bayes_cmr.inference.posterior import Posterior, stream
from bayes_cmr.inference.prior import PriorVariables

#: A gap of more posterior standard deviations than this is a disagreement.
APART = 0.5
#: With more overlap than this, the prior matters.
WEAK = 0.35


def _overlap(prior: Array, posterior: Array) -> float:
    """The probability that two samples share, in bins that each hold a twentieth of both."""
    edges = np.quantile(np.append(prior, posterior), np.linspace(0, 1, 21)[1:-1])
    shares = [
        np.bincount(np.searchsorted(edges, x), minlength=20) / len(x) for x in (prior, posterior)
    ]
    return float(np.minimum(*shares).sum())


def _prior_overlap(fit: Posterior) -> Array:
    compiled, table = fit.compiled, fit.estimability.table
    result = np.full(len(table.fixed), np.nan)
    if compiled.specification.external:
        return result
    variables, posterior = PriorVariables(compiled), fit.draws().reshape(-1, len(result))
    betas = variables.coefficients(variables.draw(4000, stream(fit.seed, "prior")))
    betas = compiled.ordered(betas)
    with np.errstate(all="ignore"):
        values = [  # the prior 1/N is improper
            np.full((len(betas), len(x.rows)), np.nan) if x.counted else x.compute(betas)
            for x in compiled.quantities
        ]
        prior = table.with_products(np.concatenate(values, axis=1))
    for row in np.flatnonzero(~table.fixed & np.isfinite(prior).all(axis=0)):
        result[row] = _overlap(prior[:, row], posterior[:, row])
    return result


def cross_check(fit: Posterior) -> pd.DataFrame:
    """The table of `Fit.cross_check` for one part."""
    compiled, own = fit.compiled, fit.summary
    other = pd.DataFrame({"estimate": np.nan, "se": np.nan, "note": ""}, index=own.index)
    reason = ""
    try:
        if compiled.specification.external:
            raise SpecError("mle cannot fit variables of your own model.")
        result = maximise(compiled)
        result.estimability = fit.estimability
        other = result.quick
    except SpecError as error:
        reason = f"No MLE: {error}"
    note = own["note"].where(own["note"] != "", other["note"])
    difference = ((own["estimate"] - other["estimate"]) / own["se"]).where(own["se"] > 0)
    overlap, apart = _prior_overlap(fit), difference.abs() > APART
    inside = (own["lower"] <= other["estimate"]) & (other["estimate"] <= own["upper"])
    by_period = bool(compiled.abundance and compiled.abundance.population.caught)
    cases = {
        "": note == "fixed",
        "The data cannot determine this alone: the MLE is arbitrary, and the posterior owes its "
        "shape to the prior.": note == "confounded",
        reason or " ": np.full(len(own), bool(reason)),
        "The MLE is on a boundary, and a posterior mean always lies inside.": note == "boundary",
        "The chains have not converged, so the posterior may be wrong.": apart
        & (own["r_hat"] > 1.01),
        "The MLE uses this period's catch alone, and the posterior also who was seen at other "
        "times.": apart & (own["parameter"] == "N") & by_period,
        "The posterior overlaps the prior widely, so the prior still matters here.": overlap > WEAK,
        "The posterior is skewed, or follows a related value that is weakly determined; the MLE is "
        "inside its interval.": apart & inside,
        "The MLE is outside the posterior's interval: the prior is informative here, or a related "
        "value is on a boundary.": apart,
    }
    return fit.estimability.table.frame.assign(
        posterior=own["estimate"],
        posterior_se=own["se"],
        mle=other["estimate"],
        mle_se=other["se"],
        difference=difference.where(note != "confounded"),
        prior_overlap=overlap,
        note=note,
        explanation=np.select(list(cases.values()), list(cases), ""),
    )
