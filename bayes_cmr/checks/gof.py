"""Posterior-predictive goodness of fit."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, ratio
from bayes_cmr.checks.advice import advise
from bayes_cmr.checks.aimed import CHECKS, Check
from bayes_cmr.checks.deaths import Deaths
from bayes_cmr.checks.samples import Sample, Strata
from bayes_cmr.checks.tables import Cells, Counts, FourFates, Recaptures, Recoveries, Table
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.plots.checks import plot_gof
from bayes_cmr.progress import with_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL = 0.05
#: By the name that a `Checklist` gives.
TABLES: dict[str, type[Table]] = {"recaptures": Recaptures, "fates": FourFates, "counts": Counts}
TABLES |= {"recoveries": Recoveries, "deaths": Deaths}


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of `Fit.gof`.

    Attributes
    ----------
    table : DataFrame
        By check: the mean `observed` and `replicated` discrepancy, and the `p_value`, which is
        small when the model fails. A check that the data cannot support is left out.
    advice : str
        What to try next, with the likeliest fault first.
    residuals : DataFrame
        Freeman-Tukey residuals, roughly standard normal: by release and next capture, by cohort
        and fate, or by age and count. NaN where nothing is expected.
    """

    table: pd.DataFrame
    advice: str
    residuals: pd.DataFrame
    #: By check, (draws, 2): the observed and the replicated discrepancy.
    _draws: dict[str, Array]
    _simulated: bool

    def plot(self, check: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw observed against replicated discrepancies, and the map of residuals.

        Parameters
        ----------
        check : str, optional
            Draw only this check, or ``"residuals"``.
        ax : matplotlib.axes.Axes, optional
            Where to draw one panel; by default the overall check.
        """
        return plot_gof(
            self._draws, self.table["p_value"], self.residuals, self._simulated, check, ax
        )

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3f}'.format)}\n{self.advice}"

    def _repr_html_(self) -> str:
        return (
            f"{self.table.to_html(float_format='{:.3f}'.format)}<p>{html.escape(self.advice)}</p>"
        )


def _p_value(draws: Array, two_sided: bool) -> float:
    """From (draws, 2), observed and replicated. The data count as one of the replicates."""
    excess = draws[:, 1] - draws[:, 0]
    above, below = 1 + (excess >= -1e-12).sum(), 1 + (excess <= 1e-12).sum()
    tail = 2 * min(above, below) if two_sided else above
    return min(tail / (1 + len(draws)), 1.0)


def _faults(checks: list[Check], draws: dict[str, Array], p_values: dict[str, float]) -> list[str]:
    """The faults that the failed checks show, with the likeliest first.

    A fault mostly trips its own check the hardest. So they are ranked by the square of their z
    among the replicates, which is about the chi-square that mending each would save.
    The overall misfit is a fault of its own only as far as the others leave it unexplained.
    """
    scores, explained = {}, 0.0
    for aimed in checks:
        if p_values[aimed.label] < LEVEL:
            observed, replicated = draws[aimed.label].T
            gap = observed.mean() - replicated.mean()
            fault = aimed.low if aimed.low and gap < 0 else aimed.high
            z = float(ratio(gap, replicated.std()))
            scores[fault] = (aimed.weight * z) ** 2
            explained += z**2
    if p_values["overall"] < LEVEL:
        excess = 4 * (draws["overall"][:, 0] - draws["overall"][:, 1])
        unexplained = float(np.quantile(excess, LEVEL)) - explained
        if unexplained > 0 or not scores:
            scores["overall"] = unexplained
    return sorted(scores, key=scores.__getitem__, reverse=True)


def goodness_of_fit(
    compiled: CompiledModel, betas: Array, rng: np.random.Generator
) -> GoodnessOfFit:
    """Compare the data with one replicate for each row of coefficients."""
    checklist, layout = compiled.family.checklist, compiled.layout
    strata = Strata(compiled)
    table, checks = TABLES[checklist.table](strata), [CHECKS[name] for name in checklist.checks]
    data = Sample(strata, layout.context, layout.coded, compiled.records.counts).merged()

    draws = {label: np.zeros((len(betas), 2)) for label in ["overall", *(x.label for x in checks)]}
    observed = expected = np.zeros(())
    for k, beta in enumerate(with_progress(betas, "Replicates")):
        completed, replicate = table.draw(beta, rng, data)
        real, replicated = table.cells(beta, [completed, replicate])
        draws["overall"][k] = [sum(x.discrepancy for x in cells) for cells in (real, replicated)]
        observed, expected = observed + real[0].observed, expected + real[0].expected
        for aimed in checks:
            own, is_known = draws[aimed.label], k and completed is data
            own[k] = (
                own[0, 0] if is_known else aimed.statistic(completed),
                aimed.statistic(replicate),
            )

    checks = [x for x in checks if draws[x.label].any()]  # those that the data can support
    two_sided = {"overall": False} | {x.label: x.low is not None for x in checks}
    draws = {label: draws[label] for label in two_sided}
    p_values = {label: _p_value(draws[label], two_sided[label]) for label in draws}
    results = pd.DataFrame(
        [(*draws[label].mean(axis=0), p_values[label]) for label in draws],
        index=pd.Index(list(draws), name="check"),
        columns=["observed", "replicated", "p_value"],
    )
    cells, simulated = (
        Cells(observed / len(betas), expected / len(betas)),
        compiled.records.simulated,
    )
    return GoodnessOfFit(
        results.assign(data="simulated") if simulated else results,
        advise(compiled, _faults(checks, draws, p_values), table.largest_gap(data, cells)),
        table.residuals(data, cells),
        draws,
        simulated,
    )
