"""Map litebird_sim's and TOAST's objects in memory, on any ranks, and compare with the maps of their saved files."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

LIMIT = 1e-4  # of the map's rms; TOAST saves spectra in single precision
KEYS = {"kfilter": True, "cglimit": 1e-18, "pixlim_cross": 1e-6}
CASES = {
    "litebird_sim": {"quaternions": 1, "dates": 1, "time_split": 2, "detector_split": 2},
    "toast": {"one rank": 1, "by observation": 2, "by detector": 2, "idle": 4, "estimated": 1},
}


def of_litebird_sim(case: str) -> tuple[object, dict, dict]:
    from litebird_files import CASES, simulate

    simulation = simulate(case, CASES[case][1])
    simulation.add_noise(noise_type="one_over_f")
    for each in simulation.observations:
        each.global_flags = (np.arange(each.n_samples) % 97 == 0).astype(np.uint32)
        each.local_flags = (np.abs(each.tod) > 2e-4).astype(np.uint32)
    simulation.write_observations(tod_dtype=None)
    keys = {"nside_map": 16, "base_first": "60 s", "to_galactic": True}
    keys |= {"remove_dipole": "total"} if case == "dates" else {}
    keys |= {"prior_span": "period"} if case == "time_split" else {}  # where the ranks take turns
    return simulation, {"format": "litebird_sim", "files": f"{case}/tod"}, keys


def of_toast(case: str) -> tuple[object, dict, dict]:
    from toast import ops
    from toast_files import simulate

    data = simulate(group_size=2 if case == "by detector" else 1)
    if case == "estimated":
        ops.NoiseEstim(out_model="noise_model", lagmax=200, nbin_psd=32, nsum=1).apply(data)
    ops.SaveHDF5(volume=case).apply(data)
    keys = {"nside_map": 64, "base_first": "2 s", "remove_dipole": "orbital", "plate_harmonics": 2}
    return data, {"format": "toast", "files": case, "view": "scanning"}, keys | {"dataset": {"view": "scanning"}}


def compare(package: str, case: str) -> None:
    from mpi4py import MPI

    import madam

    objects, dataset, keys = {"litebird_sim": of_litebird_sim, "toast": of_toast}[package](case)
    MPI.COMM_WORLD.Barrier()
    saved = madam.run(keep="maps", info=0, **KEYS | keys | {"dataset": dataset})
    live = madam.make_maps(objects, **KEYS | keys)
    solved = saved.destriped[0] > -1e30
    difference = np.std((live.destriped - saved.destriped)[:, solved], axis=1) / np.std(
        saved.destriped[:, solved], axis=1
    )
    if MPI.COMM_WORLD.rank == 0:
        print(f"{package}, {case}: I, Q, U differ by {', '.join(f'{each:.1e}' for each in difference)}")
    if not (np.array_equal(live.hits, saved.hits) and np.all(difference < LIMIT)):
        sys.exit("The maps differ.")


def main(package: str) -> None:
    for case, ranks in CASES[package].items():
        command = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
        environment = os.environ | {
            "LIVE": "1",
            "PYTHONPATH": f"{Path(__file__).parent}:{os.environ.get('PYTHONPATH', '')}",
        }
        process = subprocess.run([*command, package, case], env=environment, capture_output=True, text=True)
        print(*(line for line in process.stdout.splitlines() if line.startswith(package)))
        if process.returncode:
            sys.exit(process.stderr[-4000:])


if __name__ == "__main__":
    compare(*sys.argv[1:]) if sys.argv[2:] else main(sys.argv[1])
