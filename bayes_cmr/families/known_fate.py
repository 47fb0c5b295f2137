"""Survival of radio-tagged animals (Pollock et al. 1989), and of nests (Dinsmore et al. 2002)."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array, distinct_rows, last_true
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data.fates import ALIVE, DEAD, ENCOUNTERS, NESTS, Fates
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.design.formula import Formula
from bayes_cmr.design.param import variables_of
from bayes_cmr.design.values import NUMPY, Quantity
from bayes_cmr.errors import DataError
from bayes_cmr.hmm import summary_rows
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import Family, Parameter
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm

#: The curve is drawn at the mean of a covariate that has more values than this.
_LEVELS = 5
#: The curve ends where nobody is at risk for so many intervals, as between two seasons.
_SEASONS_APART = 100


def _unannounced(data: Fates) -> Array:
    """(rows, intervals): deaths in an interval at whose start the animal was not met alive."""
    return (data.codes[:, 1:] == DEAD) & (data.codes[:, :-1] != ALIVE)


def _has_checks(data: Fates) -> bool:
    """Whether the data say when each was found alive or dead, and not when it was at risk.

    A table of encounters does, unless most deaths share their occasion with a live row.
    """
    if data.form != ENCOUNTERS:
        return data.form == NESTS
    return bool(2 * _unannounced(data).sum() >= data.died.sum())


def _has_exact_deaths(data: Fates) -> bool:
    """Whether a table gives only each animal's first and last day, and no checks between."""
    n_rows = (data.codes > 0).sum(axis=1)
    spans = last_true(data.codes > 0) - data.first_capture
    return bool(data.form == ENCOUNTERS and n_rows.max() <= 2 and (spans[data.died] > 2).any())


def _from_checks(data: Fates) -> Array:
    """Alive from the first live check to the last, and then unwatched until any death is found."""
    alive, dead = data.codes == ALIVE, data.codes == DEAD
    if data.form == ENCOUNTERS:  # the death was found on the occasion that starts its interval
        rows, found = np.nonzero(_unannounced(data))
        dead[rows, found + 1], dead[rows, found] = False, True
        if _has_exact_deaths(data):
            alive[rows, found - 1] = True
    occasion = np.arange(alive.shape[1])
    known = (occasion >= data.first_capture[:, None]) & (occasion <= last_true(alive)[:, None])
    return np.select([dead, known], [DEAD, ALIVE], NOT_SURVEYED)


def _from_risks(data: Fates) -> Array:
    """How each interval ended, if the animal was at risk in it."""
    at_risk, died, unannounced = (
        data.codes[:, :-1] == ALIVE,
        data.codes[:, 1:] == DEAD,
        _unannounced(data),
    )
    if data.form == ENCOUNTERS:  # it was alive at the end of the interval before
        at_risk[:, 1:] |= unannounced[:, 1:] & at_risk[:, :-1]
    for row, t in np.argwhere(died & ~at_risk):
        raise DataError(
            f"The animal in {data.row_name(row)} died after {data.occasions[t]}, when it was not "
            "being followed. If it was, write that pair as 11. If deaths are found only by chance, "
            "fit recovery or live_dead; and if the interval of death is unknown, use read_nests."
        )
    codes = np.full(data.codes.shape, NOT_SURVEYED)
    codes[:, 1:] = np.select([died, at_risk], [DEAD, ALIVE], NOT_SURVEYED)
    codes[np.arange(len(codes)), data.first_capture] = ALIVE
    return codes


def _layout(specification: Specification) -> Layout:
    data = specification.data
    codes = _from_checks(data) if _has_checks(data) else _from_risks(data)
    records = replace(data, codes=codes, lost=np.zeros(len(codes), dtype=bool))
    return Layout(specification, records=records, events=Events.fates(), end=last_true(codes > 0))


def _process(specification: Specification, layout: Layout) -> Process:
    """An interval in which an animal was not at risk is censored: it counts for nothing."""
    censored = ~layout.surveyed & (not _has_checks(specification.data))
    phi = Probability("phi", "start", per_time=True, known=np.where(censored, 1, np.nan))
    checked = Probability(known=layout.surveyed)
    steps = [*sighting("alive", "alive", [phi], checked, ALIVE), Step("found", "found")]
    for state, factors in {"alive": [~phi], "dead": []}.items():
        steps += [
            Step(state, "found", [*factors, checked], DEAD),
            Step(state, "dead", [*factors, ~checked]),
        ]
    return Process(steps, starts=["alive"])


def _calendar(assembly: Assembly) -> tuple[int, Array]:
    """A context that enters early and is followed long, and the occasions of its curve."""
    phi, layout = assembly.submodels["phi"], assembly.layout
    if "age" in phi.outer and not phi.dated:
        context = int(layout.ages[np.arange(len(layout.end)), layout.end].argmax())
        return context, np.arange(layout.first[context], layout.end[context])
    watched = np.any(phi.touched, axis=0)
    context = int(np.lexsort((-layout.end, layout.first, ~watched.any(axis=1)))[0])
    if {"age", "cohort"} & set(phi.outer):
        watched = watched[layout.first == layout.first[context]]
    known = watched.any(axis=0)[layout.first[context] + 1 :]
    # Survival by time says nothing of an interval in which nobody was at risk.
    by_time = "time" in variables_of(assembly.specification.formulas["phi"])
    n = np.append(known, False).argmin() if by_time else np.flatnonzero(known)[-1] + 1
    unwatched = np.diff(np.flatnonzero(known), append=len(known)) > _SEASONS_APART
    if unwatched.any():
        n = min(n, np.flatnonzero(known)[unwatched.argmax()] + 1)
    return context, layout.first[context] + np.arange(n)


def _kinds(assembly: Assembly, context: int) -> pd.DataFrame:
    """The covariates of each curve, which starts when `context` does."""
    phi, layout = assembly.submodels["phi"], assembly.layout
    kinds = phi.kinds(np.arange(len(layout.first)))[0].drop(columns="cohort", errors="ignore")
    for name in (x for x in kinds if kinds[x].dtype.kind in "iuf" and kinds[x].nunique() > _LEVELS):
        kinds[name] = summary_rows.mean_of(name, layout)
    # In I(AgeDay1 + trend), the mean of all nests would give a negative age at the start.
    predictors = Formula(getattr(phi.design.spec, "formula", "~ 1")).predictors
    with_trend = {x for own in predictors if "trend" in own.tree.columns for x in own.tree.columns}
    first = layout.first == layout.first[context]
    for name in (x for x in kinds if x in with_trend and kinds[x].dtype.kind in "iuf"):
        if layout.covariates[name].nunique() > _LEVELS:
            kinds[name] = float(f"{layout.covariates[name][first].mean():.6g}")
    return kinds.iloc[distinct_rows(kinds)[1]]


def _cumulative(assembly: Assembly) -> list[Quantity]:
    """Survival from the start to the end of each interval, for each kind that `phi` tells apart."""
    phi, layout = assembly.submodels["phi"], assembly.layout
    context, starts = _calendar(assembly)
    kinds = _kinds(assembly, context)
    if not len(kinds) or not len(starts):
        return []
    runs = np.arange(len(kinds) * len(starts)).reshape(len(kinds), -1)
    kind, step = np.divmod(runs.ravel(), len(starts))
    values = phi.along(np.full(runs.size, context), starts[step], kinds.iloc[kind])
    lengths = np.array(layout.data.intervals)[starts]

    def cumulative(beta: Any, xp: Any = NUMPY) -> Any:
        return (values(beta, xp)[..., runs] ** lengths).cumprod(axis=-1)[..., kind, step]

    axis = "age" if "age" in phi.outer and not phi.dated else "time"
    start, end = (
        layout.frame([axis], np.full(runs.size, context), starts[step] + k)[axis].tolist()
        for k in (0, 1)
    )
    rows = (
        kinds.iloc[kind]
        .reset_index(drop=True)
        .astype(object)
        .assign(**{axis: pd.Series(start, dtype=object)})
    )
    fixed = np.logical_and.accumulate(values.constant[runs], axis=1).ravel()
    arbitrary = np.logical_or.accumulate(values.undetermined[runs], axis=1).ravel()
    return [Quantity("cumulative", rows, cumulative, fixed, arbitrary=arbitrary, ends=end)]


def _doubt(assembly: Assembly) -> str:
    data = assembly.specification.data
    followed = (data.codes[~data.died] > 0).sum(axis=1) > 1
    if data.form == ENCOUNTERS and _has_checks(data) and followed.size and not followed.any():
        return (
            "No survivor has a row after its marking, so only the dead count. Add the last day on "
            "which each was known alive; or if deaths are found by chance, fit recovery."
        )
    if _has_checks(data) and _has_exact_deaths(data):
        return (
            "No animal has a check between its first and last row, so each death is taken to have "
            "happened in the interval that ends at its row. If not, use read_nests."
        )
    if data.form != ENCOUNTERS or _unannounced(data).sum() in (0, data.died.sum()):
        return ""
    reading = (
        "a check, and a death as having happened since the last live one"
        if _has_checks(data)
        else "an interval at risk, and a death as having happened within its own"
    )
    return (
        f"Some deaths share their occasion with a live row, and others do not. Each row is read as "
        f"{reading}. For the other reading, give every death such a live row, or none."
    )


def _given_entry(_: Layout) -> str:
    return "known fates, given when each was followed"


def _at_risk(assembly: Assembly) -> int:
    """The intervals that were survived, and the deaths."""
    data = assembly.layout.data
    return int(data.counts @ ((data.codes > 0).sum(axis=1) - 1))


def _planned(plan: Plan) -> Fates:
    """Each animal is to be followed to the end."""
    return plan.records(Fates, plan.marked(plan.sizes["releases"]).cumsum(axis=1))


_BY_AGE = [
    Remedy("let age act on a curve, as in bs(age, 3)", {"phi": "age"}),
    Remedy("add age to phi"),
]
_BY_TIME = [Remedy(OTHER_SHAPE, {"phi": "time"}), Remedy("add trend, or time, to phi")]
_REMEDIES = {
    "overall": [Remedy(f"let phi depend on time, on age or on a group, {LOOK}")],
    "old_die_more": _BY_AGE,
    "old_die_less": [
        _BY_AGE[0],
        Remedy("add age or C(age > 0) to phi; or if some are frail, a covariate or mixture"),
    ],
    "later_die_more": _BY_TIME,
    "later_die_less": _BY_TIME,
}

KNOWN_FATE = Family(
    name="known_fate",
    description="a known-fate model of true survival",
    parameters={"phi": Parameter("Survival")},
    takes=(Fates,),
    layout=_layout,
    process=_process,
    doubt=_doubt,
    state_names={"found": "dead", "dead": "dead"},
    likelihood_of=_given_entry,
    sample_size=_at_risk,
    derive=_cumulative,
    derived_labels={"cumulative": "Survival from the start"},
    checklist=Checklist("deaths", ("deaths_by_age", "deaths_by_time"), _REMEDIES),
    planned=_planned,
    example=dict(releases=30, occasions=5, phi=0.85),
)


def known_fate(
    data: Fates,
    *,
    phi: Given = "~ 1",
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """True survival, where every death is found: radio-tagged animals, and nests.

    Each interval at risk is survived with probability ``phi ** interval``. Animals may enter late,
    and leave or come back. A nest that failed between two visits did so on any of those days.

    Also derives ``cumulative``: survival from the start to the end of the interval that begins at
    each `time`. ``.plot("cumulative")`` draws it as a curve.

    Parameters
    ----------
    data : Fates
        From `read_fates` or `read_nests`.
    phi : parameter
        Survival per unit time; for nests, per day. `age` is the time since marking or finding.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.known_fate(cmr.read_nests(["1 2 4 1 1;"]), phi=0.9)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.9 * (1 - 0.9 * 0.9)
    0.171
    """
    return build(KNOWN_FATE, data, time_covariates, name, phi=phi, pi=pi, classes=classes)
