"""A pass over the data: chunks shared among threads, with progress shown and failures noticed."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from madam.destripe.samples import Chunk
from madam.parallel.log import Log
from madam.parallel.team import Team


def _shares(chunks: Sequence[Chunk], workers: int) -> list[Sequence[Chunk]]:
    """Equal work for each thread. The chunks of one baseline stay together, since they add to the same sums."""
    done = np.cumsum([0, *(chunk.stop - chunk.start for chunk in chunks)])
    cuts = [int(np.abs(done - done[-1] * worker / workers).argmin()) for worker in range(workers)]
    for index, cut in enumerate(cuts):
        while 0 < cut < len(chunks) and chunks[cut][:3] == chunks[cut - 1][:3]:
            cut += 1
        cuts[index] = cut
    return [chunks[a:b] for a, b in itertools.pairwise([*cuts, len(chunks)])]


def walk(chunks: Sequence[Chunk], task: Callable[[int, Chunk], None], team: Team, log: Log) -> None:
    """Collective: task(worker, chunk) for each. It ends soon after a failure on any rank, or a signal."""

    def tick(done: float) -> None:
        team.poll()
        log.progress(done)

    with team.together():
        team.workers.walk(_shares(chunks, team.workers.count), task, tick)
