"""Opening an HDF5 file and describing its arrays, with one clear message for whatever is wrong."""

import contextlib
import dataclasses
import importlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.config.text import nearest, reason
from madam.errors import InputError

FLAC_VERSION = 1
MOST_UNPACKED = 1 << 30  # bytes, of one compressed chunk, or of a table that is read whole


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"These HDF5 files need {name}. Install it with: pip install 'madam-mapmaker[hdf5]'") from None


@contextlib.contextmanager
def reading(path: str, kind: str = "HDF5") -> Iterator[None]:
    """h5py reports a damaged file, and our own code an unexpected one, with any of Python's usual errors."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, EOFError) as error:
        if isinstance(error, (FileNotFoundError, PermissionError, IsADirectoryError)):
            raise InputError(f"Cannot read {path}: {reason(error)}. Every rank must be able to read it.") from None
        if "signature not found" in str(error):
            raise InputError(f"{path} is not an HDF5 file. Check dataset.files and dataset.format.") from None
        raise InputError(f"{path} is truncated or damaged. Copy or make it again.") from None
    except (KeyError, ValueError, TypeError, IndexError, AttributeError, ArithmeticError) as error:
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is not laid out as {kind} files are ({detail}). Check dataset.format.") from None


def open_file(path: str, **options: Any) -> Any:
    h5py = library("h5py")
    try:  # locks fail on many cluster file systems, and a reader needs none
        return h5py.File(path, "r", locking=False, **options)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return h5py.File(path, "r", **options)  # the caller has it open already, with a lock


def text_of(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def member(file: Any, name: str, remedy: str = "") -> Any:
    if name not in file:
        folder, _, last = name.rpartition("/")
        others = list(file[folder or "/"]) if (folder or "/") in file else []
        raise InputError(f"{file.file.filename} has no dataset {name!r}. {nearest(last, others)} {remedy}".strip())
    return file[name]


def _require_size(found: Any, values: int, what: str) -> None:
    if values * found.dtype.itemsize > MOST_UNPACKED:
        raise InputError(
            f"{found.file.filename}: {what}{found.name} unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB. "
            "Check the file, or write it again without compression."
        )


def whole(found: Any) -> Any:
    """All values of a dataset that describes the samples, and so is small."""
    _require_size(found, max(found.size, math.prod(found.chunks or ())), "")
    return found[()]


@dataclass(frozen=True, slots=True)
class Field:
    """An array in a file, or one that the caller holds in memory."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: str
    offset: int | None  # of its bytes in the file; None if they are in chunks or compressed
    is_flac: bool = False
    held: Any = dataclasses.field(default=None, compare=False)  # that array, or a list of its rows


def held(path: str, name: str, values: Any) -> Field:
    return Field(path, name, (len(values), *np.shape(values[0])), np.asarray(values[0]).dtype.str, None, held=values)


def _flac_field(group: Any, path: str) -> Field:
    version = group.attrs.get("flacarray_format_version")
    if version is None:
        raise InputError(
            f"{path}: {group.name} is compressed in an older TOAST's own way. "
            "Load it with TOAST, and save it again with SaveHDF5."
        )
    if int(version) > FLAC_VERSION:
        raise InputError(
            f"{path}: {group.name} has FLAC format {version}, and madam reads {FLAC_VERSION}. Upgrade madam."
        )
    library("flacarray")
    starts = group["stream_starts"]
    shape = (*starts.shape, int(starts.attrs["stream_size"]))
    return Field(path, group.name, shape, np.dtype(text_of(group.attrs["dtype"])).str, None, is_flac=True)


def find_field(file: Any, name: str, shape: tuple[int | None, ...], kinds: str = "fiu", remedy: str = "") -> Field:
    """None in `shape` is any length. `kinds` are the NumPy kinds of number that it may hold."""
    found, path = member(file, name, remedy), file.file.filename
    if hasattr(found, "dtype"):
        _require_size(found, math.prod(found.chunks or ()) if found.compression else 0, "a chunk of ")
        plain = not found.chunks and not found.external and not found.is_virtual
        field = Field(path, found.name, found.shape or (), found.dtype.str, found.id.get_offset() if plain else None)
    else:
        field = _flac_field(found, path)
    if len(field.shape) != len(shape) or any(b not in (a, None) for a, b in zip(field.shape, shape, strict=True)):
        wanted = ", ".join("any" if each is None else str(each) for each in shape)
        raise InputError(f"{path}: {name} has the shape {field.shape}, and should have ({wanted}). Write it again.")
    if np.dtype(field.dtype).kind not in kinds:
        wanted = "real numbers" if "f" in kinds else "integers"
        raise InputError(f"{path}: {name} holds {np.dtype(field.dtype)}, and should hold {wanted}. Write it again.")
    return field
