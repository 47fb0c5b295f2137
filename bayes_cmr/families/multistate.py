"""The Arnason-Schwarz model of survival and movement among sites or states."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.data import Histories
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.hmm.advice import LOOK, OTHER_SHAPE, USUAL_CHECKS, Checklist, Remedy
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import Family, Option, Parameter, names_in
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Multinomial, Probability, Process, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


def _layout(specification: Specification) -> Layout:
    data = specification.data
    start = data.codes[np.arange(len(data.codes)), data.first_capture] - 1
    return Layout(specification, start=start, events=Events.states(data))


def _states(specification: Specification) -> list[str]:
    seen, hidden = specification.data.states, specification.options["unobserved"]
    states = [*seen, *hidden]
    if len(set(states)) < len(states):
        raise SpecError(
            f"The unobserved states {listing(hidden)} need names of their own: the data have "
            f"{listing(seen)}."
        )
    limits.check(len(states), limits.STATES, "states", "Merge some.", SpecError)
    return states


def _moves(states: list[str], cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each move from each of the cells. Staying is the reference."""
    n = len(states)
    cells = cells.iloc[np.repeat(np.arange(len(cells)), n)].reset_index(drop=True)
    origin = pd.Index(states).get_indexer(cells["state"].astype(str))
    if (origin < 0).any():
        raise SpecError(f"state must be one of {listing(states, 35)}.")
    to = np.arange(len(cells)) % n
    moves = [f"{a}->{b}" for a in states for b in states]
    return cells.assign(
        to=pd.Categorical.from_codes(to, states),
        move=pd.Categorical.from_codes(origin * n + to, moves),
        _reference=origin == to,
        _offset=0.0,
    )


def _process(specification: Specification, layout: Layout) -> Process:
    """An animal survives in its state, moves, and may be caught in the new state."""
    states, n_seen = _states(specification), len(specification.data.states)
    p = [
        Probability("p", known=layout.p_known if k < n_seen else 0.0, variables={"state": state})
        for k, state in enumerate(states)
    ]
    steps = [Step(None, None)]  # None is dead: any text could be the name of a user's state
    for origin in states:
        phi = Probability("phi", "start", per_time=True, variables={"state": origin})
        for k, target in enumerate(states):
            psi = Probability("psi", "start", variables={"state": origin}, member=k)
            steps += sighting(origin, target, [phi, psi], p[k], symbol=k + 1)
        steps.append(Step(origin, None, [~phi]))
    names: dict[str, Any] = dict(adds=["to", "move"], needs=["state"], labels=["move"], rest="stay")
    return Process(
        steps, states, {"psi": Multinomial(len(states), partial(_moves, states), **names)}
    )


def _planned(plan: Plan) -> Histories:
    codes, state, states = plan.marked_in_groups('{"A": 30, "B": 20}')
    return plan.records(Histories, codes * (1 + state[:, None]), states=tuple(map(str, states)))


_REMEDIES = {
    "overall": [
        Remedy(OTHER_SHAPE, {"phi": "time", "p": "time", "psi": "time"}),
        Remedy(f"let phi, p or psi depend on time, on the state or on a group, {LOOK}"),
    ],
    "memory": [
        Remedy(
            "if animals differ in their habits, add a covariate such as the home site, or "
            "(1 | animal), to psi. Memory itself is beyond this model, whose psi is then an "
            "average over animals with different pasts"
        )
    ],
}

MULTISTATE = Family(
    name="multistate",
    description="an Arnason-Schwarz model of apparent survival and movement among states",
    parameters={
        "phi": Parameter("Survival", "~ state", axis="state"),
        "p": Parameter("Detection", "~ state", axis="state"),
        "psi": Parameter("Movement", "~ move", axis="move"),
    },
    options={"unobserved": Option((), names_in, is_list=True)},
    layout=_layout,
    process=_process,
    state_names={None: "dead"},
    checklist=Checklist(checks=(*USUAL_CHECKS, "memory"), remedies=_REMEDIES),
    planned=_planned,
    example=dict(releases={"A": 30, "B": 30}, occasions=5, phi=0.8, p=0.6, psi=0.2),
)


def multistate(
    data: Histories,
    *,
    phi: Given = "~ state",
    p: Given = "~ state",
    psi: Given = "~ move",
    unobserved: Sequence[str] = (),
    pi: Given = "~ 1",
    classes: int = 2,
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The Arnason-Schwarz model: survival, movement among states, and detection.

    An animal survives in the state where it starts an interval, then moves or stays, and is
    caught with the ``p`` of the state where it ends. The likelihood is conditional on the first
    capture and its state. Also reports ``stay``, what the moves from a state leave over.

    Parameters
    ----------
    data : Histories
        With a letter or digit for each state. In formulas, states are text: ``state == '1'``.
    phi, p : parameter
        Survival per unit time, and detection. Both may depend on `state`.
    psi : parameter
        The chance of each move in an interval, as a multinomial logit against staying. It may
        depend on `state` (the origin), `to`, and `move`, spelled ``'A->B'``. To rule a move out,
        fix it: ``Param("~ move", fix={"move == 'A->B'": 0})``.
    unobserved : list of str
        Names for further states, in which detection is 0.
    pi, classes, time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.multistate(cmr.read_histories(["AB"]), phi=0.8, p=0.5, psi=0.25)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.8 * 0.25 * 0.5
    0.1
    """
    return build(
        MULTISTATE,
        data,
        time_covariates,
        name,
        pi=pi,
        classes=classes,
        phi=phi,
        p=p,
        psi=psi,
        unobserved=unobserved,
    )
