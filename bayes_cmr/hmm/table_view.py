"""A user's tables, as text, in a notebook and as a diagram."""

import html
from typing import TYPE_CHECKING

import pandas as pd

from bayes_cmr.design.param import External, Param
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.tables import START, UNSEEN, Row, Tables, possible
from bayes_cmr.text import short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _frame(rows: dict[str, Row], states: list[str]) -> pd.DataFrame:
    """States stand in the same order in every table, and along both of its sides."""
    entries = [{x: short(entry) for x, entry in row.items()} for row in rows.values()]
    frame = pd.DataFrame(entries, list(rows)).fillna("")

    def place(label: str) -> tuple[bool, int, str]:
        return label in (UNSEEN, "dead"), states.index(label) if label in states else 0, label

    return frame.loc[sorted(frame.index, key=place), sorted(frame, key=place)]


class TableView:
    """The result of `tables`.

    Attributes
    ----------
    frames : dict of DataFrame
        By table: a row for each origin and a column for each outcome, with the rows that you left
        out filled in.
    """

    def __init__(self, specification: Specification) -> None:
        self._specification, tables = specification, Tables(specification.options)
        origins, self._rows = [START], {}
        for table in tables.every:
            if table is tables.steps[0] or table is tables.events[0]:
                origins = tables.occupied
            self._rows[table.name] = {x: possible(table.row(x)) for x in origins}
            origins = table.outcomes(origins)
        self.frames = {name: _frame(rows, tables.states) for name, rows in self._rows.items()}

    def _formulas(self) -> str:
        words = []
        for name, spec in self._specification.parameters.items():
            text = spec.formula if isinstance(spec, Param) else f"= {spec}"
            text = "from your model" if isinstance(spec, External) else text
            per_time = name in self._specification.options["per_time"]
            words.append(f"{name} {text}" + " (per unit time)" * per_time)
        return "; ".join(words)

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the states and events from left to right, with an arrow for each entry.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        from bayes_cmr.plots.diagram import plot_tables  # Matplotlib is slow to import

        return plot_tables(self._rows, ax)

    def __repr__(self) -> str:
        tables = [f"{name}\n{frame.to_string()}" for name, frame in self.frames.items()]
        return "\n\n".join([*tables, self._formulas()])

    def _repr_html_(self) -> str:
        tables = "".join(
            frame.rename_axis(columns=name).to_html() for name, frame in self.frames.items()
        )
        formulas = html.escape(self._formulas())
        return f'<div class="tex2jax_ignore mathjax_ignore">{tables}<p>{formulas}</p></div>'
