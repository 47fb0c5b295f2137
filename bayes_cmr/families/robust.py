"""Pollock's robust design, with the temporary emigration of Kendall et al. (1997)."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.data.histories import warn_of_pooled_states
from bayes_cmr.data.periods import resolve_timing
from bayes_cmr.design.param import variables_of
from bayes_cmr.errors import DataError, SpecError, listing
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, WITHIN_PERIODS, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Population
from bayes_cmr.hmm.family import Family, Parameter, captures, doubt_recaptures
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.period_sizes import unsurveyed_periods
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting
from bayes_cmr.hmm.strata import BY, layout_with_uncaught

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    """An animal is followed from the first visit of the period in which it was first caught."""
    data = specification.data
    if not data.periods:
        raise DataError(
            "robust needs to know which visits make up each primary period. Read the data with "
            "read_histories(..., periods=[3, 3, 4]) or read_captures(..., period=...)."
        )
    for name in ("phi", "away"):
        if "visit" in variables_of(specification.formulas[name]) and "visit" not in data.covariates:
            raise SpecError(f"{name} lies between periods, so it has no visit. Use time.")
    first = np.repeat(data.first_visits, data.periods)[data.first_capture]
    return layout_with_uncaught("robust", specification, first)


def _process(specification: Specification, layout: Layout) -> Process:
    """An available animal is "new" until it is marked; and then "caught" or "missed" so far in
    each period. A new one that its period misses is never marked, and the likelihood is
    conditional on that not happening.
    """
    data = specification.data
    period = np.repeat(range(len(data.periods)), data.periods)
    is_first_visit = np.isin(range(len(period)), data.first_visits)

    def between_periods(name: str, within: float, **more: object) -> Probability:
        known = np.where(is_first_visit, np.nan, within)
        return Probability(name, "start", name == "phi", known, more)

    phi, new_period = between_periods("phi", 1), Probability(known=is_first_visit)
    leaves, stays_away = (between_periods("away", x, was_away=x) for x in (False, True))
    p, c = (
        Probability("p", known=layout.p_known, variables={"seen_before": x}) for x in (False, True)
    )
    too_late = Probability(known=period > period[layout.first, None])
    steps = [
        Step("new", "caught", [~too_late, p], symbol=1),
        Step("new", "new", [~too_late, ~p]),
        Step("new", "never marked", [too_late]),
        *sighting("caught", "caught", [~new_period], c),
    ]
    for state, when, away in [
        ("caught", [new_period], leaves),
        ("missed", [], leaves),
        ("away", [], stays_away),
    ]:
        steps += [
            Step(state, "caught", [*when, phi, ~away, p], symbol=1),
            Step(state, "missed", [*when, phi, ~away, ~p]),
            Step(state, "away", [*when, phi, away]),
            Step(state, "dead", [*when, ~phi]),
        ]
    steps += [Step("dead", "dead"), Step("never marked", "never marked")]
    return Process(steps, starts=["new"], unseen_starts=["new"])


def _doubt(assembly: Assembly) -> str:
    skipped, labels = unsurveyed_periods(assembly), assembly.layout.occasions.levels
    in_part = np.flatnonzero(skipped.any(axis=0) & ~skipped.all(axis=0))
    if in_part.size and not assembly.specification.options["by"]:
        return (
            f"Period {listing(labels[k] for k in in_part)} was surveyed for only some animals, so "
            "it has no N. For that of the others, name their group with by=."
        )
    return doubt_recaptures(assembly)


def _given_first_period(layout: Layout) -> str:
    periods = np.unique(layout.occasions.times, return_counts=True)[1].tolist()
    return f"histories in periods of {periods} visits, given the period of first capture"


def _planned(plan: Plan) -> Histories:
    visits = plan.sizes["periods"]
    visits = [visits] * len(plan.occasions) if np.ndim(visits) == 0 else list(visits)
    timing = resolve_timing(int(np.sum(visits)), plan.occasions, plan.intervals, visits)
    by_period = plan.marked(plan.sizes["N"], usual=len(visits))
    codes = np.zeros((len(by_period), sum(visits)), dtype=np.int8)
    codes[:, np.cumsum([0, *visits[:-1]])] = by_period
    return plan.records(Histories, codes, **timing)


_REMEDIES = WITHIN_PERIODS | {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "p": "time", "away": "was_away"}),
        Remedy(f'allow for emigration with away="~ was_away", or for time or a group, {LOOK}'),
    ],
    "not_closed": [Remedy("make the periods shorter, or drop their first or last visits")],
}

ROBUST = Family(
    name="robust",
    description="a robust-design model (Kendall et al. 1997) of apparent survival and abundance",
    parameters={
        "phi": Parameter("Survival"),
        "p": Parameter("Detection"),
        "away": Parameter("Chance of being away", default=0),
    },
    options={"by": BY},
    layout=_layout,
    process=_process,
    doubt=_doubt,
    state_names=dict.fromkeys(["new", "caught", "missed"], "available") | {"never marked": None},
    likelihood_of=_given_first_period,
    sample_size=captures,
    population=Population(
        "new", ["new", "caught", "missed"], entries=None, total=None, caught=["caught"]
    ),
    derived_labels={"N": "Animals available"},
    checklist=Checklist(checks=("closure", "response", "closed_catchability"), remedies=_REMEDIES),
    sizes=("N", "periods"),
    planned=_planned,
    example=dict(N=150, periods=2, occasions=5, phi=0.8, p=0.5),
)


def robust(
    data: Histories,
    *,
    phi: Given = "~ 1",
    p: Given = "~ 1",
    away: Given = 0,
    by: str | Sequence[str] | None = None,
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The robust design: a population that is closed within each period, and open between them.

    Between periods an animal survives with probability ``phi ** interval``, and is then away
    with probability ``away``. On each visit an available animal is caught with probability ``p``.
    Each history is conditional on the period of its first capture, as in Huggins's form. ``N``
    is the number available in each period.

    Parameters
    ----------
    data : Histories
        Read with ``periods=`` or ``period=``.
    phi : parameter
        Survival per unit time. Its `time` is the period that starts the interval.
    p : parameter
        Detection on one visit. Its `time` is the period, `visit` the occasion within that, and
        `seen_before` whether the animal was caught earlier in the same period.
    away : parameter
        The chance of being unavailable in the next period: ``"~ 1"`` is random emigration, and
        ``"~ was_away"`` Markovian. Its `time` is that of `phi`.
    by : str or list of str, optional
        As for `jolly_seber`.
    pi, classes, name
        As for `cjs`.
    time_covariates : DataFrame, optional
        Indexed by period; or by the data's `occasions`, for a value at each visit.

    Returns
    -------
    pymc.Model
    """
    warn_of_pooled_states(data, "this model")
    own = {"phi": phi, "p": p, "away": away, "by": by, "pi": pi, "classes": classes}
    return build(ROBUST, data, time_covariates, name, **own)
