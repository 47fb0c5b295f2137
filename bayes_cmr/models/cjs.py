"""The Cormack-Jolly-Seber model, with transients and trap dependence."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data.histories import Histories
from bayes_cmr.data.marray import MArray
from bayes_cmr.errors import DataWarning, SpecError, listing, warn
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.layout import Layout
from bayes_cmr.models.part import Part, require
from bayes_cmr.models.steps import Slot, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def pool_states(data: Any) -> None:
    """Say so when a model of one state is given histories with several."""
    if len(getattr(data, "states", ())) > 1:
        warn(
            f"The histories have the states {listing(data.states)}, and this model counts each "
            "as a plain capture. To tell them apart, use multistate.",
            DataWarning,
        )


def released_layout(
    part: Part, names: Sequence[str], young: Array | None = None, **options: Any
) -> Layout:
    """The layout of histories or an m-array. Rows of `young` start in state 1."""
    data, new = part.data, np.ones(len(part.data.counts), dtype=bool)
    young = ~new if young is None else young
    if isinstance(data, MArray):
        if "marked" in data._covariates:
            new = data._covariates["marked"].to_numpy() == 0
        elif part.specs.get("tau", 0) != 0:
            raise SpecError(
                "tau applies to first releases, and this m-array does not tell them from later "
                "ones. Add a column 'marked' (0 or 1), or fit the histories."
            )
        else:
            new = young
    return Layout(data, names, part.time_covariates, start=young & new, new=new, **options)


def adult_steps(part: Part, phi: Slot, p: Slot) -> list[Step]:
    """Survival and detection of an adult, which may prove a transient after its first capture."""
    stays, leaves = [], []
    if "tau" in part.specs:
        layout = part.layout
        just_marked = np.arange(layout.inside.shape[1]) == layout.first[:, None] + 1
        tau = Slot("tau", "start", known=np.where(just_marked & layout.new[:, None], np.nan, 0))
        stays, leaves = [~tau], [Step("alive", "dead", [tau])]
    return [
        *sighting("alive", "alive", [phi, *stays], p),
        Step("alive", "dead", [~phi, *stays]),
        *leaves,
        Step("dead", "dead"),
    ]


class CJS(Part):
    family = "cjs"

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, Histories, MArray)
        return released_layout(self, names)

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        phi, p = Slot("phi", "start", per_time=True), Slot("p", known=self.layout.p_known)
        return adult_steps(self, phi, p), ["alive"]


def cjs(
    data: Histories | MArray,
    *,
    phi: Parameter = "~ 1",
    p: Parameter = "~ 1",
    p_missed: Parameter | None = None,
    tau: Parameter | None = None,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The Cormack-Jolly-Seber model of apparent survival, conditional on first capture.

    An animal alive at one occasion survives to the next with probability ``phi ** interval``,
    and is then caught with probability ``p``. Each parameter is a formula, a number, a `Param`
    or, with `name`, a PyTensor variable.

    Parameters
    ----------
    data : Histories or MArray
    phi : parameter
        Survival per unit time. Its `time` is the occasion that starts the interval.
    p : parameter
        Detection; with `p_missed`, that of animals caught on the previous occasion.
    p_missed : parameter, optional
        Detection of animals not caught on the previous occasion.
    tau : parameter, optional
        The chance that a newly marked animal is a transient, and never returns.
    time_covariates : DataFrame, optional
        Variables for the formulas, indexed by occasion label.
    name : str, optional
        Inside ``with pm.Model():``, add this model to that one, under the prefix ``name::``.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.cjs(cmr.read_histories(["101"]), phi=0.8, p=0.5)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.8 * 0.5 * 0.8 * 0.5
    0.16
    """
    pool_states(data)
    parameters = {"phi": phi, "p": p, "p_missed": p_missed, "tau": tau}
    return build(CJS, data, parameters, time_covariates, name)
