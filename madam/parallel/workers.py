"""The threads of one rank."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
Item = TypeVar("Item")


class Workers:
    """Worker 0 is the calling thread, the only one that may use MPI."""

    def __init__(self, count: int = 1) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1))  # starts no thread until it gets work

    def each(self, task: Callable[[int], T]) -> list[T]:
        """task(worker) on every worker."""
        others = [self._pool.submit(task, worker) for worker in range(1, self.count)]
        try:
            first = task(0)
        finally:
            if others:
                wait(others)
        return [first, *(other.result() for other in others)]

    def ranges(self, size: int, task: Callable[[int, int], T]) -> list[T]:
        """task(start, stop) on equal parts of range(size)."""
        return self.each(lambda worker: task(size * worker // self.count, size * (worker + 1) // self.count))

    def walk(
        self, shares: Sequence[Sequence[Item]], task: Callable[[int, Item], None], tick: Callable[[float], None]
    ) -> None:
        """task(worker, item) over each worker's share. `tick(fraction done)` runs on worker 0, and may raise."""
        failed = threading.Event()

        def walk_share(worker: int) -> None:
            try:
                for done, item in enumerate(shares[worker]):
                    if failed.is_set():
                        return
                    if worker == 0:
                        tick(done / len(shares[0]))
                    task(worker, item)
            except BaseException:
                failed.set()
                raise

        self.each(walk_share)
