"""Running independent tasks on any `concurrent.futures` executor, with a progress bar."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any

from bayes_cmr.errors import SpecError, kept_warnings
from bayes_cmr.limits import available_cores
from bayes_cmr.progress import console


@dataclass(frozen=True)
class Outcome:
    """What a task returned, or the error that it raised; and the warnings of ours that it gave."""

    value: Any
    error: Exception | None
    warnings: Sequence[tuple[str, type[Warning]]]

    @property
    def failure(self) -> str:
        return "" if self.error is None else f"{type(self.error).__name__}: {self.error}"


def _attempt(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Outcome]:
    outcomes = []
    for task in tasks:
        with kept_warnings() as kept:
            try:
                value, error = function(task), None
            except Exception as raised:
                value, error = None, raised
        outcomes.append(Outcome(value, error, kept))
    return outcomes


def run(
    function: Callable[[Any], Any],
    tasks: Sequence[Any],
    executor: Executor | None,
    progressbar: bool,
    description: str,
) -> Iterator[tuple[int, Outcome]]:
    """Give each task's position and outcome, as they finish. By default, in local processes."""
    from rich.progress import MofNCompleteColumn, Progress

    if executor is None:
        import loky

        executor = loky.get_reusable_executor(max_workers=available_cores(), timeout=30)
    elif not hasattr(executor, "submit"):
        raise SpecError("executor must be a concurrent.futures executor, or None.")
    size = min(1 + len(tasks) // 50, 10)
    futures = {
        executor.submit(_attempt, function, tasks[start : start + size]): start
        for start in range(0, len(tasks), size)
    }
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    try:
        with Progress(*columns, console=console(), disable=not progressbar) as progress:
            bar = progress.add_task(description, total=len(tasks))
            for future in as_completed(futures):
                outcomes = future.result()
                yield from enumerate(outcomes, futures[future])
                progress.advance(bar, len(outcomes))
    finally:
        for future in futures:
            future.cancel()
