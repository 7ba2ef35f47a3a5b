"""Full-sky I, Q, U at nside 2048 from `make_maps` on 2 ranks, whose covariance is 2.4 GB. Needs 20 GB of memory."""

import sys

import numpy as np
from common import require, shell

PIXELS = 12 * 2048**2


def on_ranks() -> None:
    from mpi4py import MPI

    import madam
    from madam.parallel.team import Team

    comm = MPI.COMM_WORLD
    sums = [int(each.sum()) for each in Team(comm).gather(np.full(2**31 + 8, comm.rank + 1, np.uint8))]
    pixels = np.arange(PIXELS * comm.rank // 2, PIXELS * (comm.rank + 1) // 2, dtype=np.int32)
    signal, psi = np.broadcast_to((pixels % 1000).astype("f4"), (3, pixels.size)), np.pi / 3 * np.arange(3)[:, None]
    result = madam.make_maps(signal, pixels=pixels, psi=psi, fsample=1, nside_map=2048, kfirst=False, comm=comm)
    right = np.allclose(result.destriped[0, ::101], np.arange(0, PIXELS, 101) % 1000, atol=1e-3)
    right &= np.allclose(result.covariance[:, ::101].T, [1 / 3, 0, 0, 2 / 3, 0, 2 / 3], atol=1e-6)
    library = f"{MPI.get_vendor()[0]} {MPI.get_vendor()[1][0]}"
    require(
        right, f"rank {comm.rank} of {library} got its maps, the largest of {result.covariance.nbytes / 1e9:.1f} GB"
    )
    require(sums == [2**31 + 8, 2**32 + 16], "and one message of over 2 GB from each rank")


if __name__ == "__main__":
    on_ranks() if sys.argv[1:] else print(shell("mpirun", "-n", 2, sys.executable, __file__, "on-ranks"), end="")
