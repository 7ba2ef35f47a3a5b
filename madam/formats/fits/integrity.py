"""Signs that a FITS table is not what was written: its checksums, and zeros to the end of the file."""

import functools
import os

import numpy as np

from madam.errors import InputError
from madam.formats import zero_fill
from madam.formats.fits.headers import BLOCK, Header, Table, opened

ALL_ONES = 0xFFFFFFFF
PIECE = 1024 * BLOCK
WIDEST_RUN = 4096  # bytes


def _sum(data: bytes) -> int:
    """Of 32-bit words in ones' complement, which is modulo 2³² − 1."""
    return int(np.frombuffer(data + bytes(-len(data) % 4), ">u4").sum(dtype=np.uint64)) % ALL_ONES


@functools.lru_cache(maxsize=1024)  # several timelines may be columns of one table
def _data_sum(path: str, start: int, size: int, _version: tuple[int, ...]) -> int:
    with opened(path) as (_, file):
        file.seek(start)
        return sum(_sum(file.read(min(PIECE, size - done))) for done in range(0, size, PIECE)) % ALL_ONES


def _fails_checksum(header: Header, path: str, start: int) -> bool:
    stated = str(header.get("DATASUM", "")).strip()
    has_checksum = bool(str(header.get("CHECKSUM", "")).strip(" 0"))
    if not stated and not has_checksum:
        return False
    status, size = os.stat(path), header.data_bytes
    data_sum = _data_sum(path, start, size + -size % BLOCK, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns))
    if stated and not (stated.isdecimal() and int(stated) % ALL_ONES == data_sum):
        return True
    return has_checksum and (_sum(header.raw) + data_sum) % ALL_ONES != 0


def verify_checksums(table: Table, header: Header) -> None:
    """Where the table has any, this reads all of it. The primary header's count too, since its keys are inherited."""
    primary = header.primary
    for own, start, hdu in ((header, table.start, table.hdu), (primary, len(primary.raw), "0")):
        if _fails_checksum(own, table.path, start):
            raise InputError(
                f"{table.path}[{hdu}] does not match its CHECKSUM or DATASUM. Copy the file again; "
                "or if it was edited on purpose, set verify_checksums = F."
            )


def _run(table: Table) -> int:
    return min(max(2 * table.row_bytes, zero_fill.LEAST_RUN), WIDEST_RUN)


def ends_in_zeros(table: Table) -> bool:
    start = table.end - _run(table)
    return not table.gzipped and start >= table.start and zero_fill.is_zero(table.path, start, table.end)


def zero_filled_from(table: Table) -> int | None:
    """The byte from which the file is all zeros, if that takes the table's last rows."""
    if not ends_in_zeros(table):
        return None
    zeros = zero_fill.start_of_last_zeros(table.path)
    return zeros if zeros < table.end else None


def remark_on_zeros(table: Table) -> str:
    """A table may have been padded with zeros. If they go on where another HDU should be, it is refused."""
    zeros = zero_filled_from(table)
    if zeros is None or not zero_fill.stops_abruptly(table.path, table.start, zeros, _run(table)):
        return ""
    if os.path.getsize(table.path) >= table.end + BLOCK:
        raise zero_fill.refusal(table.path, zeros)
    return "reads last rows that are all zeros, as in a copy that did not finish. If so, copy the file again."
