"""From a user's table of new covariate values to the cells of a parameter."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import determined
from bayes_cmr.data import query
from bayes_cmr.design.formula import Formula
from bayes_cmr.design.param import Param, variables_of
from bayes_cmr.design.values import Values
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.hmm.submodel import Submodel, Unseen
from bayes_cmr.text import short


def _table(newdata: Any) -> pd.DataFrame:
    if newdata is None:
        return pd.DataFrame(index=range(1))
    try:
        scalars = isinstance(newdata, dict) and all(map(np.isscalar, newdata.values()))
        return pd.DataFrame([newdata] if scalars else newdata)
    except (TypeError, ValueError) as error:
        raise SpecError(f"newdata must be a DataFrame, or a dict of columns ({error}).") from None


def _as_levels(name: str, values: pd.Series, levels: list[Any]) -> pd.Series:
    """Values as the model spells them: the text "2" is the level 2, and the reverse."""
    by_text = {short(level): level for level in levels}
    numbered = all(isinstance(level, Real) for level in levels)

    def level(value: Any) -> Any:
        if pd.isna(value):
            return value
        if isinstance(value, pd.Timestamp) and value.date().isoformat() in by_text:
            value = value.date().isoformat()
        if isinstance(value, str) and value not in by_text:
            value = value.strip()
        if not (numbered and isinstance(value, str)):
            return value if numbered else by_text.get(short(value), value)
        try:
            return by_text[value] if value in by_text else pd.to_numeric(value)
        except ValueError:
            raise SpecError(
                f"In newdata, {name} is {value!r}, but the model has it as a number or a truth "
                f"value, such as {listing(map(short, levels), 3)}."
            ) from None

    if numbered and values.dtype.kind in "iufb":
        return values
    return pd.Series([level(value) for value in values], index=values.index)


def _as_in_the_model(submodel: Submodel, frame: pd.DataFrame) -> pd.DataFrame:
    frame, layout = frame.reset_index(drop=True), submodel.layout
    for name in set(submodel.outer) & set(frame):
        dated = name in ("time", "cohort") and name in layout.builtins
        levels = layout.occasions.levels if dated else submodel.cells[name].unique().tolist()
        frame[name] = _as_levels(name, frame[name], list(levels))
    return frame


def _require_entries(submodel: Submodel, frame: pd.DataFrame) -> None:
    """Refuse a row that names an entry of a user's tables that is not this parameter's."""
    named = [x for x in ("state", "to", "move") if x in frame and x in submodel.uses[0].variables]
    entries = [tuple(use.variables[x] for x in named) for use in submodel.uses]
    for row in frame[named].astype(str).itertuples(index=False, name=None):
        if row not in entries:
            known = listing((", ".join(x) for x in dict.fromkeys(entries)), 20)
            raise SpecError(
                f"A row of newdata names no outcome of {submodel.name}. Its {', '.join(named)} may "
                f"be: {known}. The rest of a row is 1 less its other entries."
            )


def _completed(submodel: Submodel, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in the variables that follow from others, and refuse to guess the rest."""
    layout, spec, frame = submodel.layout, submodel.design.spec, _as_in_the_model(submodel, frame)
    if "move" in frame and "state" not in frame:
        frame["state"] = frame["move"].astype(str).str.partition("->")[0]
    if "time" in frame and "time" in layout.builtins:
        firsts = layout.occasions.variables["time"].drop_duplicates()  # a period's first visit
        place = pd.Index(layout.occasions.levels).get_indexer(pd.Index(np.asarray(frame["time"])))
        occasion = np.where(place < 0, -1, firsts.index[place])
        timed = layout.occasions.covariates.assign(**layout.occasions.variables)
        lacking = [x for x in submodel.outer if layout.is_timed(x) and x not in frame]
        lacking = [name for name in lacking if determined(timed, name, ["time"])]
        known = np.flatnonzero(occasion >= 0)  # other times have no value to look up
        frame = frame.join(layout.frame(lacking, known * 0, occasion[known]).set_axis(known))
        if "cohort" in frame and "age" not in frame and "age" in layout.builtins:
            times = pd.Series(layout.occasions.times[firsts.index], index=layout.occasions.levels)
            frame["age"] = frame["time"].map(times) - frame["cohort"].map(times)
    needed = set(variables_of(spec)) | set(getattr(submodel.multinomial, "needs", ()))
    if isinstance(spec, Param):  # a condition that cannot be tested picks out no cell
        tested = {name for text in spec.fix or {} for name in query.variables(text)}
        grouped = {name for group in Formula(spec.formula).random for name in group}
        needed -= tested - grouped - set(Formula(spec.formula).variables) - {"state"}
        if submodel.year_effects and "time" not in {*frame, *Formula(spec.formula).variables}:
            needed.discard("time")  # for an average year
    for name in submodel.outer:
        if name in needed and (name not in frame or frame[name].isna().any()):
            raise SpecError(
                f"To predict {submodel.name}, newdata needs a value of {name!r} in every row. "
                f"Its columns are: {listing(frame) or 'none'}."
            )
    if "state" in frame and "state" in submodel.uses[0].variables:
        frame["state"] = frame["state"].astype(str)
    return frame[[name for name in [*submodel.outer, *submodel.grouped] if name in frame]]


def prepare(submodel: Submodel, newdata: Any) -> tuple[pd.DataFrame, Values, Unseen]:
    """The rows to report, their probabilities, and the new levels of random effects.

    A multinomial gives every outcome of each row, unless the rows name one.
    """
    frame = _table(newdata)
    if not len(frame):
        raise SpecError("newdata has no rows.")
    if "to" in submodel.uses[0].variables:
        _require_entries(submodel, frame)
    cells, values, unseen = submodel.at(_completed(submodel, frame))
    if submodel.multinomial:
        row = np.arange(len(cells)) // submodel.members
        named = [name for name in submodel.multinomial.adds if name in frame and name in cells]
        keep = submodel.shown(cells).copy()
        for name in named:
            keep &= cells[name].astype(str).to_numpy() == frame[name].astype(str).to_numpy()[row]
        if len(np.unique(row[keep])) < len(frame):
            label, refused = submodel.multinomial.labels[0], np.setdiff1d(row, row[keep])[0]
            raise SpecError(
                f"A row of newdata names no outcome of {submodel.name}. Its {label} may be: "
                f"{listing(cells[label][submodel.shown(cells) & (row == refused)], 30)}. "
                "What those leave, such as stay, has a name of its own in the summary."
            )
        labels = {
            x: cells[x].to_numpy()[keep] for x in submodel.multinomial.labels if x not in frame
        }
        frame, values = frame.iloc[row[keep]].assign(**labels), values.take(keep)
        frame = frame if len(frame.index.unique()) == len(frame) else frame.reset_index(drop=True)
    return frame, values, unseen
