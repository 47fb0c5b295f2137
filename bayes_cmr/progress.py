"""Telling the user that something long is going on. Quick work stays silent."""

import time
from collections.abc import Collection, Iterator
from importlib.util import find_spec
from typing import Any

#: Seconds after which a bar appears.
_PATIENCE = 3.0


def console() -> Any:
    """Where a bar is drawn. In a notebook rich needs ipywidgets for that, and warns without it."""
    from rich.console import Console

    return Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)


def with_progress[Item](items: Collection[Item], description: str) -> Iterator[Item]:
    """The items in turn. If that takes long, a bar shows meanwhile in a terminal or a notebook."""
    remaining, started = iter(items), time.perf_counter()
    for done, item in enumerate(remaining, 1):
        yield item
        if time.perf_counter() - started > _PATIENCE:
            from rich.progress import track

            screen = console()
            is_log = not (screen.is_interactive or screen.is_jupyter)  # it would get a blank line
            bar = {"total": len(items), "completed": done, "console": screen}
            yield from track(remaining, description, transient=True, disable=is_log, **bar)
