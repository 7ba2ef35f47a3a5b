"""FITS headers, made here because importing astropy would add 0.4 s to every run. The tests verify them with it."""

import string
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

BLOCK = 2880
Card = tuple[str, Any, str]
_PLAIN = (
    string.ascii_letters + string.digits + string.punctuation.replace("%", "").replace("'", "").replace("&", "") + " "
)
_FORMS = {"f4": "E", "f8": "D", "i4": "J", "i8": "K"}


class Exact(float):
    """A number that is written with all its digits."""


def escape(text: str) -> str:
    """FITS text is ASCII, so anything else is written as in a URL, and `urllib.parse.unquote` restores it."""
    return quote(text, _PLAIN, errors="surrogateescape")


def unescape(text: str) -> str:
    return unquote(text.rstrip(), errors="surrogateescape")


def padded(size: int) -> int:
    return size + -size % BLOCK


def _images(key: str, value: Any, comment: str) -> list[str]:
    if key == "HISTORY":
        text = escape(value)
        return [f"HISTORY {text[i : i + 72]}" for i in range(0, len(text), 72)]
    if isinstance(value, str):
        text = escape(value)
        *parts, last = [text[i : i + 67] for i in range(0, len(text), 67)] or [""]
        fields = [*(f"'{part}&'" for part in parts), f"'{last:8}'".ljust(20)]
    elif isinstance(value, (bool, np.bool_)):
        fields = [f"{'T' if value else 'F':>20}"]
    elif isinstance(value, Exact):
        fields = [f"{value:.16E}"]
    else:
        fields = [f"{value:20d}" if isinstance(value, (int, np.integer)) else f"{value:20.13E}"]
    fields[-1] += f" / {comment}" if comment else ""
    return [f"{key:8}= {fields[0]}", *(f"CONTINUE  {field}" for field in fields[1:])]


def header(cards: Iterable[Card]) -> bytes:
    text = "".join(f"{image:80.80}" for card in cards for image in _images(*card)) + "END"
    return text.ljust(padded(len(text))).encode("ascii")


def primary(cards: Iterable[Card]) -> bytes:
    return header([("SIMPLE", True, ""), ("BITPIX", 8, ""), ("NAXIS", 0, ""), ("EXTEND", True, ""), *cards])


def _extension(kind: str, bitpix: int, width: int, rows: int) -> list[Card]:
    sizes = [("BITPIX", bitpix), ("NAXIS", 2), ("NAXIS1", width), ("NAXIS2", rows), ("PCOUNT", 0), ("GCOUNT", 1)]
    return [(key, value, "") for key, value in [("XTENSION", kind), *sizes]]


def image(name: str, rows: int, width: int, cards: Iterable[Card] = ()) -> bytes:
    return header([*_extension("IMAGE", -64, width, rows), ("EXTNAME", name, ""), *cards])


def table(name: str, row: np.dtype, rows: int, units: Sequence[str] = (), cards: Iterable[Card] = ()) -> bytes:
    columns: list[Card] = []
    for index, column in enumerate(row.names or ()):
        kind = row[column]
        form = f"{kind.itemsize}A" if kind.kind == "S" else _FORMS[kind.str[1:]]
        columns += [(f"TTYPE{index + 1}", column, ""), (f"TFORM{index + 1}", form, "")]
        if index < len(units) and units[index]:
            columns.append((f"TUNIT{index + 1}", units[index], ""))
    start = _extension("BINTABLE", 8, row.itemsize, rows)
    return header([*start, ("TFIELDS", len(row.names or ()), ""), *columns, ("EXTNAME", name, ""), *cards])


def whole_table(name: str, rows: np.ndarray) -> bytes:
    return table(name, rows.dtype, rows.size) + rows.tobytes().ljust(padded(rows.nbytes), b"\0")


def table_of_columns(title: str, **columns: np.ndarray) -> bytes:
    rows = np.zeros(len(next(iter(columns.values()))), [(name, each.dtype) for name, each in columns.items()])
    for name, each in columns.items():
        rows[name] = each
    return whole_table(title, rows)
