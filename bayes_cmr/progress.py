"""Telling the user that something long is going on. Quick work stays silent."""

import time
from collections.abc import Collection, Iterator

#: Seconds after which a bar appears.
_PATIENCE = 3.0


def with_progress[Item](items: Collection[Item], description: str) -> Iterator[Item]:
    """The items in turn. If that takes long, a bar shows meanwhile in a terminal or a notebook."""
    remaining, started = iter(items), time.perf_counter()
    for done, item in enumerate(remaining, 1):
        yield item
        if time.perf_counter() - started > _PATIENCE:
            from rich.console import Console
            from rich.progress import track

            bar = {"total": len(items), "completed": done, "console": Console(stderr=True)}
            yield from track(remaining, description, transient=True, **bar)  # type: ignore[arg-type]
