"""The headers of all tables, compressed, so that a rank holds a few bytes for each that it does not read."""

import functools
import pickle
import zlib
from collections.abc import Mapping, Sequence

from madam.formats.tables.columns import FileTable

Key = tuple[str, ...]  # of a timeline: (point_ID,) or (component, detector), or COMMON
COMMON: Key = ()
Pages = dict[Key, list[bytes]]
PAGE_TABLES = 64  # of one timeline


def pack(tables: Mapping[Key, Sequence[FileTable]]) -> Pages:
    return {
        key: [
            zlib.compress(pickle.dumps(own[first : first + PAGE_TABLES])) for first in range(0, len(own), PAGE_TABLES)
        ]
        for key, own in tables.items()
    }


class Catalogue:
    def __init__(self, pages: Pages) -> None:
        self._page = functools.lru_cache(2 * len(pages) + 256)(
            lambda key, number: pickle.loads(zlib.decompress(pages[key][number]))
        )

    def table(self, key: Key, observation: int) -> FileTable:
        number, within = divmod(observation, PAGE_TABLES)
        return self._page(key, number)[within]
