"""The layout of a FITS file's tables, from its headers alone.

astropy is not used: it takes 0.4 s to import and milliseconds for each of thousands of files,
and it would hold a gzipped file whole.
"""

import contextlib
import gzip
import itertools
import math
import os
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from madam.config.text import nearest, reason
from madam.errors import InputError
from madam.pointing.frames import frame_of

BLOCK = 2880
MAX_HEADER_BLOCKS = 10_000
# A gzipped file may unpack to this many bytes, or to this many times its size. Real timelines pack by 2 or 3.
MOST_UNPACKED, MOST_RATIO = 1 << 30, 20
BEST_RATIO = 1100  # of any gzip stream
_BYTES = {"L": 1, "B": 1, "A": 1, "I": 2, "J": 4, "E": 4, "K": 8, "D": 8, "C": 8, "P": 8, "M": 16, "Q": 16}
DTYPES = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}


_STRING = re.compile(r" *'((?:[^']|'')*)'")


def _value(card: str) -> Any:
    """A word that lacks its quotes is taken as text."""
    if card[8:9] != "=":
        return None
    if string := _STRING.match(card, 9):
        return string[1].replace("''", "'").rstrip()
    word = card[9:].partition("/")[0].strip()
    for parse in (int, float):
        with contextlib.suppress(ValueError):
            return parse(word.upper().replace("D", "E"))
    if "'" in word or not word.isprintable():
        raise ValueError(card)
    return {"T": True, "F": False}.get(word.upper(), word or None)


class Header:
    def __init__(self, path: str, cards: Mapping[str, str], raw: bytes, inherited: "Header | None") -> None:
        self._path = path
        self._cards = cards
        self._inherited = inherited
        self.raw = raw
        self.names_before: list[str] = []  # of the extensions before it, where it was searched for

    @property
    def primary(self) -> "Header":
        return self._inherited or self

    @property
    def data_bytes(self) -> int:
        axes = [self.count(f"NAXIS{k + 1}") for k in range(min(self.count("NAXIS"), 999))]
        values = self.count("GCOUNT", 1) * (self.count("PCOUNT", 0) + math.prod(axes)) if axes else 0
        return abs(int(self.get("BITPIX", 8))) // 8 * values

    def get(self, key: str, default: Any = None) -> Any:
        try:
            value = _value(self._cards[key]) if key in self._cards else None
        except ValueError:
            raise InputError(f"{self._path}: the header card {key} is damaged. Copy or make the file again.") from None
        return default if value is None else value

    def anywhere(self, *keys: str) -> Any:
        """The first of these keys in this header or the primary one."""
        found = (header.get(key) for header in (self, self._inherited) if header for key in keys)
        return next((value for value in found if value is not None), None)

    def count(self, key: str, default: int | None = None) -> int:
        value = self.get(key, default)
        if not isinstance(value, int) or value < 0:
            raise ValueError(f"{key} is missing or not a count")
        return value


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    code: str  # of TFORM
    repeat: int
    offset: int  # bytes into the row
    unit: str
    scale: float
    zero: float
    null: int | None


@dataclass(frozen=True, slots=True)
class Table:
    path: str
    hdu: str  # as the user named it
    gzipped: bool
    start: int  # of the data, in the uncompressed file
    rows: int
    row_bytes: int

    @property
    def end(self) -> int:
        return self.start + self.rows * self.row_bytes

    def __str__(self) -> str:
        return f"{self.path}[{self.hdu}]"


def split_hdu(name: str) -> tuple[str, str]:
    """file[hdu] -> file, hdu. The first extension is 1, and the default."""
    match = re.fullmatch(r"(.*?)\s*\[\s*([^\[\]/]+?)\s*\]", name, re.DOTALL)
    return (match[1], match[2].strip("'\"")) if match else (name, "1")


def _next_header(file: IO[bytes], primary: Header | None) -> Header | None:
    cards: dict[str, str] = {}
    raw = bytearray()
    for count in range(MAX_HEADER_BLOCKS):
        raw += file.read(BLOCK)
        block = raw[count * BLOCK :].decode("latin-1")
        if count == 0 and not block.startswith("XTENSION=" if primary else "SIMPLE  ="):
            if primary:
                return None
            raise ValueError("it does not start as a FITS file does")
        if len(block) < BLOCK:
            raise EOFError
        for at in range(0, BLOCK, 80):
            key = block[at : at + 8].rstrip()
            if key == "END":
                return Header(file.name, cards, bytes(raw), primary)
            if "\0" in key:
                raise ValueError("a header has zeros in place of a card")
            cards.setdefault(key, block[at : at + 80])
    raise ValueError("a header has no end")


def most_unpacked(packed: int, least: int = MOST_UNPACKED) -> int:
    return max(least, MOST_RATIO * packed)


def _require_size(raw: IO[bytes], end: int, least: int) -> None:
    """Of a gzipped file, before any time goes into unpacking it."""
    packed = os.fstat(raw.fileno()).st_size
    if end > most_unpacked(packed, least):
        raise InputError(
            f"{raw.name} would unpack to {end / 2**30:.3g} GiB, past the limit of {least >> 30} GiB or {MOST_RATIO} "
            "times its size. Check the file, or gunzip it."
        )
    if end > BEST_RATIO * packed:
        raise EOFError


def _hdus(raw: IO[bytes], file: IO[bytes], limit: int = MOST_UNPACKED) -> Iterator[tuple[Header, int, int]]:
    """Each header, with the start and size of its data."""
    primary = None
    while header := _next_header(file, primary):
        primary = primary or header
        start, size = file.tell(), header.data_bytes
        if file is not raw:
            _require_size(raw, start + size, limit)
        elif start + size > os.fstat(raw.fileno()).st_size:
            raise EOFError
        yield header, start, size
        file.seek(start + size + -size % BLOCK)


def _columns(header: Header) -> list[Column]:
    columns, offset = [], 0
    for k in range(1, min(header.count("TFIELDS"), 999) + 1):
        match = re.match(r"\s*(\d*)([LXBAIJEKDCPMQ])", str(header.get(f"TFORM{k}", "")).upper())
        if not match:
            raise ValueError(f"TFORM{k} is missing or unknown")
        repeat, code = int(match[1] or 1), match[2]
        name, unit = (str(header.get(f"{key}{k}", "")).strip() for key in ("TTYPE", "TUNIT"))
        scaling = float(header.get(f"TSCAL{k}", 1)), float(header.get(f"TZERO{k}", 0))
        columns.append(Column(name, code, repeat, offset, unit, *scaling, header.get(f"TNULL{k}")))
        offset += -(-repeat // 8) if code == "X" else repeat * _BYTES[code]
    if offset != header.count("NAXIS1"):
        raise ValueError("its columns do not add up to NAXIS1")
    return columns


def _holds(raw: IO[bytes], file: IO[bytes], end: int) -> bool:
    if file is raw:
        return os.fstat(raw.fileno()).st_size >= end
    # gzip ends with the length modulo 2³². A cut file ends with noise, and is then read to be sure.
    (length,) = struct.unpack("<I", os.pread(raw.fileno(), 4, os.fstat(raw.fileno()).st_size - 4))
    packed = os.fstat(raw.fileno()).st_size
    return (length % BLOCK == 0 and end <= length <= BEST_RATIO * packed) or file.seek(end) == end


@contextlib.contextmanager
def opened(path: Path | str) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file as it is stored, and as FITS: the same, unless it is gzipped."""
    try:
        with open(path, "rb") as raw:
            yield raw, gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw  # type: ignore[misc]
    except InputError:
        raise
    except EOFError:
        raise InputError(f"{path} is truncated. Copy or make it again.") from None
    except (ValueError, OverflowError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is not a readable FITS file: {error}. Copy or make it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {reason(error)}. Check the path.") from None


def _table(path: Path | str, hdu: str, header: Header, start: int, gzipped: bool) -> tuple[Table, Header, list[Column]]:
    if str(header.get("XTENSION")).strip() != "BINTABLE" or header.get("ZTABLE") or header.get("ZIMAGE"):
        raise InputError(
            f"{path}[{hdu}] is not a plain binary table. The first extension is [1]; unpack fpack files first."
        )
    table = Table(str(path), hdu, gzipped, start, header.count("NAXIS2"), header.count("NAXIS1"))
    if table.end > start + header.data_bytes:
        raise ValueError("BITPIX, NAXIS or GCOUNT is not that of a table")
    return table, header, _columns(header)


def find_table(path: Path, hdu: str, limit: int = MOST_UNPACKED) -> tuple[Table, Header, list[Column]]:
    """`limit` is on the unpacked bytes of a gzipped file."""
    with opened(path) as (raw, file):
        names, found = [], None
        for number, (header, start, size) in enumerate(_hdus(raw, file, limit)):
            names.append(str(header.get("EXTNAME", number)).strip())
            end = start + size
            if number == int(hdu) if hdu.isdecimal() else names[-1].lower() == hdu.lower():
                header.names_before = names[1:-1]
                found = _table(path, hdu, header, start, file is not raw)
                break
        if not _holds(raw, file, end):
            raise EOFError
    if found:
        return found
    hint = f"It has {len(names) - 1} extensions, and the first is [1]." if hdu.isdecimal() else nearest(hdu, names[1:])
    raise InputError(f"{path} has no HDU [{hdu}]. {hint}")


def holds_image(path: Path, limit: int = MOST_UNPACKED) -> bool:
    """Is it the primary HDU, or else the first extension?"""
    with opened(path) as (raw, file):
        for header, _, _ in itertools.islice(_hdus(raw, file, limit), 2):
            is_table = header.get("XTENSION", "IMAGE") != "IMAGE" and not header.get("ZIMAGE")
            if not is_table and header.count("NAXIS") >= 2:
                return True
    return False


def extension_names(path: str) -> list[str]:
    with opened(path) as (raw, file):
        return [str(header.get("EXTNAME", "")).strip() for header, _, _ in _hdus(raw, file)][1:]


def all_tables(path: str) -> list[tuple[Table, Header, list[Column]]]:
    """Of every extension, each under its name."""
    with opened(path) as (raw, file):
        _, *extensions = hdus = list(_hdus(raw, file))
        _, start, size = hdus[-1]
        if not _holds(raw, file, start + size) or (file is raw and os.path.getsize(path) % BLOCK):
            raise EOFError
        if file.tell() > start + size + -size % BLOCK:
            raise ValueError(f"after HDU {len(extensions)} come zeros or other bytes that are no header")
        return [
            _table(path, str(header.get("EXTNAME", number)).strip(), header, start, file is not raw)
            for number, (header, start, _) in enumerate(extensions, 1)
        ]


def frame_in(table: Table, header: Header) -> str:
    """E, G or C; empty if the header names no coordinate system."""
    word = str(header.anywhere("COORD", "COORDSYS") or "").strip()
    if not frame_of(word) and word.upper() not in ("", "UNKNOWN", "NONE"):
        raise InputError(
            f"{table} names the coordinate system {word!r}. "
            "Make it ECLIPTIC, GALACTIC or EQUATORIAL, or remove the key."
        )
    return frame_of(word)
