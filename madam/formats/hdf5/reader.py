"""Bounded reads of HDF5 arrays. Plain ones are read without h5py, which lets only one thread run at a time."""

import functools
import math
import threading
from typing import Any

import numpy as np

from madam.formats.hdf5.files import Field, library, open_file, reading, whole
from madam.formats.hdf5.integrity import is_sound_flac
from madam.formats.open_files import OpenFiles, Recent

OPEN_ARRAYS = 12  # per thread, of those that need h5py
CHUNK_CACHE = 8 << 20  # bytes for each


class _FlacStreams:
    """One stream for each row."""

    def __init__(self, group: Any, field: Field) -> None:
        self._field, self._bytes = field, group["compressed"]
        self._offset = None if self._bytes.chunks else self._bytes.id.get_offset()
        self._starts, self._sizes = whole(group["stream_starts"]), whole(group["stream_bytes"])
        self._scaling = {name: whole(group[name]) for name in ("stream_offsets", "stream_gains") if name in group}
        self._wide = int(group.attrs.get("flac_channels", 1)) == 2
        self._verified: set[int] = set()

    def __getitem__(self, key: tuple[int, slice]) -> np.ndarray:
        row, samples = key
        start, size = int(self._starts[row]), int(self._sizes[row])
        if start < 0 or size <= 0 or start + size > len(self._bytes):
            raise EOFError
        if self._offset is None:
            stream = self._bytes[start : start + size]
        else:  # mapped, since the decoder seeks, and needs only a part
            stream = np.memmap(self._field.path, np.uint8, "c", self._offset + start, size)
        if row not in self._verified and not is_sound_flac(stream):
            raise EOFError
        self._verified.add(row)
        decode = functools.partial(
            library("flacarray.decompress").array_decompress_slice,
            stream,
            self._field.shape[-1],
            np.zeros(1, np.int64),
            np.array([size]),
            is_int64=self._wide,
            **{name: each[row : row + 1] for name, each in self._scaling.items()},
        )
        try:
            values = decode(first_stream_sample=samples.start, last_stream_sample=samples.stop)[0]
        except RuntimeError:  # libFLAC now and then fails to seek in a sound stream that is mostly constant
            values = decode()[0][samples]
        return values.astype(self._field.dtype, copy=False)


def _open_array(field: Field) -> Any:
    found = open_file(field.path, rdcc_nbytes=CHUNK_CACHE)[field.name]
    return _FlacStreams(found, field) if field.is_flac else found


class FieldReader(threading.local):
    """Each thread keeps its own open files."""

    def __init__(self) -> None:
        self._files, self._arrays = OpenFiles(), Recent(OPEN_ARRAYS)

    def read(self, field: Field, start: int, stop: int, row: int | None = None) -> np.ndarray:
        """field[start:stop], or field[row, start:stop]."""
        if field.held is not None:
            return np.asarray((field.held if row is None else field.held[row])[start:stop])
        with reading(field.path):
            if field.offset is None:
                array = self._arrays.use(field, lambda: _open_array(field))
                values = array[start:stop] if row is None else array[row, start:stop]
            else:
                samples, *inner = field.shape[row is not None :]
                values = np.empty((stop - start, *inner), field.dtype)
                first = ((row or 0) * samples + start) * math.prod(inner)
                self._files.fill(values, field.path, field.offset + first * values.itemsize)
        return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
