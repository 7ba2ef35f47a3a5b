"""Inputs of unusual shape, for scaling.py: a small patch at nside 4096, very many detectors, very many files."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

import madam
from madam.parallel.resources import peak_memory
from madam.pointing.grid import Healpix
from madam.products import headers

comm, random = MPI.COMM_WORLD, np.random.default_rng(MPI.COMM_WORLD.rank)
PRIOR = {"kfilter": True, "cglimit": 1e9, "iter_min": 5, "info": 0}


def patch(folder: Path) -> str:
    """100 square degrees, scanned along one axis on each rank. The output is a whole-sky file, then a partial one."""
    import libmadam_wrapper
    from madam.pointing.locating import from_angles

    steps = np.arange(2_000_000)
    along, across = np.radians(10 * np.abs(steps / 1000 % 2 - 1)), np.radians(10 * steps / steps.size)
    theta, phi = (along, across) if comm.rank else (across, along)
    pixels, q, u, *_ = from_angles(theta + np.radians(85), phi, 0.7 * steps, Healpix(4096))
    weights = np.stack([np.stack([1 + 0 * q, sign * q, sign * u], 1) for sign in (1, -1)])
    pars = {"nside_map": 4096, "base_first": 200, "path_output": folder, "iter_max": 20, "info": 0}
    for cut in (False, True):
        arrays = steps.astype(float), np.tile(pixels, 2), weights, random.normal(size=2 * steps.size)
        libmadam_wrapper.destripe(comm, pars | {"write_cut": cut}, ["a", "b"], [1, 1], *arrays, [0], [0, 0], [], [], [])
    sizes = [(folder / name).stat().st_size / 1e6 for name in ("madam_map.fits", "madam_map_001.fits")]
    peak = comm.allreduce(peak_memory(), MPI.MAX)
    return (
        f"100 square degrees at nside 4096\t{peak / 1e6:.0f} MB per rank in all; the map is {sizes[0]:.0f} MB whole "
        f"and {sizes[1]:.0f} MB partial"
    )


def growth(title: str, count: int, prepare: Callable[[int], Callable[[], object]]) -> str:
    seconds = []
    for size in (8, count // 4, count):  # the first loads the kernels
        work, start = prepare(size), time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return f"{count:,} {title}\t{seconds[2]:.1f} s, {seconds[2] / seconds[1]:.1f}× the time of a quarter as many"


def detectors(folder: Path) -> str:
    """All on the same pixels, which is the worst case for finding pairs, and each with noise of its own."""

    def prepare(count: int) -> Callable[[], object]:
        arrays = {
            "pixels": random.integers(0, 768, 2000),
            "psi": random.uniform(0, 3, (count, 2000)),
            "fknee": random.uniform(0.01, 0.1, count),
        }
        return lambda: madam.make_maps(
            random.normal(size=(count, 2000)), fsample=1, slope=-1.5, nside_map=8, base_first=10, **arrays, **PRIOR
        )

    return growth("detectors", 1000, prepare)


def files(folder: Path) -> str:
    def prepare(count: int) -> Callable[[], object]:
        lines = ["fsample = 1", "tod_info = 1 1 s", "detector_info = 1 0 T 1 -1.5 0.05 1e-4 1 a"]
        for k in range(count):
            rows = random.uniform(0, 3, (100, 3)).astype(">f4").view([(name, ">f4") for name in "abc"]).ravel()
            (folder / f"{k}.fits").write_bytes(
                headers.primary([]) + headers.whole_table("P", rows) + headers.whole_table("S", rows)
            )
            lines += [f"file_point = 1 {folder}/{k}.fits", f"file_tod = 1 1 {folder}/{k}.fits[2]"]
        (folder / "many.sim").write_text("\n".join(lines))
        return lambda: madam.run(simulation=folder / "many.sim", nside_map=2, base_first=10, keep=["maps"], **PRIOR)

    return growth("files of 100 samples", 20_000, prepare)


if __name__ == "__main__":
    row = {"patch": patch, "detectors": detectors, "files": files}[sys.argv[1]](Path(sys.argv[2]))
    if comm.rank == 0:
        print(row)
