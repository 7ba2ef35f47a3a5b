"""Bounded reads of FITS table columns, plain or gzipped."""

import os
import threading
import zlib
from collections.abc import Sequence

import numpy as np

from madam.config.text import reason
from madam.errors import InputError
from madam.formats.fits.headers import DTYPES, Column, Table, most_unpacked
from madam.formats.open_files import OpenFiles, Recent
from madam.kernels.compiled import inline, kernel

GZIP_CURSORS = 8192  # per thread; each holds about 50 kB, and going back means starting over
WIDE_ROW = 1 << 18  # bytes; wider rows are read in part
PIECE = 1 << 22


class _GzipCursor:
    """A position in a gzip stream that holds no open file."""

    def __init__(self) -> None:
        self._restart()

    def _restart(self) -> None:
        self._inflater = zlib.decompressobj(31)
        self._packed = self._position = 0
        self._last = b""  # a read may start within the previous one's last row

    def _inflate(self, descriptor: int, most: int) -> bytes:
        """Up to `most` more bytes; none only at the end of the file."""
        while True:
            packed = os.pread(descriptor, min(max(most, 1 << 12), 1 << 18), self._packed)
            if self._inflater.eof:  # another member may follow
                if not packed.startswith(b"\x1f\x8b"):
                    return b""
                self._inflater = zlib.decompressobj(31)
            data = self._inflater.decompress(packed, most)
            self._packed += len(packed) - len(self._inflater.unused_data or self._inflater.unconsumed_tail)
            self._position += len(data)
            if data:
                return data
            if not packed and not self._inflater.eof:
                raise EOFError

    def read(self, descriptor: int, start: int, size: int, keep: int) -> bytes:
        if start < self._position - len(self._last):
            self._restart()
        parts = [self._last[len(self._last) - max(self._position - start, 0) :]]
        while self._position < start + size:
            wanted = self._position >= start
            data = self._inflate(descriptor, min(PIECE, start + size * wanted - self._position))
            if not data:
                raise EOFError
            parts += [data] * wanted
        data = b"".join(parts)
        self._last = data[max(min(size - keep, len(data)), 0) :]
        return data[:size]

    def verify_rest(self, descriptor: int) -> None:
        """Only the checksum at the end shows that what was read is right."""
        limit = self._position + most_unpacked(os.fstat(descriptor).st_size)
        while self._inflate(descriptor, PIECE):
            if self._position > limit:
                raise OverflowError
        self._restart()


@inline
def _swapped(word: np.uint32) -> np.uint32:
    word = np.uint32(word)
    return np.uint32((word << 24) | ((word & 0xFF00) << 8) | ((word >> 8) & 0xFF00) | (word >> 24))


@kernel
def _decode_floats(words: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Fill `out` (rows,) with the big-endian float32 at every `stride` of the flat uint32 `words`."""
    for i in range(out.size):
        out[i] = np.uint32(_swapped(words[np.uint64(i * stride)])).view(np.float32)


@kernel
def _decode_doubles(words: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Fill `out` (rows,) with the big-endian float64 at every `stride` of the flat uint32 `words`."""
    for i in range(out.size):
        high, low = _swapped(words[np.uint64(i * stride)]), _swapped(words[np.uint64(i * stride + 1)])
        out[i] = np.uint64(np.uint64(high) << np.uint64(32) | np.uint64(low)).view(np.float64)


@kernel
def _decode_unaligned_floats(raw: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Fill `out` (rows,) with the big-endian float32 at every `stride` of the flat uint8 `raw`."""
    for i in range(out.size):
        at = np.uint64(i * stride)
        high = np.uint32(raw[at]) << 24 | np.uint32(raw[at + np.uint64(1)]) << 16
        out[i] = np.uint32(high | np.uint32(raw[at + np.uint64(2)]) << 8 | raw[at + np.uint64(3)]).view(np.float32)


def _decode_flags(raw: np.ndarray, row_bytes: int, offset: int, column: Column, repeat: int) -> np.ndarray:
    """Integers with every bit kept. A value that is missing or no integer has all of them set."""
    if column.code not in "BIJK" or column.scale != 1 or column.zero % 1:
        values = _decode(raw, row_bytes, offset, column, repeat)
        return np.where((np.abs(values) < 2**63) & (np.floor(values) == values), values, -1).astype(np.int64)
    dtype = np.dtype(DTYPES[column.code])
    stored = np.ndarray((raw.size // row_bytes, repeat), dtype, raw, offset, (row_bytes, dtype.itemsize))
    if not column.zero and column.null is None:
        return stored.astype(dtype.newbyteorder("=")).reshape(-1)
    values = (stored.astype(np.int64).view(np.uint64) + np.uint64(int(column.zero) % 2**64)).view(np.int64)
    return np.where(stored == column.null, -1, values).reshape(-1)


def _decode(raw: np.ndarray, row_bytes: int, offset: int, column: Column, repeat: int) -> np.ndarray:
    rows = raw.size // row_bytes
    if column.code in "ED" and repeat == 1 and row_bytes % 4 == offset % 4 == 0 and np.little_endian:
        values = np.empty(rows)  # the common layout, in a third of numpy's time
        (_decode_floats if column.code == "E" else _decode_doubles)(
            raw[offset:].view(np.uint32), row_bytes // 4, values
        )
    elif column.code == "E" and repeat == 1:  # as beside a byte of flags
        values = np.empty(rows)
        _decode_unaligned_floats(raw[offset:], row_bytes, values)
    else:
        dtype = np.dtype(DTYPES[column.code])
        stored = np.ndarray((rows, repeat), dtype, raw, offset, (row_bytes, dtype.itemsize))
        if column.code == "K" and (column.scale, column.zero) == (1, 2**63):  # unsigned: a double loses the low bits
            return (stored.astype(np.int64).view(np.uint64) ^ np.uint64(2**63)).astype(float).reshape(-1)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            values = (stored == ord("T") if column.code == "L" else stored).astype(float).reshape(-1)
        if column.null is not None and column.code in "BIJK":
            values[(stored == column.null).reshape(-1)] = np.nan
    if (column.scale, column.zero) != (1, 0):
        values = values * column.scale + column.zero
    return values


class TableReader(threading.local):
    """Each thread keeps its own open files."""

    def __init__(self) -> None:
        self._files, self._cursors = OpenFiles(), Recent(GZIP_CURSORS)

    def _bytes(self, table: Table, start: int, size: int, lane: int, ends_table: bool) -> np.ndarray:
        try:
            if not table.gzipped:
                raw = np.empty(size, np.uint8)
                self._files.fill(raw, table.path, table.start + start)
                return raw
            descriptor, key = self._files.descriptor(table.path), (table.path, table.start, lane)
            cursor = self._cursors.use(key, _GzipCursor)
            data = cursor.read(
                descriptor, table.start + start, size, table.row_bytes if table.row_bytes <= WIDE_ROW else 0
            )
            if ends_table:
                self._cursors.pop(key).verify_rest(descriptor)
            return np.frombuffer(bytearray(data), np.uint8)
        except (EOFError, zlib.error):
            raise InputError(f"{table.path} is truncated or damaged. Copy or make it again.") from None
        except OverflowError:
            raise InputError(f"{table.path} unpacks to more than its limit. Check the file, or gunzip it.") from None
        except OSError as error:
            raise InputError(
                f"Cannot read {table.path}: {reason(error)}. Every rank must be able to read it."
            ) from None

    def read(self, table: Table, columns: Sequence[Column], start: int, stop: int) -> list[np.ndarray]:
        """Values start..stop of columns with equal repeat counts, flattened and scaled, as float64."""
        return self.read_with_flags(table, columns, (), start, stop)[0]

    def read_texts(self, table: Table, column: Column) -> list[str]:
        """All of a column of characters, in a table that is small."""
        rows = self._bytes(table, 0, table.end - table.start, -1, True).reshape(table.rows, table.row_bytes)
        cells = rows[:, column.offset : column.offset + column.repeat]
        return [each.tobytes().partition(b"\0")[0].decode("latin-1").strip() for each in cells]

    def read_with_flags(
        self, table: Table, numbers: Sequence[Column], flags: Sequence[Column], start: int, stop: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The same, and the columns `flags` as integers."""
        columns, decoders = [*numbers, *flags], [_decode] * len(numbers) + [_decode_flags] * len(flags)
        repeat, width = columns[0].repeat, table.row_bytes
        first, last = start // repeat, -(-stop // repeat)
        parts: list[list[np.ndarray]] = [[] for _ in columns]
        step = max(1, PIECE // width) if width <= WIDE_ROW else 1
        for row in range(first, last, step):
            rows = min(step, last - row)
            low, high = max(start - row * repeat, 0), min(stop - row * repeat, rows * repeat)
            ends = row * repeat + high == table.rows * repeat
            if width <= WIDE_ROW:
                raw = self._bytes(table, row * width, rows * width, -1, ends)
            for found, column, decode in zip(parts, columns, decoders, strict=True):
                if width <= WIDE_ROW:
                    found.append(decode(raw, width, column.offset, column, repeat)[low:high])
                else:
                    size = np.dtype(DTYPES[column.code]).itemsize
                    raw = self._bytes(
                        table, row * width + column.offset + low * size, (high - low) * size, column.offset, ends
                    )
                    found.append(decode(raw, size, 0, column, 1))
        values = [each[0] if len(each) == 1 else np.concatenate(each) for each in parts]
        return values[: len(numbers)], values[len(numbers) :]
