"""From a file to text: the one place that knows about encodings."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

from bayes_cmr import limits
from bayes_cmr.errors import DataError, DataWarning, warn

FILE_BYTES = 6_000_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\x1f\x8b": "a gzip archive or an R data file",
    b"\xfd7zXZ": "an xz archive or an R data file",
    b"%PDF": "a PDF document",
    b"\x89HDF": "a NetCDF or HDF5 file (saved results are opened with load)",
    b"{\\rtf": "a rich text document",
    b"SQLite format": "a database",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\ud800-\udfff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")
# Western text has accented letters one or two at a time, and no symbols inside its words.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0]{3,}|[A-Za-z][\xa1-\xac\xb3\xb9-\xbf][A-Za-z]|\xc3[\xa0-\xbf]|[\x80-\x9f]"
)
# Windows-1252 as a change to Latin-1, which keeps the five bytes that it leaves undefined.
_WINDOWS = {k: bytes([k]).decode("cp1252", "ignore") or chr(k) for k in range(0x80, 0xA0)}


class _NoSuchFile(DataError, FileNotFoundError):
    """A missing file, which callers may catch as either kind of error."""


def read_file(source: Any) -> tuple[str, bytes | str]:
    """The name and the content of a path or an open file."""
    if not isinstance(source, str | os.PathLike):
        name = Path(str(getattr(source, "name", "the file"))).name
        try:
            return name, source.read()
        except UnicodeError:
            raise DataError(f"{name} was opened in the wrong encoding. Pass its path.") from None
    path = Path(os.fsdecode(source))
    try:
        path = path.expanduser()
        limits.check(path.stat().st_size, FILE_BYTES, f"bytes in {path.name}", "Split the file.")
        return path.name, path.read_bytes()
    except DataError:
        raise
    except FileNotFoundError:
        raise _NoSuchFile(
            f"There is no file {str(path)!r}. Check the path; histories typed in place go in a "
            'list, such as ["101", "110"].'
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot open {str(path)[:200]!r}: {reason}.") from None


def _declared(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of unmarked UTF-16, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    for start, kind in _FOREIGN.items():
        if content.startswith(start):
            raise DataError(f"{name} appears to be {kind}. Save the table as CSV or xlsx.")
    chosen = encoding or _declared(content)
    if chosen in ("utf-16", "utf-16-le", "utf-16-be") and len(content) % 2:
        content = content.removesuffix(b"\x1a")
    try:
        return content.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise DataError(f"Unknown encoding {chosen!r}. Use a name such as 'cp1250'.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = DataError(
            f"{name}, line {line}: the text is not valid {chosen or 'UTF-8'}. "
            "Save the file as UTF-8, or name its encoding, as in encoding='cp1250'."
        )
    if chosen or content.startswith(codecs.BOM_UTF8):
        raise problem
    text = content.decode("latin-1").translate(_WINDOWS)
    if (odd := _GARBLED.search(text)) and not _CONTROL.search(text):
        warn(
            f"{name} is not UTF-8 and was read as Windows-1252, which gives {odd.group()[:20]!r}. "
            "If that is garbled, name the encoding, as in encoding='cp1251'.",
            DataWarning,
        )
    return text


def visible(text: str) -> str:
    """A text without invisible marks, and with each accent joined to its letter."""
    return text if text.isascii() else unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def to_text(content: bytes | str, name: str, encoding: str | None = None) -> str:
    """Decode a file, with one kind of line end and no invisible marks."""
    text = content if isinstance(content, str) else _decode(content, name, encoding)
    text = re.sub(r"\r\r\n|\r\n?", "\n", text) if "\r" in text else text
    text = text.rstrip("\x1a\x00\n \t")
    if not text.isascii():
        text = re.sub("[\x85\u2028\u2029]", "\n", visible(text))
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"{name}, line {line}: the control character {control.group()!r} suggests that this "
            "is not a text file, or is damaged. Save the table again as CSV or xlsx."
        )
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise DataError(f"{name} appears to be a web page or XML. Save the table as CSV or xlsx.")
    return text
