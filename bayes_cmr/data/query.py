"""Conditions on a table, written as for pandas' query or in R."""

import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import operations
from bayes_cmr.data.expression import Node, Parser, Pinned, require_shallow
from bayes_cmr.errors import SpecError

_LONGEST = 10_000
_EXAMPLE = "Write it like \"time == 1988 and sex == 'F'\"."


def parse(expr: str) -> Node:
    """The checked tree of a condition."""
    if isinstance(expr, Pinned):
        return expr.meaning
    if not isinstance(expr, str) or len(expr) > _LONGEST:
        raise SpecError(f"A condition must be a short text. {_EXAMPLE}")
    with operations.explained(f"Cannot read the condition {expr!r}", _EXAMPLE):
        parser = Parser(expr)
        tree = parser.expression()
        if not parser.accept("#"):  # a comment may end the text, but not hide further lines
            parser.expect("")
        elif "\n" in expr.strip():
            raise SpecError("a comment is not allowed in a condition of several lines")
        require_shallow(tree)
        operations.check_calls(tree, operations.FUNCTIONS)
    return tree


def variables(expr: str) -> list[str]:
    """The names that a condition uses."""
    return parse(expr).columns


def _comparable(column: pd.Series) -> pd.Series:
    """In a condition a factor's levels are ordinary values, so that time % 2 has a meaning."""
    ordered_text = operations.has_own_order(column) and column.cat.categories.dtype.kind == "O"
    return column if ordered_text else operations.plain(column)


def select(expr: str, frame: pd.DataFrame) -> Array:
    """Which rows of `frame` meet the condition."""
    tree, frame = parse(expr), frame.reset_index(drop=True)
    for name in set(tree.columns) & set(frame):
        frame[name] = _comparable(frame[name])
    with operations.explained(f"In the condition {expr!r}"):
        result = pd.Series(operations.evaluate(tree, frame, {}), index=frame.index)
    if not pd.api.types.is_bool_dtype(result):
        raise SpecError(f"The condition {expr!r} must be true or false, like \"sex == 'F'\".")
    return result.fillna(False).to_numpy(dtype=bool)
