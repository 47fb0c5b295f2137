"""The line of JSON in which a written table keeps what its cells cannot say."""

import json
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from bayes_cmr.errors import DataError

TAG = "bayes_cmr"


@dataclass(frozen=True)
class Note:
    """How to read a table back.

    Attributes
    ----------
    columns : list of str
        Every column, in order.
    history : list of str
        The columns of the occasions.
    states : dict
        The label of the state that each symbol stands for.
    levels : dict
        For each covariate that is not a number, its values; `factors` lists the Categoricals.
    varying : dict
        For each covariate that changes with time, its column for each occasion.
    groups : dict
        In a MARK file, each factor's value for each frequency column.
    form : str
        That of `Fates`.
    periods : list
        In a robust design, each primary period's label and number of visits, in turn.
    """

    columns: list[str] = field(default_factory=list)
    history: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    frequency: str = ""
    id: str = ""
    occasions: list[Any] = field(default_factory=list)
    intervals: list[Any] = field(default_factory=list)
    states: dict[str, str] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    factors: list[str] = field(default_factory=list)
    varying: dict[str, list[str]] = field(default_factory=dict)
    groups: dict[str, list[Any]] = field(default_factory=dict)
    simulated: bool = False
    form: str = ""
    periods: list[Any] = field(default_factory=list)

    def __str__(self) -> str:
        content = json.dumps({name: value for name, value in asdict(self).items() if value})
        # An asterisk in a label could otherwise close the comment that holds the note.
        return f"{TAG} " + content.replace("*", r"\u002a")


def _fits(value: Any, kind: Any) -> bool:
    if kind is Any:
        return value is None or isinstance(value, str | int | float)
    origin, inner = getattr(kind, "__origin__", kind), getattr(kind, "__args__", ())
    if not isinstance(value, origin):
        return False
    items = value.values() if isinstance(value, dict) else value
    return not inner or all(_fits(item, inner[-1]) for item in items)


def parse_note(text: Any, name: str) -> Note | None:
    """The note that a comment or a title holds, if it is one."""
    found = re.match(rf"[#/*\s]*{TAG} (\{{.*)", text) if isinstance(text, str) else None
    if not found:
        return None
    try:
        note = Note(**json.JSONDecoder().raw_decode(found[1])[0])
        if all(_fits(getattr(note, part), kind) for part, kind in Note.__annotations__.items()):
            return note
    except (ValueError, TypeError, RecursionError):
        pass
    raise DataError(
        f"{name}: the line that starts with {TAG!r} is damaged. Delete it, and pass the "
        "occasions and intervals to the reader."
    )
