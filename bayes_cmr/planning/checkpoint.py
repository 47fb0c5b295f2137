"""A file of finished replicates, a line of JSON each, from which a study can resume."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.backend.distributions import (
    describe_distribution,
    distribution_text,
    is_distribution,
)
from bayes_cmr.design.param import Param
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.inference.options import resolve_seed

FORMAT = 1


def spelled(value: Any) -> str:
    """Text for an argument, the same in every process."""
    if isinstance(value, pd.DataFrame):
        return spelled(value.to_dict("split"))
    if isinstance(value, Param):
        return spelled([value.formula, value.keywords()])
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {spelled(x)}" for key, x in value.items()) + "}"
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return spelled(value.tolist())
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(spelled, value))}]"
    if is_distribution(value):
        return spelled(describe_distribution(value) or distribution_text(value))
    if callable(value):  # a function that draws a covariate is known by what it draws
        drawn = spelled(np.asarray(value(np.random.default_rng(0), 8)))
        return f"function {hashlib.sha256(drawn.encode()).hexdigest()[:8]}"
    return repr(value)


class Checkpoint:
    """What is `done` of a study, by design and replicate. With no `path`, only in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, study: Any, seed: int | None) -> None:
        self._path = None if path is None else Path(path)
        self._file: IO[str] | None = None
        self.seed, self.done = resolve_seed(seed), dict[tuple[str, int], Any]()
        self._head = {"bayes_cmr_checkpoint": FORMAT, "data": "simulated", "study": spelled(study)}
        content = self._path.read_bytes() if self._path and self._path.exists() else b""
        # A last line without its end was cut off in the writing, and is done again.
        self._whole = content.rfind(b"\n") + 1
        if not content:
            return
        try:
            head, *lines = map(json.loads, content[: self._whole].splitlines())
            self.done = {(design, replicate): value for design, replicate, value in lines}
            self.seed = head.pop("seed")
        except (ValueError, TypeError, KeyError, AttributeError):
            raise DataError(
                f"{path} is damaged, or is not a checkpoint. Name another file."
            ) from None
        if head != self._head or seed not in (None, self.seed):
            raise SpecError(
                f"{path} is the checkpoint of a study with another design, model, method or seed. "
                "Repeat that call, or name another file."
            )

    def __enter__(self) -> Self:
        if self._path:
            self._file = self._path.open("a", encoding="utf-8", newline="\n")
            self._file.truncate(self._whole)
            if not self._whole:
                self._write(self._head | {"seed": self.seed})
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            self._file.close()

    def _write(self, entry: Any) -> None:
        if self._file:
            print(json.dumps(entry), file=self._file, flush=True)

    def add(self, design: str, replicate: int, value: Any) -> None:
        self.done[design, replicate] = value
        self._write([design, replicate, value])
