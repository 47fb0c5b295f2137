"""What a posterior and a maximum-likelihood fit have in common."""

import html
import os
import pickle
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_cmr.backend.factory import rebuild
from bayes_cmr.backend.models import is_as_made, sole_part
from bayes_cmr.checks.gof import GoodnessOfFit
from bayes_cmr.design.param import External, Param
from bayes_cmr.errors import SpecError, kept_warnings
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.options import interval_level
from bayes_cmr.inference.reported import RESERVED
from bayes_cmr.results.derived import derive
from bayes_cmr.results.matching import require_same_data
from bayes_cmr.results.parts import chosen, find, is_simulated, joined, labelled
from bayes_cmr.results.plotting import plot_parameter
from bayes_cmr.results.states import plot_states, states
from bayes_cmr.results.storage import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: In place of a model that is just its one part, and is built when first asked for.
DEFERRED: Any = Ellipsis


class Result[Kind: Estimates]:
    """The base of `Fit` and `MLE`. Its `parts` are by the prefix of their variables' names."""

    _title: str

    def __init__(self, model: Any, parts: Mapping[str, Kind]) -> None:
        self._model, self.parts = model, dict(parts)

    def __getstate__(self) -> bytes:
        """What `pickle` keeps: no PyMC model that can be built again."""
        import cloudpickle  # PyMC's models hold functions that the standard pickle cannot name

        as_made = self._model not in (None, DEFERRED) and is_as_made(self._model)
        return cloudpickle.dumps(vars(self) | ({"_model": DEFERRED} if as_made else {}))

    def __setstate__(self, state: bytes) -> None:
        with kept_warnings():  # they were given when the model was made
            vars(self).update(pickle.loads(state))

    @property
    def model(self) -> Any:
        """The PyMC model. After `load`, None for a model that had variables of your own."""
        if self._model is DEFERRED:
            ((prefix, own),) = self.parts.items()
            self._model = rebuild(prefix, own.compiled)
        return self._model

    def _is_whole(self) -> bool:
        """Whether the one part says all that the model does."""
        return self._model is DEFERRED or bool(self._model is not None and sole_part(self._model))

    def _headline(self) -> str:
        raise NotImplementedError

    def _fitting(self) -> tuple[str, list[str]]:
        """For a report: how the fit was made, and the reasons to doubt that it converged."""
        raise NotImplementedError

    def _check_part(self, prefix: str) -> GoodnessOfFit:
        raise NotImplementedError

    def _groups(self) -> dict[str, Any]:
        """The datasets that a file holds, beside the description of the parts."""
        raise NotImplementedError

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each distinct value of each parameter, and of what derives from them.

        Parameters
        ----------
        level : float
            The share that each interval holds.

        Returns
        -------
        DataFrame
            `parameter`; the variables that it depends on; `estimate` (posterior mean or MLE),
            `se`, and the interval `lower` to `upper`; and `note`: ``fixed``, ``boundary``,
            ``near boundary``, ``confounded``, ``known alive``, ``out of range`` or empty. A `Fit`
            adds `r_hat` and `ess` (bulk). Where a row stands for several cells, `covers` lists
            them. An individual covariate that would give more than 1,000 rows is shown at its
            mean: use `predict` for other values.
        """
        level = interval_level(level)
        return joined(self.parts, {x: own.summary_at(level) for x, own in self.parts.items()})

    def coef(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, on the link scale and in the covariates' own units.

        A column of a design that repeats the others has no estimate, and the note ``aliased``.

        Parameters
        ----------
        level : float
            The share that each interval holds.
        """
        level = interval_level(level)
        return joined(self.parts, {x: own.coefficients(level) for x, own in self.parts.items()})

    def predict(self, parameter: str, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A parameter's probabilities at given values of its variables.

        Parameters
        ----------
        parameter : str
        newdata : DataFrame or dict
            A column for each variable of the formula. Time covariates and `trend` are looked up
            from `time` where they are left out. A new level of a random effect, such as an
            unseen year, is drawn from the effect's distribution. Without a `time`, ``(1 | time)``
            is averaged over, which gives the mean of all years.
        level : float
            The share that each interval holds.

        Returns
        -------
        DataFrame
            `newdata`, with `estimate`, `se`, `lower`, `upper` and `note`. A cell that the data
            do not reach under this formula has no estimate, and the note ``no data``.
        """
        known = {prefix: own.compiled.submodels for prefix, own in self.parts.items()}
        prefix, name = find(self.parts, parameter, known)
        return labelled(
            self.parts, self.parts[prefix].predict(name, newdata, interval_level(level))
        )

    def derive(
        self, functions: Mapping[str, Callable[..., Any]], level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate functions of the parameters: over the draws, or by the delta method.

        Parameters
        ----------
        functions : dict
            From a name to a function that takes `at` and returns one number. ``at("phi", sex="F")``
            is the value of any `parameter` of the summary at those variables. A list, as in
            ``at("phi", time=[1990, 1991])``, gives an array. For a `Fit` the function may return
            true or false, whose `estimate` is the probability that it is true.
        level : float
            The share that each interval holds.

        Returns
        -------
        DataFrame
            Indexed by name, which is also its `parameter`: `estimate`, `se`, `lower`, `upper` and
            `note`.

        Examples
        --------
        >>> import bayes_cmr as cmr
        >>> result = cmr.mle(cmr.prebreeding(cmr.datasets.roseate_terns_1990()))
        >>> table = result.derive({"annual": lambda at: at("phi") ** (1 / 3)})
        >>> table[["estimate", "se"]].round(3)
                estimate     se
        annual     0.539  0.021
        """
        return labelled(self.parts, derive(self.parts, functions, interval_level(level)))

    def plot(
        self, parameter: str = "phi", *, x: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a parameter's estimates and 95% intervals.

        Parameters
        ----------
        parameter : str
            Any `parameter` of the summary.
        x : str, optional
            The variable for the horizontal axis. By default time, or else a covariate.
        ax : matplotlib.axes.Axes, optional
        """
        known = {prefix: own.summary["parameter"].unique() for prefix, own in self.parts.items()}
        prefix, name = find(self.parts, parameter, known)
        title = f"{self._title}, with 95% intervals", " (simulated data)" * is_simulated(self.parts)
        return plot_parameter(self.parts[prefix], name, x, ax, title)

    def states(self, *, part: str | None = None) -> Any:
        """The probability of each hidden state of each animal, given its whole history.

        A `Fit` averages over its draws. Each animal that shares a row of the data has its own
        place, in the order of the rows.

        Parameters
        ----------
        part : str, optional
            In a model of several parts, the name of the one to decode.

        Returns
        -------
        xarray.DataArray
            Over `animal`, `occasion` and `state`. It is NaN before an animal enters the model,
            after its removal, and where the state rests on a value that the model does not have.
            With hidden classes, each state is split by class: sum with ``.groupby("mixture")``.
        """
        return states(self.parts[chosen(self.parts, part, "states")])

    def plot_states(
        self, animal: Any, *, part: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw one animal's `states`, with a line through the likeliest on each occasion.

        Parameters
        ----------
        animal : str or int
            Its mark, or its number from 0.
        part : str, optional
        ax : matplotlib.axes.Axes, optional
        """
        return plot_states(self.parts[chosen(self.parts, part, "plot_states")], animal, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        """Write one HTML page that needs no Python and no network.

        It has the data as they were understood, the model and its priors in words, convergence,
        what is not estimable, sensitivity to the prior, the checks, the estimates and figures.

        Parameters
        ----------
        path : str or path
        title : str, optional
        tables : dict, optional
            Tables of your own to end with, by heading: those of `derive` and `compare`, say.
        """
        from bayes_cmr.results.report import write_report  # Matplotlib is slow to import

        about = self._fitting(), self._is_whole(), self._check_part
        write_report(path, title, tables or {}, self.parts, *about)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its data and its specification to one NetCDF file, for `load`."""
        parts = {prefix: own.compiled for prefix, own in self.parts.items()}
        write_file(path, type(self).__name__, parts, self._is_whole(), self._groups())

    def require_comparable(self, other: "Result") -> None:
        """Refuse a result whose likelihood is of something else."""
        if not isinstance(other, Result) or len(self.parts) != len(other.parts):
            raise SpecError("Only results of fit or mle with the same parts can be compared.")
        for a, b in zip(self.parts.values(), other.parts.values(), strict=True):
            require_same_data(a.compiled, b.compiled)

    def _heading(self) -> list[str]:
        lines = []
        for prefix, own in self.parts.items():
            compiled, terms = own.compiled, []
            for name in compiled.submodels:
                spec = compiled.specification.parameters[name]
                text = spec.formula if isinstance(spec, Param) else f"= {spec}"
                terms.append(f"{name} {'from your model' if isinstance(spec, External) else text}")
            data = "simulated data" if compiled.records.simulated else None
            title = " of ".join(
                filter(None, [f"{self._title}: {prefix}{compiled.family.name}", data])
            )
            lines.append(f"{title} ({', '.join(terms)})")
        return [*lines, self._headline(), *(x for own in self.parts.values() for x in own.cautions)]

    def _display(self) -> pd.DataFrame:
        frame = self.summary().drop(columns="data", errors="ignore")
        own = [name for name in frame if name not in RESERVED]
        frame[own] = frame[own].astype(object).map(lambda x: "" if pd.isna(x) else x)
        frame[own] = frame[own].map(lambda x: f"{x:g}" if isinstance(x, float) else x)
        return (
            frame.assign(ess=frame["ess"].round().astype("Int64").astype(object).fillna(""))
            if "ess" in frame
            else frame
        )

    def __repr__(self) -> str:
        table = self._display().to_string(
            index=False, max_rows=80, na_rep="", float_format="{:.3f}".format
        )
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._heading()))
        table = self._display().to_html(
            index=False, max_rows=80, na_rep="", float_format="{:.3f}".format
        )
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>{table}</div>'
