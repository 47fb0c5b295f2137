"""Recognising other kinds of data that are written just as capture histories are."""

import numpy as np

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.errors import DataError, DataWarning, warn

_OVERRULE = "If these are plain capture histories, say so by labelling them with occasions=."


def _live_dead_doubt(codes: Array, counts: Array, lost: Array) -> float:
    """The chance that live histories would look as much like live-dead (LDLD) pairs as these do.

    In such pairs animals enter only in the first column of a pair, and a mark in the second is
    their last. Live animals would be seen again after the second as often as after the first.
    """
    seen = codes > 0
    last, dead = last_true(seen), seen[:, 1::2]
    row, pair = np.nonzero(dead)
    if (seen.argmax(axis=1) % 2).any() or (last[row] != 2 * pair + 1).any():
        return 1.0
    if len(distinct(codes.T, len(codes))[1]) < 5:
        return 1.0
    releases = counts @ seen[:, ::2].sum(axis=1)
    returned = 1 - counts[last % 2 == 0].sum() / releases
    deaths = counts[dead[:, :-1].any(axis=1) & ~lost].sum()
    return float((1 - returned) ** deaths)


def refuse_lookalikes(
    name: str, codes: Array, counts: Array, lost: Array, states: list[str]
) -> None:
    """Refuse histories that appear to have two characters for each occasion."""
    if codes.shape[1] % 2 or codes.shape[1] < 4:
        return
    tens, units = codes[:, ::2], codes[:, 1::2]
    if (
        len(states) > 1
        and all(state.isdigit() for state in states)
        and len(codes) > 2
        and (units[:, 0] > 0).mean() > 0.5
        and (tens <= 0).mean() > 0.95
        and ((tens == NOT_SURVEYED) == (units == NOT_SURVEYED)).all()
    ):
        raise DataError(
            f"{name} appears to hold brood counts, with two digits for each occasion. Read it with "
            f"read_broods. {_OVERRULE}"
        )
    doubt = _live_dead_doubt(codes, counts, lost)
    message = (
        "live-dead (LDLD) or known-fate histories, with two columns for each occasion: animals "
        "enter only in odd columns, and none is seen after a mark in an even one. This package "
        f"has no model for dead recoveries. {_OVERRULE}"
    )
    if doubt < 0.01:
        raise DataError(f"{name} appears to hold {message}")
    if doubt < 0.2:
        warn(f"{name} may hold {message}", DataWarning)


def warn_of_deaths(name: str, codes: Array, released: Array, states: list[str]) -> None:
    """Warn of a state that animals neither start in nor leave, as a code for death would be."""
    seen = codes > 0
    first, last = seen.argmax(axis=1), last_true(seen)
    for code, state in enumerate(states[1:], 2):
        row, occasion = np.nonzero(codes == code)
        final = ((occasion == last[row]) & (occasion > first[row])).all()
        if final and released[row[occasion < codes.shape[1] - 1]].sum() >= 10:
            warn(
                f"In {name}, no animal is seen again after state {state!r}, which may mean found "
                "dead. It is read as a live state: this package has no model for dead recoveries.",
                DataWarning,
            )
