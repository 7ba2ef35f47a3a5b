"""Signs that an HDF5 file is not what was written, which the libraries that read it would let pass."""

import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from madam.formats import zero_fill
from madam.formats.hdf5.files import Field
from madam.kernels.compiled import kernel

FLAC_POLYNOMIAL = 0x8005
LAST_BYTES = 1024  # more zeros than pad a description


def _ends_in_zeros(field: Field) -> bool:
    size = math.prod(field.shape) * np.dtype(field.dtype).itemsize
    if field.offset is None or size < zero_fill.LEAST_RUN:
        return False
    return zero_fill.is_zero(field.path, field.offset + size - zero_fill.LEAST_RUN, field.offset + size)


def _cuts_short(found: Any, path: str, zeros: int) -> bool:
    """Do the zeros start within a row of this array, and within no other? A dead detector's fill a whole row."""
    start = found.id.get_offset() if hasattr(found, "dtype") and found.dtype.kind == "f" else None
    if start is None or not start < zeros <= start + found.nbytes - zero_fill.LEAST_RUN:
        return False
    row = found.nbytes // found.shape[0] if found.ndim > 1 and found.shape[1] > 4 else found.nbytes
    within = (zeros - start) % row
    if within == 0:
        return False
    is_like_the_others = zeros - within > start and zero_fill.is_zero(path, zeros - within - 4, zeros - within)
    return not is_like_the_others and zero_fill.stops_abruptly(path, start, zeros, zero_fill.LEAST_RUN)


def require_no_zero_fill(file: Any, signals: Iterable[Field], never_zero: Iterable[Field | None]) -> None:
    """Of the fields in use. Others than the signal show it by any zeros that reach the end of the file."""
    path = file.filename
    size = os.path.getsize(path)
    if zero_fill.is_zero(path, max(size - LAST_BYTES, 0), size):
        file.visit(lambda _: None)  # fails if they took the description of any array, and with it what came before
    certain = [each for each in never_zero if each and _ends_in_zeros(each)]
    possible = [each for each in signals if _ends_in_zeros(each)]
    if not certain and not possible:
        return
    zeros = zero_fill.start_of_last_zeros(path)

    def is_reached(field: Field) -> bool:
        return zeros < (field.offset or 0) + math.prod(field.shape) * np.dtype(field.dtype).itemsize

    if any(map(is_reached, certain)) or (
        any(map(is_reached, possible)) and file.visititems(lambda _, found: _cuts_short(found, path, zeros) or None)
    ):
        raise zero_fill.refusal(path, zeros)


def _crc_tables() -> np.ndarray:
    """Row k has the CRC-16 of each byte when k zero bytes follow it."""
    rows, values = [], np.arange(256) << 8
    for _ in range(8):
        for _ in range(8):
            values = (values << 1 ^ np.where(values & 0x8000, FLAC_POLYNOMIAL, 0)) & 0xFFFF
        rows.append(values)
    return np.array(rows, np.uint16)


_CRC_TABLES = _crc_tables()


@kernel
def _crc(data: np.ndarray, tables: np.ndarray) -> np.int64:
    """FLAC's CRC-16 of `data`, uint8 (n,), eight bytes at a time. `tables` is uint16 (8, 256)."""
    head = data.size % 8
    crc = np.int64(0)
    for i in range(head):
        crc = (crc << 8 & 0xFFFF) ^ np.int64(tables[0, np.uint64(crc >> 8 ^ data[i])])
    for i in range(head, data.size, 8):
        rest = np.int64(0)
        for k in range(2, 8):
            rest ^= np.int64(tables[7 - k, data[np.uint64(i + k)]])
        high, low = np.uint64(crc >> 8 ^ data[np.uint64(i)]), np.uint64(crc & 0xFF ^ data[np.uint64(i + 1)])
        crc = rest ^ np.int64(tables[7, high]) ^ np.int64(tables[6, low])
    return crc


def is_sound_flac(stream: np.ndarray) -> bool:
    """Each frame ends with its CRC, which makes that of all frames zero. The decoder makes a bad one silence."""
    position, is_last = len(b"fLaC"), False
    while not is_last and position + 4 <= stream.size:  # the blocks of metadata
        block = stream[position : position + 4].tobytes()
        is_last = block[0] >= 0x80
        position += 4 + int.from_bytes(block[1:])
    frames = np.asarray(stream[position:])
    return bool(frames[:1].any() and _crc(frames, _CRC_TABLES) == 0)
