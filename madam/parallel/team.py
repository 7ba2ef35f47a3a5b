"""The ranks of one run: their collective operations, and failing together."""

import contextlib
import copy
import hashlib
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from madam.errors import InputError, Interrupted, MadamError
from madam.parallel.lone_failure import abort_at_exit_if_alone
from madam.parallel.process_limits import out_of_memory_advice
from madam.parallel.workers import Workers

T = TypeVar("T")
POLL_SECONDS = 0.1
TREE_TAG = 2
MOST_REDUCED = 1 << 26  # values in one message; before MPI 4, counts have 31 bits


class _AnotherRankFailed(Exception):
    pass


class Team:
    """Ranks, each with its `workers`. Every method is collective, except `poll` and `with_threads`."""

    def __init__(self, comm: Any = None, asked_to_stop: Callable[[], bool] = lambda: False) -> None:
        self.workers = Workers()
        self.asked_to_stop = asked_to_stop  # has this rank had a signal?
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.rank: int = self.comm.Get_rank()
        self.size: int = self.comm.Get_size()
        self._objects = pkl5.Intracomm(self.comm)  # its pickles may be larger than 2 GB
        self._vote: Any = None
        self._ballot = np.zeros(2, np.int32)  # has failed, is still working
        self._tally = np.zeros(2, np.int32)
        self._next_poll = 0.0
        self._subteams: dict[str, Team] = {}

    def copy(self) -> "Team":
        """On a communicator of its own, so that its messages never meet the caller's. It must be closed."""
        return Team(self.comm.Dup(), self.asked_to_stop)

    def with_threads(self, count: int) -> "Team":
        """The same ranks and communicators."""
        team = copy.copy(self)
        team.workers = Workers(count)
        return team

    def split(self, label: tuple[str, ...]) -> "Team":
        """The ranks that give the same label, which each must keep from call to call."""
        digest = hashlib.sha256(repr(label).encode()).hexdigest()
        if digest not in self._subteams:
            self._subteams[digest] = Team(self.comm.Split(self.gather(digest).index(digest)))
        return self._subteams[digest]

    def close(self) -> None:
        """Release the communicator, which must be this team's own, and those split from it."""
        for part in self._subteams.values():
            part.close()
        if not MPI.Is_finalized():
            self.comm.Free()

    def _reduce(self, value: Any, operation: Any) -> Any:
        result = np.array(value, order="C")
        for start in range(0, result.size, MOST_REDUCED) if self.size > 1 else ():
            self.comm.Allreduce(MPI.IN_PLACE, result.reshape(-1)[start : start + MOST_REDUCED], operation)
        return result if result.ndim else result.item()

    def sum(self, value: Any) -> Any:
        """The sum over ranks of a number or an array."""
        return self._reduce(value, MPI.SUM)

    def max(self, value: Any) -> Any:
        return self._reduce(value, MPI.MAX)

    def sum_before(self, values: np.ndarray) -> np.ndarray:
        """The sum of an array over the lower ranks."""
        result = np.empty_like(values)
        self.comm.Scan(values, result, MPI.SUM)
        return result - values

    def _branches(self) -> tuple[int, list[int]]:
        """This rank's parent in a binomial tree, and its children. MPI's own gathers make rank 0 talk to every rank."""
        span = self.rank & -self.rank or self.size
        children = (self.rank + (1 << k) for k in range((span - 1).bit_length()))
        return self.rank - span, [each for each in children if each < self.size]

    def gather_on_root(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and nothing elsewhere."""
        (parent, children), values = self._branches(), [value]
        for child in children:
            values += self._objects.recv(None, child, TREE_TAG)
        if self.rank:
            self._objects.send(values, parent, TREE_TAG)
        return [] if self.rank else values

    def scatter(self, values: list[T]) -> T:
        """Each rank's item of the list on rank 0."""
        parent, children = self._branches()
        values = self._objects.recv(None, parent, TREE_TAG) if self.rank else values
        for child in reversed(children):
            self._objects.send(values[child - self.rank :], child, TREE_TAG)
            values = values[: child - self.rank]
        return values[0]

    def from_root(self, value: T) -> T:
        """Rank 0's value. It is not copied there."""
        if self.size == 1:
            return value
        received = self._objects.bcast(value)
        return received if self.rank else value

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self.from_root(self.gather_on_root(value))

    def on_root(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0 alone; every rank gets its result or its error."""
        result = None
        with self.together():
            if self.rank == 0:
                result = function()
        return self.from_root(result)  # type: ignore[return-value]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """A block without collective calls. If it fails on any rank, all raise the same error."""
        error: Exception | None = None
        try:
            yield
        except _AnotherRankFailed:
            pass
        except MemoryError:
            error = InputError(f"Rank {self.rank} ran out of memory. {out_of_memory_advice()}")
        except Exception as caught:
            error = caught
        if self.size > 1 and self._anyone_failed(error is not None):
            first = -self.max(-(self.size if error is None else self.rank))
            shared = error if isinstance(error, MadamError) else MadamError(f"Rank {first} failed: {error!r}")
            raise self.comm.bcast(shared, root=first) from (None if isinstance(error, MadamError) else error)
        if error is not None:
            raise error

    def poll(self) -> None:
        """Call often inside a long `together` block, which then ends soon after another rank fails."""
        if self.asked_to_stop():
            raise Interrupted("Stopped by a signal during a pass over the data. Run the same command again.")
        if self.size == 1 or time.monotonic() < self._next_poll:
            return
        self._next_poll = time.monotonic() + POLL_SECONDS
        if self._vote is not None:
            if not self._vote.Test():
                return
            if self._tally[0]:
                raise _AnotherRankFailed
        self._start_vote(failed=False, working=True)

    def _start_vote(self, failed: bool, working: bool) -> None:
        self._ballot[:] = failed, working
        self._vote = self.comm.Iallreduce(self._ballot, self._tally, MPI.MAX)

    def _anyone_failed(self, failed: bool) -> bool:
        """Join the rounds of voting until one shows a failure, or that nobody is working."""
        while True:
            if self._vote is None:
                self._start_vote(failed, working=False)
            self._vote.Wait()
            self._vote = None
            if self._tally[0] or not self._tally[1]:
                return bool(self._tally[0])


@contextlib.contextmanager
def own_team(comm: Any) -> Iterator[Team]:
    """Collective: a team for one library call. If a rank fails alone, the job ends when that rank's Python does."""
    with contextlib.closing(Team(comm).copy()) as team, abort_at_exit_if_alone(team.comm):
        yield team
