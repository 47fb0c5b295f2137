"""Goodness of fit: the data beside replicates from a posterior, or from a maximum."""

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
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.limits import one_blas_thread
from bayes_cmr.plots.checks import plot_gof
from bayes_cmr.progress import with_progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL = 0.05
#: A discrepancy below this is that of an exact fit.
_EXACT = 0.01
#: By the name that a `Checklist` gives.
TABLES: dict[str, type[Table]] = {"recaptures": Recaptures, "fates": FourFates, "counts": Counts}
TABLES |= {"recoveries": Recoveries, "deaths": Deaths}


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of `Fit.gof` or `MLE.gof`.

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
    c_hat : float or None
        For an MLE, the overdispersion: Pearson's statistic of the overall check's table, over its
        mean in the replicates. NaN if the model fits any such table exactly.
    """

    table: pd.DataFrame
    advice: str
    residuals: pd.DataFrame
    #: By check, (draws, 2): the observed and the replicated discrepancy.
    _draws: dict[str, Array]
    _simulated: bool
    c_hat: float | None = None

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

    def _verdict(self) -> str:
        return self.advice if self.c_hat is None else f"c-hat is {self.c_hat:.2f}. {self.advice}"

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3f}'.format)}\n{self._verdict()}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3f}".format)
        return f"{table}<p>{html.escape(self._verdict())}</p>"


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


@dataclass
class _Tally:
    """By check, (draws, 2): the observed and replicated statistic; and the data's mean cells."""

    draws: dict[str, Array]
    pearson: Array
    cells: Cells


def _tally(
    table: Table,
    checks: list[Check],
    data: Sample,
    betas: Array,
    rng: np.random.Generator,
    refit: bool,
) -> _Tally:
    draws = {label: np.zeros((len(betas), 2)) for label in ["overall", *(x.label for x in checks)]}
    pearson, observed, expected, real = np.zeros(2), np.zeros(()), np.zeros(()), list[Cells]()
    for k, beta in enumerate(with_progress(betas, "Replicates")):
        completed, replicate = table.draw(beta, rng, data)
        is_known = k > 0 and completed is data
        if refit:
            real = real if is_known else table.refitted(beta, completed)
            replicated = table.refitted(beta, replicate)
        else:
            real, replicated = table.cells(beta, [completed, replicate])
        draws["overall"][k] = [sum(x.discrepancy for x in cells) for cells in (real, replicated)]
        pearson += [sum(x.pearson for x in cells) for cells in (real, replicated)]
        observed, expected = observed + real[0].observed, expected + real[0].expected
        for aimed in checks:
            own = draws[aimed.label]
            own[k, 0] = own[0, 0] if is_known else aimed.statistic(completed)
            own[k, 1] = aimed.statistic(replicate)
    if refit:  # an exact fit leaves only the error of the search
        draws["overall"][draws["overall"] < _EXACT] = 0
    return _Tally(draws, pearson / len(betas), Cells(observed / len(betas), expected / len(betas)))


def goodness_of_fit(
    compiled: CompiledModel, betas: Array, rng: np.random.Generator, refit: bool = False
) -> GoodnessOfFit:
    """Compare the data with one replicate for each row of coefficients.

    With `refit`, each is set beside the model at its own maximum, and not at those coefficients.
    """
    checklist, layout = compiled.family.checklist, compiled.layout
    strata = Strata(compiled)
    table, checks = TABLES[checklist.table](strata), [CHECKS[name] for name in checklist.checks]
    data = Sample(strata, layout.context, layout.coded, compiled.records.counts).merged()
    tally = _tally(table, checks, data, betas, rng, refit)

    checks = [x for x in checks if tally.draws[x.label].any()]  # those that the data can support
    two_sided = {"overall": False} | {x.label: x.low is not None for x in checks}
    draws = {label: tally.draws[label] for label in two_sided}
    p_values = {label: _p_value(draws[label], two_sided[label]) for label in draws}
    results = pd.DataFrame(
        [(*draws[label].mean(axis=0), p_values[label]) for label in draws],
        index=pd.Index(list(draws), name="check"),
        columns=["observed", "replicated", "p_value"],
    )
    (observed, replicated), simulated = tally.pearson, compiled.records.simulated
    c_hat = float(observed / replicated) if replicated > 10 * _EXACT else np.nan
    return GoodnessOfFit(
        results.assign(data="simulated") if simulated else results,
        advise(compiled, _faults(checks, draws, p_values), table.largest_gap(data, tally.cells)),
        table.residuals(data, tally.cells),
        draws,
        simulated,
        c_hat if refit else None,
    )


def bootstrapped(compiled: CompiledModel, betas: Array, rng: np.random.Generator) -> GoodnessOfFit:
    """The parametric bootstrap. Each row of `betas` is the maximum."""
    if compiled.differences and not compiled.in_range(betas[:1])[0]:
        raise SpecError(
            f"No data can be simulated from these estimates, in which {compiled.differences[0]} is "
            "negative. Use the gof of fit, or a form of the model that stays in range."
        )
    with one_blas_thread():
        return goodness_of_fit(compiled, betas, rng, refit=True)
