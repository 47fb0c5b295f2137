"""The size of a population that nobody enters or leaves, after Otis et al. (1978)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.engine.simulate import ANY
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, WITHIN_PERIODS, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Population
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, sighting
from bayes_cmr.hmm.strata import BY, CONDITIONAL, layout_with_uncaught, refuse_unknown

if TYPE_CHECKING:
    import pymc as pm


def _is_removal(data: Histories) -> bool:
    """Whether every animal that could have been caught again was removed at its first capture."""
    early = data.first_capture < len(data.occasions) - 1
    return bool((data.lost & (data.last_capture == data.first_capture))[early].all())


def _layout(specification: Specification) -> Layout:
    refuse_unknown("closed", specification)
    layout = layout_with_uncaught("closed", specification, 0, builtins=("time", "trend"))
    if _is_removal(specification.data):
        layout.removal[:] = ANY  # so that simulated animals are removed too
    return layout


def _process(_: Specification, layout: Layout) -> Process:
    p = Probability("p", known=layout.p_known)
    steps = [*sighting("waiting", "present", [], p), *sighting("present", "present", [], p)]
    return Process(steps, starts=["waiting"], unseen_starts=["waiting"])


def _doubt(assembly: Assembly) -> str:
    data, variables = assembly.specification.data, assembly.specification.variables
    if (data.last_capture > data.first_capture).any() or _is_removal(data):
        return ""
    return (
        "No animal was caught again, so N has no bound. If the animals were removed, say so with "
        'negative frequencies or removed=, or fit p=Param("~ 1", fix={"seen_before": 0}).'
    ) * ("seen_before" not in variables)


def _captures(_: Layout) -> str:
    return "the histories of a closed population, given that the animal was caught at all"


def _trials(assembly: Assembly) -> int:
    """The animals caught, times the occasions that were surveyed."""
    layout = assembly.layout
    return int(layout.data.counts @ layout.surveyed.sum(axis=1)[layout.context])


def _planned(plan: Plan) -> Histories:
    return plan.records(Histories, plan.marked(plan.sizes["N"], usual=1))


_REMEDIES = WITHIN_PERIODS | {
    "overall": [
        Remedy(OTHER_SHAPE, {"p": "time"}),
        Remedy(f"let p depend on time, or on a group, {LOOK}"),
    ],
    "not_closed": [Remedy("fit jolly_seber; or robust, if the occasions fall into closed periods")],
}

CLOSED = Family(
    name="closed",
    description="a model of a closed population (Otis et al. 1978)",
    parameters={"p": Parameter("Detection")},
    options={"by": BY, "conditional": CONDITIONAL},
    layout=_layout,
    process=_process,
    doubt=_doubt,
    state_names={"waiting": None},
    likelihood_of=_captures,
    sample_size=_trials,
    population=Population(
        "waiting", ["present"], size=None, entries=None, total="N", unordered=False
    ),
    derived_labels={"N": "Abundance"},
    checklist=Checklist(checks=("closure", "response", "closed_catchability"), remedies=_REMEDIES),
    sizes=("N",),
    planned=_planned,
    example=dict(N=250, occasions=5, p=0.3),
)


def closed(
    data: Histories,
    *,
    p: Given = "~ 1",
    by: str | Sequence[str] | None = None,
    conditional: bool | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The size ``N`` of a population without births, deaths or movement during the study.

    Each animal is caught on each occasion with probability ``p``. Histories are conditional on
    being caught at least once. `fit` draws ``N`` exactly, under a prior 1/N, with no augmentation
    and no upper bound. `mle` maximises the full likelihood, or Huggins's: see `conditional`.

    Parameters
    ----------
    data : Histories
        For removal sampling, with every animal lost on capture.
    p : parameter
        ``"~ time"`` is model Mt, ``"~ seen_before"`` Mb, and ``"~ mixture"`` or
        ``"~ (1 | animal)"`` Mh. They add up, as in ``"~ time + seen_before + mixture"``.
    by, conditional
        As for `jolly_seber`.
    pi, classes, time_covariates, name
        As for `cjs`. Here `pi` is each class's share of the whole population.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> data = cmr.read_histories(["10 30;", "01 20;", "11 10;"])
    >>> table = cmr.mle(cmr.closed(data, p="~ time", conditional=True)).summary()
    >>> round(float(table["estimate"].iloc[-1]))  # Lincoln and Petersen's 40 * 30 / 10
    120
    """
    warn_of_pooled_states(data, "this model")
    own = {"p": p, "by": by, "conditional": conditional, "pi": pi, "classes": classes}
    return build(CLOSED, data, time_covariates, name, **own)
