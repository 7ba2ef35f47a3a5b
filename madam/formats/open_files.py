"""The few files that a thread keeps open."""

import os
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np

OPEN_FILES = 32


class Recent(OrderedDict):
    """The values that were used last."""

    def __init__(self, most: int) -> None:
        super().__init__()
        self._most = most

    def use(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self:
            self[key] = make()
            if len(self) > self._most:
                self.popitem(last=False)
        self.move_to_end(key)
        return self[key]


class _Descriptor:
    def __init__(self, path: str) -> None:
        self.number = -1
        self.number = os.open(path, os.O_RDONLY)

    def __del__(self) -> None:
        if self.number >= 0:
            os.close(self.number)


class OpenFiles:
    def __init__(self) -> None:
        self._recent = Recent(OPEN_FILES)

    def descriptor(self, path: str) -> int:
        return self._recent.use(path, lambda: _Descriptor(path)).number

    def fill(self, array: np.ndarray, path: str, offset: int) -> None:
        """Raises EOFError if the file is too short."""
        rest = array.reshape(-1).view(np.uint8).data
        while len(rest):  # network file systems may give less than was asked for
            count = os.preadv(self.descriptor(path), [rest], offset)
            if not count:
                raise EOFError
            rest, offset = rest[count:], offset + count
