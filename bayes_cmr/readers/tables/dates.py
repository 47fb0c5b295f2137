"""Dates as people and spreadsheets spell them."""

import datetime as dt
import re
import unicodedata

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import DataError, DataWarning, warn
from bayes_cmr.readers.tables.columns import Column

# English, French, German and Spanish. A month may be cut short, down to three letters.
_MONTHS = (
    "january janvier januar enero",
    "february fevrier februar febrero",
    "march mars marz marzo mrz",
    "april avril abril",
    "may mai mayo",
    "june juin juni junio",
    "july juillet juli julio",
    "august aout agosto",
    "september septembre septiembre",
    "october octobre oktober octubre",
    "november novembre noviembre",
    "december decembre dezember diciembre",
)
_MONTH = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(4 if name.startswith("jui") else 3, len(name) + 1)
}
_CLOCK = (
    r"(?i)(?:T|,? +(?:at )?)[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:Z|UTC|GMT)?(?:[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_FILLER = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b"
)
_SERIAL_ZERO = np.datetime64("1899-12-30")

#: A year, two numbers, and whether those are known to be the month and then the day.
type _Parts = tuple[int, int, int, bool]


def _year(digits: str) -> int:
    if len(digits) != 2:
        return int(digits) if len(digits) == 4 else 0
    # Captures lie in the past.
    return int(digits) + (2000 if 2000 + int(digits) <= dt.date.today().year + 1 else 1900)


def _parts(word: str) -> _Parts | None:
    if len(word) > 60:
        return None
    text = unicodedata.normalize("NFKD", word.lower())
    text = "".join(c if c.isascii() else " " * (not unicodedata.combining(c)) for c in text)
    if packed := re.fullmatch(r"((?:1[89]|20)\d\d)(\d\d)(\d\d)", text):
        return int(packed[1]), int(packed[2]), int(packed[3]), True
    fields = re.findall(r"\d+|[a-z]+", _FILLER.sub(" ", text))
    numbers = [item for item in fields if item.isdigit()]
    if len(fields) != 3 or len(numbers) < 2 or ":" in text:
        return None
    if len(numbers) == 2:
        month = _MONTH.get(next(item for item in fields if not item.isdigit()))
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return (_year(year), month, int(day), True) if month else None
    if len(numbers[0]) == 4:
        return int(numbers[0]), int(numbers[1]), int(numbers[2]), True
    return _year(numbers[2]), int(numbers[0]), int(numbers[1]), False


def _date(parts: _Parts | None, dayfirst: bool) -> dt.date | None:
    if parts is None:
        return None
    year, first, second, settled = parts
    month, day = (second, first) if dayfirst and not settled else (first, second)
    try:
        return dt.date(year, month, day)
    except (ValueError, OverflowError):
        return None


def is_date(word: str) -> bool:
    """Whether a word is a date, with the day and the month in either order."""
    parts = _parts(re.sub(_CLOCK, "", word[:100]))
    return bool(_date(parts, True) or _date(parts, False))


def _day_comes_first(column: Column, parts: list[_Parts | None]) -> bool:
    """Settle the order of day and month from the dates that can be read only one way."""
    by_day, by_month = ([_date(item, order) for item in parts] for order in (True, False))
    only_day = np.array([bool(a and not b) for a, b in zip(by_day, by_month, strict=True)])
    only_month = np.array([bool(b and not a) for a, b in zip(by_day, by_month, strict=True)])
    if only_day.any() and only_month.any():
        a, b = int(only_day.argmax()), int(only_month.argmax())
        raise DataError(
            f"{column.where(a)} has the day first ({column.words[a]!r}), and {column.where(b)} "
            f"has the month first ({column.words[b]!r}). Write all dates alike, best as 2001-05-31."
        )
    if not only_day.any() and not only_month.any():
        column.refuse(
            np.array([a != b for a, b in zip(by_day, by_month, strict=True)]),
            "is ambiguous: the day or the month could come first, and no other date settles it. "
            "Pass dayfirst=True or dayfirst=False to the reader, or write dates as 2001-05-31.",
        )
    return bool(only_day.any())


def are_serials(column: Column) -> bool:
    """Whether a column holds a spreadsheet's day numbers, for dates from 1927 to 2064."""
    return bool(((column.values >= 10_000) & (column.values < 60_000)).all())


def drop_clock(column: Column) -> None:
    """Cut the times of day off a column of dates, which leaves it few distinct words."""
    if any(":" in word for word in column.words):
        days = pd.Series(column.words, dtype="str").str.replace(_CLOCK, "", regex=True)
        index, found = pd.factorize(days)
        column.reword(index, found.tolist())


def read_dates(column: Column, dayfirst: bool | None = None) -> Array:
    """The calendar day of each of a column's words, as written: time zones are not applied."""
    if column.words[0][:5].isdigit() and are_serials(column):
        days = _SERIAL_ZERO + column.values.astype(np.int64)
        warn(
            f"Column {column.name!r} is read as a spreadsheet's day numbers: {column.words[0]} is "
            f"{days[0]}. If that is wrong, format the column as dates and save it again.",
            DataWarning,
        )
        return days
    parts = [_parts(re.sub(_CLOCK, "", word[:100])) for word in column.words]
    if dayfirst is None:
        dayfirst = _day_comes_first(column, parts)
    days = np.array([_date(item, dayfirst) for item in parts], dtype="datetime64[D]")
    column.refuse(
        np.isnat(days),
        "is not a date that can be read. Write it like 2001-05-31. Occasions that have names "
        "must be listed, in order of time, in occasions=.",
    )
    return days
