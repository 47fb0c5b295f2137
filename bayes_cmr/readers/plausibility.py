"""Does what was read look like a capture study, or like other data written the same way?"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_cmr.arrays import Array, distinct, last_true
from bayes_cmr.data.records import NOT_SURVEYED
from bayes_cmr.errors import DataError, DataWarning, warn

_OVERRULE = "If these are plain capture histories, say so by labelling them with occasions=."


def _live_dead_doubt(codes: Array, counts: Array, lost: Array) -> tuple[float, Array]:
    """The chance that live histories would look as much like live-dead (LDLD) pairs as these do.

    In such pairs animals enter only in the first column of a pair, and a mark in the second is
    their last. Live animals would be seen again after the second as often as after the first.
    Also gives the rows that break the pattern, of which a few may be slips.
    """
    seen = codes > 0
    last, dead = last_true(seen), seen[:, 1::2]
    revived = dead.any(axis=1) & (2 * dead.argmax(axis=1) + 1 < last)
    slips = revived | (seen.argmax(axis=1) % 2 == 1)
    if counts[slips].sum() > 0.1 * counts.sum() or len(distinct(codes.T, len(codes))[1]) < 5:
        return 1.0, slips
    releases = max(counts @ seen[:, ::2].sum(axis=1), 1)
    returned = 1 - counts[last % 2 == 0].sum() / releases
    deaths = counts[dead[:, :-1].any(axis=1) & ~lost].sum()
    # Each slip counts against the pattern as much as ten returns would.
    return float(special.bdtr(min(10 * counts[slips].sum(), deaths), deaths, returned)), slips


def refuse_lookalikes(
    name: str,
    codes: Array,
    counts: Array,
    lost: Array,
    states: list[str],
    place: Callable[[int], str],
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
    doubt, slips = _live_dead_doubt(codes, counts, lost)
    message = (
        "live-dead (LDLD) or known-fate histories, with two columns for each occasion: animals "
        "enter only in odd columns, and none is seen after a mark in an even one. Read those "
        f"with read_fates. {_OVERRULE}"
    )
    if slips.any():
        message += f" One record that breaks the pattern is in {place(int(slips.argmax()))}."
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
        if final and released[row[occasion < codes.shape[1] - 1]].sum() >= 5:
            warn(
                f"In {name}, no animal is seen again after state {state!r}, which may mean found "
                "dead, or not released. It is read as a live state. For a loss on capture, write "
                "an ordinary capture and a negative frequency. For deaths, see read_fates.",
                DataWarning,
            )


def warn_if_never_missed(name: str, codes: Array, counts: Array) -> None:
    """Warn if no animal is missed between two captures, though many had the chance to be."""
    seen = codes > 0
    first, last = seen.argmax(axis=1), last_true(seen)
    for t in range(1, codes.shape[1] - 1):
        if ((codes[:, t] == 0) & (first < t) & (t < last)).any():
            return
    chances, several_states = np.maximum(seen.sum(axis=1) - 2, 0), codes.max() > 1
    no_zeros = seen.all() and len(codes) >= (3 if several_states else 5)
    if no_zeros or chances.sum() >= (10 if several_states else 30) or counts @ chances >= 100:
        warn(
            f"In {name}, no animal is ever missed between two captures, so detection will be "
            "estimated as 1. If a symbol or a row stands for a miss, write 0 or drop the row.",
            DataWarning,
        )
