"""Sending data of any size to the ranks that deal with them, a parcel at a time."""

import os
from collections.abc import Callable, Iterable
from typing import TypeVar

from madam.parallel.team import Team

Parcel = TypeVar("Parcel")
TAG = 3


def funnel(team: Team, parcels: Iterable[tuple[int, Parcel]], receive: Callable[[Parcel], object]) -> None:
    """Collective: call `receive` on the rank that each parcel names. No rank holds more than two parcels.

    A send ends only once it is received, so a barrier that ranks enter after their last one shows that all is done.
    """
    comm, waiting, errors = team.comm, iter(parcels), list[Exception]()
    sending = barrier = None
    while barrier is None or not barrier.Test():
        message = comm.improbe(tag=TAG)
        try:
            if message:
                arrived = message.recv()
                if not errors:  # after a failure, the others must still get rid of theirs
                    receive(arrived)
            elif barrier is not None or (sending is not None and not sending.Test()):
                os.sched_yield()
            elif (addressed := None if errors else next(waiting, None)) is None:
                barrier = comm.Ibarrier()
            elif addressed[0] == team.rank:
                receive(addressed[1])
            else:
                sending = comm.issend(addressed[1], addressed[0], TAG)
        except Exception as error:
            errors.append(error)
    with team.together():
        if errors:
            raise errors[0]
