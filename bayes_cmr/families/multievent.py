"""Any hidden-state model, written as tables: the multievent models of Pradel (2005)."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import distinct
from bayes_cmr.backend.factory import Given, build
from bayes_cmr.backend.models import parts_of
from bayes_cmr.data import Histories
from bayes_cmr.errors import DataError, SpecError, listing, suggest
from bayes_cmr.hmm.advice import LOOK, USUAL_CHECKS, Checklist, Remedy
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.events import Events
from bayes_cmr.hmm.family import (
    Family,
    Option,
    Parameter,
    doubt_recaptures,
    given_first_capture,
    names_in,
)
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Process
from bayes_cmr.hmm.table_doubts import absent_events, doubts
from bayes_cmr.hmm.table_steps import UNMARKED, Translation, start_is_certain
from bayes_cmr.hmm.table_view import TableView
from bayes_cmr.hmm.tables import UNSEEN, Tables, plain_start, plain_tables

if TYPE_CHECKING:
    import pymc as pm

type Row = Mapping[str, str | float]


def _parameters(arguments: Mapping[str, Any]) -> dict[str, Parameter]:
    tables, parameters = Tables(arguments), {}
    tables.check_per_time(names_in(arguments.get("per_time")))
    for name in (name for group in tables.parameters for name in group):
        at_start = all(table is tables.start for table, _ in tables.rows_with([name]))
        axis = "state" if at_start or tables.is_alone(name) else "move"
        parameters[name] = Parameter("Probability", axis=axis)
    return parameters


def _layout(specification: Specification) -> Layout:
    data, tables = specification.data, Tables(specification.options)
    if "mixture" in set(specification.variables) - {*data.covariates, *data.varying}:
        raise SpecError("multievent has no variable mixture. Write each class as a state.")
    for code, character in enumerate(data.states, 1):
        if character not in tables.characters and (rows := (data.codes == code).any(axis=1)).any():
            raise DataError(
                f"The history in {data.row_name(int(rows.argmax()))} has {character!r}, which no "
                f"event shows. Add it as an outcome in {tables.events[-1].name}, or correct the "
                f"data. {suggest(character, tables.characters)}"
            )
    labels = list(dict.fromkeys([UNSEEN, *data.states, *tables.characters]))
    events, certain = Events(labels, range(len(labels))), start_is_certain(tables)
    layout = Layout(specification, events=events, explains_first=not certain)
    _require_possible(tables, layout, data)
    return layout


def _require_possible(tables: Tables, layout: Layout, data: Histories) -> None:
    """Refuse a history that no path through the tables could give."""
    states, labels = np.array(tables.states), layout.events.labels

    def moves(state: str) -> list[str]:
        now = [state]
        for table in tables.steps:
            now = table.outcomes(now)
        return now

    # (states, states), and (symbols, states). The last symbol, -1, is that nobody looked.
    leads = np.array([np.isin(states, moves(x)) for x in tables.states])
    shows = np.array([[*np.isin(labels, tables.shown([x])), True] for x in tables.states]).T
    starts = np.array([np.isin(labels, tables.shown_first([x])) for x in tables.states]).T
    starts &= np.isin(states, tables.starts)
    rows = distinct(layout.coded.T, len(layout.coded))[1]
    now, first = np.zeros((len(rows), len(states)), dtype=bool), data.first_capture[rows]
    for t, symbols in enumerate(layout.coded[rows].T):
        before, new = now, (first == t)[:, None]
        now = np.where(new, starts[np.maximum(symbols, 0)], (before @ leads) & shows[symbols])
        for k in np.flatnonzero((first <= t) & ~now.any(axis=1)):
            character, history = labels[symbols[k]], layout.events.spelled(data.codes[rows[k]])
            reason = "no state of start shows that at first capture. Add one to start"
            if not new[k]:
                origins, targets = (
                    listing(map(repr, states[x].tolist())) for x in (before[k], shows[symbols[k]])
                )
                reason = (
                    f"the steps lead from {origins} to no state that shows it "
                    f"({targets or 'none'}). Add that move to the row "
                    f"{str(states[before[k]][0])!r} of a table in steps"
                )
            raise DataError(
                f"The tables make the history {history} in {data.row_name(rows[k])} impossible. It "
                f"has {character!r} at occasion {data.occasions[t]}, and {reason}, or "
                f"correct the data. {next(absent_events(tables, data), '')}".strip()
            )


def _process(specification: Specification, layout: Layout) -> Process:
    options = specification.options
    return Translation(Tables(options), options["per_time"], layout).process()


def _doubt(assembly: Assembly) -> str:
    options, data = assembly.specification.options, assembly.specification.data
    return " ".join(doubts(Tables(options), options["per_time"], data)) or doubt_recaptures(
        assembly
    )


def _events_given_capture(layout: Layout) -> str:
    if layout.coded.max() == 1:
        return given_first_capture(layout)
    return "histories of events, with the one at first capture"


def _planned(plan: Plan) -> Histories:
    tables = Tables(plan.arguments)
    characters = sorted(tables.characters)
    codes = plan.marked(plan.sizes["releases"])
    any_first = characters.index(tables.shown_first(tables.starts)[0]) + 1
    return plan.records(Histories, codes * any_first, states=tuple(characters))


_AGE = [Remedy("give survival the age term C(age > 0), or add a state for transients")]
_SEEN_LAST = [Remedy("add seen_last to the formula of detection")]
_REMEDIES = {
    "overall": [Remedy(f"let a parameter depend on time, on the state or on a group, {LOOK}")],
    "few_return": _AGE,
    "many_return": [Remedy("give survival the age term C(age > 0)")],
    "trap_happy": _SEEN_LAST,
    "trap_shy": _SEEN_LAST,
    "animals_differ": [Remedy("add (1 | animal) to the formula of detection, or split a state")],
    "memory": [Remedy("add states that remember where the animal was before")],
}

MULTIEVENT = Family(
    name="multievent",
    description="a multievent model (Pradel 2005)",
    parameters={},
    parameters_of=_parameters,
    mixtures=False,
    options={
        "start": Option(convert=plain_start),
        "steps": Option(convert=partial(plain_tables, "steps"), is_list=True),
        "events": Option(convert=partial(plain_tables, "events"), is_list=True),
        "per_time": Option((), names_in, is_list=True),
    },
    layout=_layout,
    process=_process,
    doubt=_doubt,
    state_names={UNMARKED: None},
    likelihood_of=_events_given_capture,
    checklist=Checklist(checks=(*USUAL_CHECKS, "memory"), remedies=_REMEDIES),
    planned=_planned,
    example=dict(
        start={"A": "pi", "B": "rest"},
        steps=[
            {x: {x: "phi", "dead": "rest"} for x in "AB"},
            {"A": {"B": "psi", "A": "rest"}, "B": {"A": "psi", "B": "rest"}},
        ],
        events=[
            {x: {f"seen {x}": "p", "0": "rest"} for x in "AB"},
            {"seen A": {"1": "sure", "3": "rest"}, "seen B": {"2": "sure", "3": "rest"}},
        ],
        per_time=["phi"],
    )
    | dict(releases=60, occasions=5, pi=0.6, phi=0.8, psi=0.2, p=0.6, sure=0.7),
)


def multievent(
    data: Histories,
    *,
    start: Row,
    steps: Sequence[Mapping[str, Row]],
    events: Sequence[Mapping[str, Row]],
    per_time: Sequence[str] = (),
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
    **parameters: Given,
) -> "pm.Model":
    """A hidden Markov model of your own, with up to 50 states, written as tables.

    A table maps each origin to a row of outcomes. An entry is a parameter's name, a number, or the
    row's one ``"rest"``. Numbers take their share first, and parameters divide what is left, as a
    multinomial logit against the rest. The likelihood is conditional on first capture.

    Parameters
    ----------
    data : Histories
        With a character for each event.
    start : dict
        One row: the state at first capture.
    steps : list of dict
        Tables that are applied in order over each interval. A state with no row stays as it is.
    events : list of dict
        Tables that are applied in order at each occasion. The last one's outcomes are the
        characters of the histories. A state with no row in the first shows ``"0"``; and at first
        capture, that table is taken given that it did not show ``"0"``.
    per_time : list of str
        The parameters that are per unit time, and so are raised to the length of the interval.
    time_covariates, name
        As for `cjs`.
    **parameters : parameter
        By default ``"~ 1"``. Formulas also see `state` (the row), `to` (the outcome) and `move`.

    Returns
    -------
    pymc.Model
        `tables` shows what it was given, and draws it.

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.multievent(
    ...     cmr.read_histories(["101"]),
    ...     start={"alive": 1},
    ...     steps=[{"alive": {"alive": "phi", "dead": "rest"}}],
    ...     events=[{"alive": {"1": "p", "0": "rest"}}],
    ...     phi=0.8,
    ...     p=0.5,
    ... )
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)
    0.16
    """
    own = {"start": start, "steps": steps, "events": events, "per_time": per_time}
    model = build(MULTIEVENT, data, time_covariates, name, **own, **parameters)
    if name is None:  # so that a notebook shows the tables
        model._repr_html_ = tables(model)._repr_html_
    return model


def tables(model: Any, *, part: str | None = None) -> TableView:
    """The tables of a `multievent` model: print them, or draw them with ``.plot()``.

    Parameters
    ----------
    model : pymc.Model
    part : str, optional
        In a model of several such parts, the name of the one to show.
    """
    parts = {x.removesuffix("::"): own for x, own in parts_of(model).items()}
    written = [x for x, own in parts.items() if "steps" in own.specification.options]
    if len(chosen := [x for x in written if part in (None, x)]) != 1:
        raise SpecError(
            f"tables needs part= to be one of: {listing(written)}."
            if written
            else "Only a model made by multievent has tables."
        )
    return TableView(parts[chosen[0]].specification)
