"""Columns that were given no role, but hold what an occasion, a frequency or an outcome would."""

from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import numpy as np

from bayes_cmr import limits
from bayes_cmr.arrays import Array, distinct
from bayes_cmr.data import names
from bayes_cmr.errors import DataWarning, listing, warn
from bayes_cmr.readers.labels import families
from bayes_cmr.readers.roles import contents
from bayes_cmr.readers.roles.request import HistoryRoles
from bayes_cmr.readers.tables.columns import NO, YES, Column
from bayes_cmr.readers.tables.table import Table
from bayes_cmr.text import key

_KEEP = "list it in covariates="


def _row_values(columns: list[Column]) -> Array:
    """(rows, columns): the numbers in some columns, and NaN for all else."""
    return np.column_stack([column.values[column.codes] for column in columns])


def stray_occasions(table: Table, roles: HistoryRoles, broods: bool = False) -> str:
    """A doubt about the spare columns that adjoin the occasions, and hold the same symbols."""
    if len(roles.history) < 2 or not roles.guessed:
        return ""
    symbols = {word for column in roles.history for word in column.words} | {"0", "1", ""}
    # Columns such as mass_2001, mass_2002 are a covariate that changes with time.
    own = [x for x in families(roles.spare).values() if len(x) >= max(len(roles.history) - 1, 2)]
    series = [column for family in own for column in family.values()]

    def is_stray(column: Column) -> bool:
        alike = set(column.words) <= symbols and not column.blank.all()
        if broods and contents.holds_whole_numbers(column, 1, limits.BROOD_SIZE):
            # The number hatched is at least every later count.
            alike |= not (_row_values([column]) < _row_values(roles.history)).any()
        named = bool(column.name) and key(column.name) not in names.TRAIT
        return alike and named and column in roles.spare and column not in series

    places = [table.columns.index(column) for column in roles.history]
    start, end = min(places), max(places)
    before = list(takewhile(is_stray, table.columns[:start][::-1]))[::-1]
    after = list(takewhile(is_stray, table.columns[end + 1 :]))
    inner = [x for x in table.columns[start : end + 1] if x in roles.history or is_stray(x)]
    whole = [*before, *inner, *after]
    if not (strays := [column.name for column in whole if column not in roles.history]):
        return ""
    return (
        f"Column {listing(map(repr, strays))} stands beside the occasions and holds the same "
        f"symbols, but is not read as one. If it is one, pass history={[x.name for x in whole]} "
        f"and their times in occasions=; if it marks losses, name it 'removed'; otherwise {_KEEP}."
    )


def _is_tally(roles: HistoryRoles, captures: Array, counts: list[Column]) -> bool:
    """Whether no history repeats, though among single animals some would by chance."""
    labels = [x.codes for x in roles.spare if x not in counts and not contents.is_distinct(x)]
    labels += [_row_values([x])[:, 0] < 0 for x in counts]  # losses have rows of their own
    n_rows, share = len(captures), captures.mean(axis=0)
    if len(distinct([*(x.codes for x in roles.history), *labels], n_rows)[1]) < n_rows:
        return False
    alike = np.prod(share**2 + (1 - share) ** 2) / np.prod([x.max() + 1.0 for x in labels])
    return n_rows > 2 and alike * n_rows * (n_rows - 1) / 2 > 0.4


def _ends_in_totals(roles: HistoryRoles, n_rows: int) -> bool:
    """Whether the last row is the sum of the others on every occasion, whatever it is called."""
    if n_rows < 3 or len(roles.history) < 3 or not roles.id:
        return False
    others, last = np.split(np.nan_to_num(_row_values(roles.history)), [-1])
    return bool((last == others.sum(axis=0)).all() and last.max() > others.max())


def doubt_history_table(table: Table, roles: HistoryRoles, captures: Array, broods: bool) -> None:
    """Warn of spare columns that look like occasions, frequencies or losses, and of totals."""
    if doubt := stray_occasions(table, roles, broods):
        warn(doubt, DataWarning)
    if _ends_in_totals(roles, len(table.columns[0].codes)):
        place = table.place(len(table.columns[0].codes) - 1)
        warn(f"{place} is the sum of the rows above. If it holds totals, delete it.", DataWarning)
    for column in roles.spare:
        if key(column.name) in names.DEATH and not roles.removed and column.name not in doubt:
            warn(
                f"If column {column.name!r} marks losses, name it 'removed'; or {_KEEP}.",
                DataWarning,
            )
    if roles.frequencies:
        return
    # Counts are spread far more widely than measurements are.
    whole = [x for x in roles.spare if x.name and key(x.name) not in names.TRAIT]
    whole = [column for column in whole if contents.holds_whole_numbers(column)]
    spread = [x for x in whole if np.abs(x.values).max() >= max(2 * np.abs(x.values).min(), 3)]
    counts = [column for column in roles.spare if key(column.name) in names.COUNT]
    single = roles.id and not contents.numbers_the_rows(roles.id)
    if not counts and spread and not single and _is_tally(roles, captures, spread):
        counts = spread
    if counts:
        titles, unit = [column.name for column in counts], "brood" if broods else "animal"
        warn(
            f"Each row is read as one {unit}. If {listing(map(repr, titles))} counts the {unit}s "
            f"that share a row, pass frequency={titles if titles[1:] else titles[0]!r}; if not, "
            f"{_KEEP}.",
            DataWarning,
        )


@dataclass(frozen=True)
class Sightings:
    """The `rows` of a table of captures, sorted by animal and time."""

    rows: Array
    animal: Array
    occasion: Array

    @cached_property
    def first(self) -> Array:
        """Whether each is its animal's first row."""
        return np.diff(self.animal, prepend=-1) != 0

    @property
    def fill_the_grid(self) -> bool:
        """Whether every animal has a row for every occasion, which real captures never do."""
        n_occasions = self.occasion.max() + 1
        return n_occasions > 2 and len(self.rows) == self.first.sum() * n_occasions > n_occasions

    def changes(self, column: Column) -> Array:
        """Whether each differs from the same animal's row before."""
        codes = column.codes[self.rows]
        return ~self.first & (codes != np.roll(codes, 1))


def _tells_new_from_old(column: Column, sightings: Sightings) -> bool:
    """Whether a column has one word for every first capture, and another for the rest."""
    pairs = distinct([column.codes[sightings.rows], sightings.first], len(sightings.rows))[1]
    return len(pairs) == len(column.words) == 2 and key(column.name) not in names.DEATH


def _final_word(column: Column, sightings: Sightings) -> str:
    """A word that is only ever an animal's last, as one for its death would be."""
    last, early = np.roll(sightings.first, -1), sightings.occasion < sightings.occasion.max()
    for code, word in enumerate(column.words):
        has = column.codes[sightings.rows] == code
        if column.blank[code] or (has & ~last).any() or not (has & early).any():
            continue
        named = word.lower() in YES and key(column.name) in names.DEATH
        flag = word.lower() in YES | NO or (column.blank.any() and has.sum() > 1)
        if named or (has & ~sightings.first).sum() >= (1 if flag and len(column.words) <= 3 else 3):
            return word
    return ""


def _doubt_absences(column: Column, sightings: Sightings) -> None:
    """Refuse, or doubt, a column that says of some rows that the animal was not caught."""
    says_no = np.array([word.lower() in NO for word in column.words]) | (column.values == 0)
    if (~column.blank).sum() == 1 and column.words[column.blank.argmin()].lower() in YES:
        says_no |= column.blank  # a tick, or nothing
    changes = sightings.changes(column).sum()
    binary = (~column.blank).sum() <= 2 or contents.holds_whole_numbers(column, 0)
    named = key(column.name) in names.OUTCOME and says_no.any()
    problem = (
        "suggests that the animal was not caught, but every row counts as a capture. Keep only "
        f"the rows of captures; or if they all are, {_KEEP}."
    )
    if changes and (named or sightings.fill_the_grid):
        column.refuse(says_no, problem)
    # An animal that is in such a table at all has a yes somewhere.
    all_have_a_yes = np.bincount(sightings.animal, ~says_no[column.codes[sightings.rows]]).all()
    likely = sightings.fill_the_grid or (says_no.any() and all_have_a_yes and changes > 1)
    if named or (binary and changes and likely):
        warn(f"Column {column.name!r} {problem}", DataWarning)


def doubt_capture_table(spare: list[Column], sightings: Sightings) -> None:
    """Look for a column that says who died, or that a row is no capture."""
    for column in spare:
        outcome = key(column.name) in names.OUTCOME
        if not outcome and (len(column.words) > 10 or _tells_new_from_old(column, sightings)):
            continue
        if outcome or not (word := _final_word(column, sightings)):
            _doubt_absences(column, sightings)
            continue
        warn(
            f"No animal is caught again after {word!r} in column {column.name!r}. If that means "
            f"dead or not released, write it as 1 or yes and pass removed={column.name!r}; if they "
            "were found dead later, use read_fates; if it "
            f"means not caught, drop those rows; otherwise {_KEEP}.",
            DataWarning,
        )
