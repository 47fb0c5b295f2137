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

from bayes_cmr.errors import FitWarning, SpecError, warn
from bayes_cmr.hmm.compiled import compile_model
from bayes_cmr.hmm.family import Family
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.maximum import maximise
from bayes_cmr.inference.options import resolve_seed, whole_number
from bayes_cmr.planning import parallel
from bayes_cmr.planning.batch import check_method
from bayes_cmr.planning.checkpoint import Checkpoint, spelled
from bayes_cmr.planning.simulation import draw, family_named
from bayes_cmr.planning.truths import COLUMNS, against, require_rising_classes, require_same_labels
from bayes_cmr.plots.checks import plot_study
from bayes_cmr.results.fitting import fit_part

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    require_rising_classes(truth)
    # Unless the model names a form, such as `growth` in place of `entry`, it has that of the truth.
    forms = {x: own.replaces for x, own in family.parameters.items() if own.replaces}
    named = {*forms, *forms.values()} & set(model)
    form = {name: "~ 1" for name in forms if name in true.parameters and not named}
    compiled = compile_model(
        family, truth.data, {**true.options, **form, **model}, true.time_covariates
    )
    if method == "mle":
        result: Estimates = maximise(compiled)
    else:
        result = fit_part(compiled, **{"cores": 1, **options, "seed": resolve_seed(rng)}).parts[""]
    require_same_labels(result, truth)
    return against(result, truth)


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
    if not points or set(grid) & set(design) or not {"occasions", "periods"} & {*design, *grid}:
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
    estimates = pd.DataFrame(rows, columns=["design", "replicate", *COLUMNS])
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
