"""Posterior-predictive goodness of fit."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.checks.tallies import tally_for
from bayes_cmr.inference.posterior import Fit
from bayes_cmr.inference.sampling import resolve_seed, whole_number
from bayes_cmr.models.part import Part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVEL = 0.05
_TWO_SIDED = ("trap_dependence",)
#: About how many cells of histories to simulate for the expected counts, in all.
_BUDGET = 1e8


@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """The result of `Fit.gof`.

    Attributes
    ----------
    table : DataFrame
        By check: the mean `observed` and `replicated` discrepancy, and the `p_value`, which is
        small when the model fails. A check that the data cannot support is left out.
    advice : str
        What to try next.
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
        from bayes_cmr.plots.checks import plot_gof

        return plot_gof(self, check, ax)

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3f}'.format)}\n{self.advice}"

    def _repr_html_(self) -> str:
        return (
            f"{self.table.to_html(float_format='{:.3f}'.format)}<p>{html.escape(self.advice)}</p>"
        )


def _expected(table: Array, pooled: Array) -> Array:
    """The shares of `pooled`, applied to the totals of `table`."""
    return (
        pooled
        / np.maximum(pooled.sum(axis=-1, keepdims=True), 1)
        * table.sum(axis=-1, keepdims=True)
    )


def _freeman_tukey(tables: list[Array], pooled: list[Array]) -> float:
    pairs = zip(tables, pooled, strict=True)
    return sum(float(((np.sqrt(x) - np.sqrt(_expected(x, y))) ** 2).sum()) for x, y in pairs)


def _p_value(name: str, draws: Array) -> float:
    observed, replicated = draws.T
    above, below = (1 + (x >= -1e-12).sum() for x in (replicated - observed, observed - replicated))
    tail = 2 * min(above, below) if name in _TWO_SIDED else above
    return min(tail / (1 + len(draws)), 1.0)


def _advice(part: Part, table: pd.DataFrame) -> str:
    failed = table.index[table["p_value"] < LEVEL]
    if failed.empty:
        return "No check finds fault with this model."
    mixed = part.family in ("cjs", "recruitment")
    remedy = 'let tau vary, as in tau="~ time"' if "tau" in part.specs else 'add tau="~ 1"'
    if not mixed:
        remedy = "fit cjs with tau" if part.conditioned else "add I(age == 0) to phi"
    steps = {
        "transience": f"too many newly marked animals never return, as transients would: {remedy}",
        "catchability": f"some {part.unit}s are easier to find: add (1 | {part.unit}) to p",
        "brood_mates": "brood mates tend to share their fate: add (1 | brood) to phi",
        "seen_together": (
            "brood mates are seen or missed together, which makes the intervals too narrow: add "
            "(1 | brood) or a covariate of the day to p, or take intervals from bootstrap"
        ),
    }
    if "trap_dependence" in failed:
        happy = table["observed"]["trap_dependence"] > table["replicated"]["trap_dependence"]
        remedy = 'add p_missed="~ 1"' if mixed else "add seen_last to p"
        remedy = "let p_missed vary" if "p_missed" in part.specs else remedy
        steps["trap_dependence"] = (
            f"there is trap dependence, with animals just caught {'more' if happy else 'less'} "
            f"likely to be caught next time: {remedy}"
        )
    found = [steps[name] for name in failed if name != "overall"]
    if not found:
        varying = "age or time" if part.unit == "brood" else "time"
        varying = "cohort" if part.family == "prebreeding" else varying
        return (
            "The model fits poorly overall, with no single fault: let phi or p depend on "
            f"{varying}, or on a group, where .plot() shows large residuals."
        )
    sentence = "; also, ".join(found)
    return f"{sentence[0].upper()}{sentence[1:]}."


def check(part: Part, betas: Array, rng: np.random.Generator) -> GoodnessOfFit:
    """Compare the data with one replicate for each row of coefficients.

    The expected counts at those coefficients come from further replicates, so they carry the same
    noise into the observed discrepancy as into the replicated one.
    """
    tally, data = tally_for(part), part.layout.coded[part.individuals]
    copies = int(np.clip(_BUDGET / (len(betas) * data.size), 2, 10))
    rows, observed, fixed = (
        np.tile(part.individuals, copies),
        tally.tables(data),
        tally.statistics(data),
    )
    draws = {name: np.full((len(betas), 2), fixed.get(name, 0.0)) for name in ["overall", *fixed]}
    seen = tally.flatten(observed[0])
    expected = np.zeros(seen.shape)
    for k, beta in enumerate(betas):
        replicate, pooled = part.simulate(beta, rng), tally.tables(part.simulate(beta, rng, rows))
        draws["overall"][k] = [
            _freeman_tukey(x, pooled) for x in (observed, tally.tables(replicate))
        ]
        expected += tally.flatten(_expected(observed[0], pooled[0])) / len(betas)
        for name, value in tally.statistics(replicate).items():
            draws[name][k, 1] = value
    draws = {name: x for name, x in draws.items() if name == "overall" or x.any()}
    table = pd.DataFrame(
        [(*x.mean(axis=0), _p_value(name, x)) for name, x in draws.items()],
        index=pd.Index(list(draws), name="check"),
        columns=["observed", "replicated", "p_value"],
    )
    advice, simulated = _advice(part, table), part.records.simulated
    residuals = np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)
    frame = pd.DataFrame(
        np.where(seen + expected > 0, residuals, np.nan),
        *(pd.Index(list(x), name=y) for x, y in zip(tally.labels, tally.axes, strict=True)),
    )
    return GoodnessOfFit(
        table.assign(data="simulated") if simulated else table, advice, frame, draws, simulated
    )


def goodness_of_fit(fit: Fit, prefix: str, draws: int, seed: int | None) -> GoodnessOfFit:
    """`Fit.gof`."""
    betas, n = fit._flat(prefix), whole_number("draws", draws, 20)
    rng = fit._rng(3) if seed is None else np.random.default_rng(resolve_seed(seed))
    return check(fit._parts[prefix], betas[np.arange(n) * len(betas) // n], rng)
