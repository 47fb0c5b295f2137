"""The errors and warnings of the package, and help in wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_KEPT: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("warnings", default=None)


class DataError(ValueError):
    """The data cannot be read, or contradict themselves or the model."""


class SpecError(ValueError):
    """The model, or a request made of its result, is not well specified."""


class DataWarning(UserWarning):
    """The data were used, under an interpretation that you should know of."""


class FitWarning(UserWarning):
    """A result was computed, and there is a reason to doubt it."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (kept := _KEPT.get()) is not None:
        kept.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def kept_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect our warnings in a list. Unlike `warnings.catch_warnings`, this is safe in threads."""
    kept: list[tuple[str, type[Warning]]] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    names = [str(item) for item in items]
    extra = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + extra


def suggest(name: object, known: Iterable[object]) -> str:
    """Name the nearest of the known names, and list them."""
    names = [str(item) for item in known]
    lower = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), list(lower), n=1, cutoff=0.5)
    hint = f"Did you mean {lower[near[0]]!r}? " if near else ""
    return f"{hint}Available: {listing(names, 20) or 'none'}."
