"""The Cormack-Jolly-Seber model, with transients and trap dependence."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories, MArray
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.errors import SpecError
from bayes_cmr.hmm.advice import AGE, SEEN_LAST, Checklist, Remedy
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def released_layout(specification: Specification, young: Array | None = None) -> Layout:
    """The layout of histories or an m-array. Rows of `young` have the start numbered 1."""
    data = specification.data
    new = np.ones(len(data.counts), dtype=bool)
    young = ~new if young is None else young
    if isinstance(data, MArray):
        if "marked" in data.covariates:
            new = data.covariates["marked"].to_numpy() == 0
        elif specification.parameters.get("tau", 0) != 0:
            raise SpecError(
                "tau applies to first releases, and this m-array does not tell them from later "
                "ones. Add a column 'marked' (0 or 1), or fit the histories."
            )
        else:
            new = young
    return Layout(specification, start=young & new, new=new)


def adult_steps(specification: Specification, layout: Layout, p: Probability) -> list[Step]:
    """Survival and detection of an adult, which may prove a transient after its first capture."""
    phi, stays, leaves = Probability("phi", "start", per_time=True), [], []
    if "tau" in specification.parameters:
        just_marked = np.arange(layout.inside.shape[1]) == layout.first[:, None] + 1
        tau = Probability(
            "tau", "start", known=np.where(just_marked & layout.new[:, None], np.nan, 0)
        )
        stays, leaves = [~tau], [Step("alive", "dead", [tau])]
    return [
        *sighting("alive", "alive", [phi, *stays], p),
        Step("alive", "dead", [~phi, *stays]),
        *leaves,
        Step("dead", "dead"),
    ]


def _process(specification: Specification, layout: Layout) -> Process:
    p = Probability("p", known=layout.p_known)
    return Process(adult_steps(specification, layout, p), starts=["alive"])


_VARY_TAU = Remedy('let tau vary, as in tau="~ time"', {"tau": None})
_P_MISSED = [
    Remedy('let p_missed vary, as in p_missed="~ time"', {"p_missed": None}),
    SEEN_LAST[0],
    Remedy('add p_missed="~ 1"'),
]
_TAU = 'add tau="~ 1" or, if they die rather than leave, the age term C(age > 0) to phi'
_NO_AGE = (
    "an m-array has no age, so fit the histories with the age term C(age > 0) in phi, or leave out "
    "the first releases of adults (marked == 0) with .query"
)

CJS = Family(
    name="cjs",
    description="a Cormack-Jolly-Seber model of apparent survival",
    parameters={
        "phi": Parameter("Survival"),
        "p": Parameter("Detection"),
        "p_missed": Parameter("Detection after a miss", default=None),
        "tau": Parameter("Share of transients", default=None),
    },
    takes=(Histories, MArray),
    layout=released_layout,
    process=_process,
    checklist=Checklist(
        remedies={
            "few_return": [_VARY_TAU, AGE[0], Remedy(_TAU)],
            "trap_happy": _P_MISSED,
            "trap_shy": _P_MISSED,
        },
        marray_remedies={
            "few_return": [_VARY_TAU, Remedy('add tau="~ 1"')],
            "many_return": [Remedy(_NO_AGE)],
        },
    ),
    example=dict(releases=60, occasions=5, phi=0.75, p=0.55),
)


def cjs(
    data: Histories | MArray,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    p_missed: Given | None = None,
    tau: Given | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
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
    pi : parameter
        If a formula names `mixture`: the share of each hidden class among newly marked animals.
    classes : int
        How many such classes there are.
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
    warn_of_pooled_states(data, "this model")
    return build(
        CJS,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi=phi,
        p=p,
        p_missed=p_missed,
        tau=tau,
    )
