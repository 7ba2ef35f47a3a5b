"""Text files as people save them, and the paths that they name."""

import codecs
import difflib
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from madam.errors import InputError

MAX_BYTES = 1 << 28
QUOTES = {'"': '"', "'": "'", "“": "”", "‘": "’"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LATIN_1 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}  # Windows' form
_QUOTED = r"""(?<![^\s=,:!])(?:"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)"""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^#])*+")
_BEFORE_FORTRAN_COMMENT = re.compile(rf"(?:{_QUOTED}|=\s*!|(?!\s! ).)*+")
_WORD = re.compile(rf"\s*({_QUOTED}|\S+)")


class Line(NamedTuple):
    where: str  # "file, line n", to start a message with
    text: str


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:200]
    if head.count(0) > len(head) // 3:
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    # Byte by byte, so that one Latin-1 letter in a comment does not garble the names in a UTF-8 file.
    return data.decode("utf-8", "surrogateescape").translate(_LATIN_1)


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {reason(error)}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path} is over the limit of {limit >> 20} MiB for this kind of text file. Check the path.")
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or data.startswith(b"SIMPLE  ="):
        raise InputError(f"{path} is not a text file. Check the path, or save it as UTF-8 text.")
    return re.sub("\r+\n?", "\n", re.sub("[\ufeff\u200b\x1a]", "", text))


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def lines(path: Path, limit: int = MAX_BYTES) -> Iterator[Line]:
    """The lines that hold something besides a comment."""
    for number, line in enumerate(read_text(path, limit).split("\n"), 1):
        if "#" in line:
            line = _BEFORE_COMMENT.match(line).group()  # type: ignore[union-attr]
        line = line.strip()
        if "! " in line:  # Fortran's comment; the ! of file_map = !name follows the =
            line = _BEFORE_FORTRAN_COMMENT.match(line).group().strip()  # type: ignore[union-attr]
        if line and not line.startswith("!"):
            yield Line(f"{path}, line {number}", line)


def assignment(line: Line) -> tuple[str, str]:
    key, equals, value = line.text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{line.where}: {shown(line.text)} is not of the form key = value. Start a comment with #.")
    return key.strip().lower(), value.strip()


def shown(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def unquote(text: str) -> str:
    text = text.strip()
    closing = QUOTES.get(text[:1])
    quoted = closing is not None and len(text) > 1 and text.find(closing, 1) == len(text) - 1
    return text[1:-1] if quoted else text


def words(text: str) -> list[str]:
    return [unquote(word) for word in _WORD.findall(text)]


def normal(name: str) -> str:
    """One spelling for an accented letter, however it was typed."""
    return unicodedata.normalize("NFC", name)


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name closest to `name`."""
    by_case = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower()[:200], by_case, 1, 0.0)
    return f"Did you mean {shown(by_case[close[0]])}?" if close else "There are none."


def expand(name: str | Path) -> str:
    """~ and $VARIABLES."""
    expanded = os.path.expanduser(os.path.expandvars(name))
    if (unset := re.search(r"(?:^|[/!])(\$\{?[A-Z_]\w*\}?)", expanded)) and not os.path.exists(expanded):
        raise ValueError(f"{unset[1]} is not set: export it, or write the path out")
    return expanded


def locate(name: str | Path, folder: Path | None, working_directory: Path = Path()) -> Path:
    """From the working directory; where nothing is there, from the folder of the file that names it."""
    path = os.path.expanduser(os.path.expandvars(name))
    for base in (working_directory, folder or working_directory):
        for form in (path, normal(path), unicodedata.normalize("NFD", path)):
            if os.path.exists(base / form) or os.path.exists(base / re.sub(r"\[[^\[\]/]+\]$", "", form)):  # file[hdu]
                return base / form
    return working_directory / path


def shadowed(name: str | Path, folder: Path | None) -> str | None:
    """A warning, if the name means one file in the working directory and another beside the file that names it."""
    beside = (folder or Path()) / name
    if os.path.isfile(name) and os.path.isfile(beside) and not os.path.samefile(name, beside):
        return f"{name} is read from the working directory, although there is another in {folder}."
    return None
