"""Tables that are a model, but perhaps not the one that their writer meant."""

from collections.abc import Iterator, Sequence

from bayes_cmr.data import Histories
from bayes_cmr.errors import listing
from bayes_cmr.hmm.tables import REST, UNSEEN, Tables, parameters_in


def absent_events(tables: Tables, data: Histories) -> Iterator[str]:
    """A slip in a "0" makes an event of its own, which no history has."""
    present = {UNSEEN, *(x for k, x in enumerate(data.states, 1) if (data.codes == k).any())}
    for table in tables.events:
        for origin, row in table.rows.items():
            for outcome, entry in row.items():
                is_absent = outcome in tables.characters and outcome not in present
                if is_absent and (entry == REST or len(outcome) > 1):
                    yield (
                        f"In {table.name}, row {origin!r}, no history has {outcome!r}. If it "
                        "stands for not being seen, write '0'."
                    )


def _immortal_states(tables: Tables) -> Iterator[str]:
    with_rows = {origin for table in [*tables.steps, tables.events[0]] for origin in table.rows}
    deadly = [x for x in tables.steps if set(x.outcomes(x.rows)) - with_rows]
    spared = [x for x in tables.events[0].rows if not any(x in table.rows for table in deadly)]
    if deadly and spared:
        yield (
            f"{listing(map(repr, spared))} has no row in {deadly[0].name}, so nobody dies there. "
            "Add the row; or if that is meant, one that says so, with a 1 for staying."
        )


def _lengths(tables: Tables, per_time: Sequence[str], intervals: Sequence[float]) -> Iterator[str]:
    if len(set(intervals)) > 1 and not per_time:
        yield (
            "The intervals are unequal, but no parameter is in per_time, so their lengths count "
            "for nothing. Name survival there, as in per_time=['phi']."
        )
    for table, origin in tables.rows_with(per_time) if set(intervals) != {1} else ():
        if (row := table.rows[origin]).get(origin) == REST:
            yield (
                f"In {table.name}, row {origin!r}, {parameters_in(row)[0]} is a chance of leaving. "
                "Raised to an interval's length, it falls as that grows. Make it one of staying."
            )


def doubts(tables: Tables, per_time: Sequence[str], data: Histories) -> list[str]:
    """A sentence for each."""
    lengths = _lengths(tables, per_time, data.intervals)
    return [*absent_events(tables, data), *_immortal_states(tables), *lengths]
