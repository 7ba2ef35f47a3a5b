"""What each wider model costs beside Madam's own, in whole `make_maps` calls on 2 ranks that are taken in turn."""

import argparse
import json
import os
import pickle
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import healpy
import numpy as np
from contaminated import ALL_THREE, with_contaminants
from harness import launch, median_run, table
from one_call import memory
from raw import CALIBRATION, DIPOLE, with_raw_signal
from workloads import WORKLOADS

from madam.formats.simulator import simulated_timelines
from madam.pointing.grid import Healpix

RANKS = 2
FINEST = Healpix(8192)
FLAT = {"nside_map": None, "pixel_size": "13.74 arcmin"}  # as nside 256
CASES = {
    "fine": {"sloped": {"pixel_model": "sloped"}},
    "ground": {
        "sloped": {"pixel_model": "sloped"},
        "CAR": {"file_geometry": "CAR"},
        "TAN": {"file_geometry": "TAN"},
        "CAR, fitted": FLAT | {"projection": "CAR"},
    },
    "raw": {"the dipoles": DIPOLE, "calibration": CALIBRATION},
    "plate": {"all three": ALL_THREE},
    "plate-1000": {"all three": ALL_THREE},
}
GROUND = {"ground": WORKLOADS["ground"], "plate": WORKLOADS["ground"]}
GROUND["plate-1000"] = replace(WORKLOADS["ground"], detectors=1000, observations=2, samples=24_000)


def _satellite_angles(name: str, first: int, count: int) -> np.ndarray:
    """(2, detectors, samples)"""
    timelines = simulated_timelines(WORKLOADS[name].survey())
    rows = range(len(timelines.detectors))
    pixels = [
        np.concatenate(
            [
                timelines.pointing(row, first + at, first + min(at + 2**16, count), FINEST).pixels
                for at in range(0, count, 2**16)
            ]
        )
        for row in rows
    ]
    return np.array(healpy.pix2ang(FINEST.side, np.array(pixels), nest=True))


def arguments(name: str, rank: int, folder: Path) -> dict:
    """A rank's of `make_maps`. The files that they name are in the `folder`."""
    if name == "raw":
        survey = WORKLOADS["fine"].survey()
        first = survey.period_samples * (survey.periods * rank // RANKS)
        return with_raw_signal(arguments("fine", rank, folder), survey, first, folder)
    workload = GROUND.get(name) or WORKLOADS[name]
    call, pars = workload.call_arrays(rank, RANKS), workload.pars()
    shape = len(call["dets"]), -1
    weights = call["pixweights"].reshape(*shape, 3)
    if name in GROUND:
        theta, phi = workload.angles(rank, RANKS)
        noise = {"fknee": 0.4, "slope": -2.65, "fmin": 1e-4}
    else:
        theta, phi = _satellite_angles(name, round(call["timestamps"][0] * pars["fsample"]), call["timestamps"].size)
        noise = {key: getattr(workload.survey(), key) for key in ("fknee", "slope", "fmin")}
    given = {"signal": call["signal"].reshape(shape), "theta": theta, "phi": phi, "sigma": call["weights"] ** -0.5}
    given |= {"psi": np.arctan2(weights[..., 2], weights[..., 1], dtype=float) / 2, "periods": call["periods"]}
    given |= {"flags": call["pixels"].reshape(shape) < 0, "fsample": pars["fsample"], "frame": "equatorial"}
    given |= {"base_first": f"{pars['base_first']} s", "kfilter": True, "prior_span": "period"}
    given |= noise | {"nside_map": pars["nside_map"], "seen_only": True}
    return with_contaminants(given, workload, workload.observations_of(rank, RANKS)) if "plate" in name else given


def one_rank(folder: Path, keys: dict) -> None:
    from mpi4py import MPI

    import madam

    comm = MPI.COMM_WORLD
    os.chdir(folder)
    with open(folder / f"{comm.rank}.pickle", "rb") as file:
        given = {key: value for key, value in (pickle.load(file) | keys).items() if value is not None}
    contaminated = given.pop("contaminated", None)
    if contaminated is not None and keys:
        given["signal"] = contaminated
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    comm.Barrier()
    start = time.perf_counter()
    result = madam.make_maps(comm=comm, **given)
    seconds = time.perf_counter() - start
    extra = comm.allreduce(memory("VmHWM") - before) / comm.allreduce(given["signal"].size)
    if comm.rank == 0:
        print(json.dumps({"seconds": seconds, "bytes": extra, "steps": len(result.residuals)}))


def run(folder: Path, keys: dict) -> dict:
    return json.loads(launch(RANKS, __file__, "--one", folder, json.dumps(keys)).splitlines()[-1])


def with_grid_file(folder: Path, keys: dict) -> dict:
    """A first run fits the grid, and its map is the file."""
    if "file_geometry" not in keys:
        return keys
    path = folder / f"{keys['file_geometry']}.fits"
    run(folder, FLAT | {"projection": keys["file_geometry"], "kfirst": False, "file_binmap": str(path)})
    return {"nside_map": None, "file_geometry": str(path)}


def rows_of(name: str, runs: int) -> list[list[object]]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for rank in range(RANKS):
            (folder / f"{rank}.pickle").write_bytes(pickle.dumps(arguments(name, rank, folder), protocol=5))
        cases = {"plain": {}} | {label: with_grid_file(folder, keys) for label, keys in CASES[name].items()}
        rounds = [[run(folder, keys) for keys in cases.values()] for _ in range(runs + 1)][1:]  # the first compiles
    medians = [median_run(list(each)) for each in zip(*rounds, strict=True)]
    return [
        [
            name,
            label,
            f"{own['seconds']:.1f} s",
            f"{own['seconds'] / medians[0]['seconds']:.2f}",
            f"{own['bytes']:.1f}",
            own["steps"],
        ]
        for label, own in zip(cases, medians, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    rows = [row for name in options.workloads for row in rows_of(name, options.runs)]
    print(table(["workload", "model", "time", "over the plain run's", "bytes per sample", "steps"], rows))


if __name__ == "__main__":
    one_rank(Path(sys.argv[2]), json.loads(sys.argv[3])) if sys.argv[1:2] == ["--one"] else main()
