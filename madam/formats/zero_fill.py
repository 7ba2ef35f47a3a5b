"""A copy that stops after its size was reserved leaves a file that ends in zeros. Read as data, they look like sky."""

import os

from madam.errors import InputError

LEAST_RUN = 32  # bytes
WINDOW = 1 << 18


def is_zero(path: str, start: int, stop: int) -> bool:
    with open(path, "rb") as file:
        return not os.pread(file.fileno(), stop - start, start).strip(b"\0")


def start_of_last_zeros(path: str) -> int:
    """The file's size if it ends otherwise."""
    with open(path, "rb") as file:
        stop, size = os.fstat(file.fileno()).st_size, 1 << 12
        while stop:
            start = max(stop - size, 0)
            if kept := len(os.pread(file.fileno(), stop - start, start).rstrip(b"\0")):
                return start + kept
            stop, size = start, WINDOW
    return 0


def stops_abruptly(path: str, start: int, zeros: int, run: int) -> bool:
    """Have the data from `start` no `run` of zero bytes shortly before `zeros`? Sparse data may end in one."""
    first = max(start, zeros - WINDOW)
    with open(path, "rb") as file:
        return zeros - first >= run and bytes(run) not in os.pread(file.fileno(), zeros - first, first)


def refusal(path: str, zeros: int) -> InputError:
    return InputError(f"{path} is all zeros from byte {zeros} on, like a copy that did not finish. Copy it again.")
