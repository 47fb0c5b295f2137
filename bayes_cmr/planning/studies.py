"""Simulation studies: simulate and fit, again and again, over a grid of designs."""

import itertools
import os
import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.compiled import CompiledModel, compile_model
from bayes_cmr.hmm.family import Family
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.maximum import maximise
from bayes_cmr.inference.options import resolve_seed, whole_number
from bayes_cmr.planning import parallel
from bayes_cmr.planning.batch import check_method
from bayes_cmr.planning.checkpoint import Checkpoint, spelled
from bayes_cmr.planning.simulation import Truth, draw, family_named
from bayes_cmr.plots.checks import plot_study
from bayes_cmr.results.fitting import fit_part
from bayes_cmr.results.matching import cells_in_use, cells_of, matched

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ["parameter", "cell", "truth", "estimate", "lower", "upper", "note"]


@dataclass(frozen=True, repr=False)
class Study:
    """The result of `study`. All of it is simulated.

    Attributes
    ----------
    table : DataFrame
        A row for each design and estimate: the mean `truth`; `bias`, with its Monte Carlo error
        `bias_se`; `rmse`; the `coverage` and mean `width` of 95% intervals; for coefficients
        (``phi_coef`` and so on) the `power`, the share of intervals that exclude 0; and how many
        `replicates` gave the estimate, and how many `failed`.
    estimates : DataFrame
        Every replicate's estimates.
    failures : DataFrame
        The replicates that raised an error, with its `message`.
    """

    table: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame
    _varied: list[str]

    def plot(
        self,
        parameter: str = "phi",
        measure: str = "width",
        *,
        x: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a column of `table` against one variable of the grid, with a line for the others.

        Parameters
        ----------
        parameter : str
            Its cells are averaged; or name one, as in ``"phi_coef[trend]"``.
        measure : {"width", "bias", "rmse", "coverage", "power"}
        x : str, optional
            By default the first variable of the grid.
        ax : matplotlib.axes.Axes, optional
        """
        return plot_study(self.table, self._varied, parameter, measure, x, ax)

    def __repr__(self) -> str:
        return self.table.to_string(
            index=False, max_rows=60, na_rep="", float_format="{:.3f}".format
        )

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, max_rows=60, na_rep="", float_format="{:.3f}".format)


def _true_values(compiled: CompiledModel, quantity: Quantity, truth: Truth) -> pd.Series:
    """For each row, the mean of the true cells that it stands for; NaN if there are none."""
    name, values = quantity.name, pd.Series(np.nan, index=range(len(quantity.rows)))
    real = truth.compiled.quantity(name)
    if real is not None and compiled.meaning(name) == truth.compiled.meaning(name):
        variables = {*cells_of(quantity), *cells_of(real)}
        tables = [
            cells_in_use(compiled, quantity, variables),
            cells_in_use(truth.compiled, real, variables),
        ]
        ours, theirs = matched(tables)[1]
        values.update(pd.Series(truth.values(name)[theirs]).groupby(ours).mean())
    return values


def _true_coefficients(compiled: CompiledModel, truth: Truth) -> dict[tuple[str, str], float]:
    """By parameter and term, where the fitted model has the true one's terms and link."""
    known: dict[tuple[str, str], float] = {}
    for name in compiled.submodels.keys() & truth.compiled.submodels.keys():
        fitted, real = compiled.submodels[name].design, truth.compiled.submodels[name]
        same = (fitted.labels, fitted.link) == (real.design.labels, real.design.link)
        if same and compiled.meaning(name) == truth.compiled.meaning(name):
            values = truth.beta[real.columns]
            known |= {(name, term): x for term, x in zip(fitted.labels, values, strict=True)}
    return known


def _against(result: Estimates, truth: Truth) -> list[list[Any]]:
    """Each estimate beside its true value."""
    compiled, summary = result.compiled, result.summary
    values = [
        x for quantity in compiled.quantities for x in _true_values(compiled, quantity, truth)
    ]
    labels = [label for quantity in compiled.quantities for label in quantity.labels]
    estimates = summary.iloc[: len(values)].assign(cell=labels, truth=values)
    known = _true_coefficients(compiled, truth)
    coefficients = result.coefficients()
    keys = zip(coefficients["parameter"], coefficients["term"], strict=True)
    rows = estimates[estimates["note"] != "fixed"][_COLUMNS].to_numpy().tolist()
    if len(coefficients):
        coefficients = coefficients.assign(truth=[known.get(key, np.nan) for key in keys])
        coefficients = coefficients.assign(parameter=coefficients["parameter"] + "_coef")
        rows += coefficients.rename(columns={"term": "cell"})[_COLUMNS].to_numpy().tolist()
    return rows


def _require_rising_classes(truth: Truth) -> None:
    """Estimates have their hidden classes in order, so they can be set only beside such truths."""
    users = [x for x in truth.compiled.submodels.values() if "mixture" in x.variables]
    if truth.compiled.specification.classes and users:
        quantity = users[0].quantities[0]
        cells = cells_of(quantity)
        values = pd.Series(quantity.compute(truth.beta)[cells["_row"]])
        if (values.groupby(cells["mixture"].to_numpy()).mean().diff() < 0).any():
            raise SpecError(f"Number the true classes by {quantity.name}, with the lowest first.")


def _replicate(
    family: Family,
    model: Mapping[str, Any],
    method: str,
    options: dict[str, Any],
    task: tuple[Any, ...],
) -> list[list[Any]]:
    design, seed = task
    rng = np.random.default_rng(seed)
    # The truth is reported for the same groups and ages as the estimates.
    reporting = {x: model[x] for x, own in family.options.items() if own.reporting and x in model}
    truth = draw(family, rng, **design | reporting)
    true = truth.compiled.specification
    _require_rising_classes(truth)
    compiled = compile_model(family, truth.data, {**true.options, **model}, true.time_covariates)
    if method == "mle":
        return _against(maximise(compiled), truth)
    fit = fit_part(compiled, **{"cores": 1, **options, "seed": resolve_seed(rng)})
    return _against(fit.parts[""], truth)


def _summarise(estimates: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    error, bounded = estimates["estimate"] - estimates["truth"], estimates["lower"].notna()
    covered = estimates["truth"].between(estimates["lower"] - 1e-9, estimates["upper"] + 1e-9)
    excludes = (estimates["lower"] > 0) | (estimates["upper"] < 0)
    slope = estimates["parameter"].str.endswith("_coef") & (estimates["cell"] != "Intercept")
    frame = estimates.assign(
        error=error,
        square=error**2,
        covered=covered.astype(float).where(error.notna() & bounded),
        width=estimates["upper"] - estimates["lower"],
        excludes=excludes.astype(float).where(slope),
    )
    table = frame.groupby([*keys, "parameter", "cell"], sort=False).agg(
        truth=("truth", "mean"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        rmse=("square", "mean"),
        coverage=("covered", "mean"),
        width=("width", "mean"),
        power=("excludes", "mean"),
        replicates=("estimate", "count"),
    )
    return table.assign(rmse=np.sqrt(table["rmse"])).reset_index()


def study(
    family: Any,
    design: Mapping[str, Any],
    grid: Mapping[str, Sequence[Any]] | None = None,
    *,
    model: Mapping[str, Any] | None = None,
    method: str = "mle",
    replicates: int = 200,
    seed: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Study:
    """Find the bias, coverage, precision and power of planned studies, by simulation.

    Parameters
    ----------
    family : str or factory
    design : dict
        The arguments of `simulate` that all designs share.
    grid : dict, optional
        Further arguments of `simulate`, each with a list of values. Every combination is tried.
    model : dict, optional
        The factory's arguments for the model that is fitted, such as ``{"phi": "~ trend"}``.
    method : {"mle", "fit"}
    replicates : int
        For each design.
    seed : int, optional
        The same seed gives the same numbers, however the work is split or resumed.
    executor : concurrent.futures.Executor, optional
        By default a process for each core. For a Dask cluster, ``client.get_executor()``.
    checkpoint : str or path, optional
        A file that records each finished replicate. The same call then takes up where it
        stopped, also with more replicates or a larger grid.
    progressbar : bool
    **options
        For `fit`, such as `draws`.

    Returns
    -------
    Study
    """
    family, n = family_named(family), whole_number("replicates", replicates, 1)
    grid, model = {key: list(values) for key, values in (grid or {}).items()}, dict(model or {})
    check_method(method, options)
    family.given(
        {**design, **{x: own[0] for x, own in grid.items() if own}, **model}
    ).require_known(model)
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    if not points or set(grid) & set(design) or "occasions" not in {**design, **grid}:
        raise SpecError("Give occasions, and each argument once: in design, or as a list in grid.")
    names = [spelled(point) for point in points]
    with Checkpoint(checkpoint, [family.name, design, model, method, options], seed) as log:
        wanted = [
            (k, r) for k in range(len(points)) for r in range(n) if (names[k], r) not in log.done
        ]
        tasks = [
            ({**design, **points[k]}, (log.seed, zlib.crc32(names[k].encode()), r))
            for k, r in wanted
        ]
        function = partial(_replicate, family, model, method, options)
        for place, outcome in parallel.run(function, tasks, executor, progressbar, "Replicates"):
            doubts = sum(category is FitWarning for _, category in outcome.warnings)
            log.add(
                names[wanted[place][0]], wanted[place][1], [outcome.value, outcome.failure, doubts]
            )
    rows, failures, doubted = [], [], 0
    for k, r in np.ndindex(len(points), n):
        value, failure, doubts = log.done[names[k], r]
        rows += [[k, r, *row] for row in value or ()]
        failures += [[k, r, failure]] * bool(failure)
        doubted += bool(doubts)
    if not rows:
        raise SpecError(f"No replicate gave an estimate. {failures[0][2] if failures else ''}")
    if failures or doubted:
        warn(
            f"Of {n * len(points)} replicates, {len(failures)} failed and are left out (see "
            f".failures), and {doubted} were kept though their fits gave warnings.",
            FitWarning,
        )
    estimates = pd.DataFrame(rows, columns=["design", "replicate", *_COLUMNS])
    failed = pd.DataFrame(failures, columns=["design", "replicate", "message"])
    table = _summarise(estimates, ["design"])
    table["failed"] = table["design"].map(failed["design"].value_counts()).fillna(0).astype(int)
    shown = pd.DataFrame(
        [{k: x if np.isscalar(x) else spelled(x) for k, x in p.items()} for p in points]
    )

    def labelled(frame: pd.DataFrame) -> pd.DataFrame:
        own = shown.iloc[frame["design"].astype(int)].reset_index(drop=True)
        return own.join(frame.drop(columns="design")).assign(data="simulated")

    return Study(labelled(table), labelled(estimates), labelled(failed), list(grid))
