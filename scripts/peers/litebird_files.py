"""Save litebird_sim simulations with 1/f noise, map them from disk, and compare with litebird_sim's own destriper."""

import json
import subprocess
import sys
from pathlib import Path

import h5py
import healpy
import numpy as np
from comparison import compare, our_map

NSIDE, BASELINE = 16, 120
# By name: the ranks that write it, and how they divide it.
CASES = {
    "quaternions": (1, {"num_of_obs_per_detector": 3}),
    "angles": (1, {"num_of_obs_per_detector": 3}),
    "dates": (1, {"num_of_obs_per_detector": 3}),
    "time_split": (2, {"num_of_obs_per_detector": 2, "n_blocks_time": 2, "split_list_over_processes": False}),
    "detector_split": (2, {"num_of_obs_per_detector": 3, "n_blocks_det": 2, "split_list_over_processes": False}),
}


def simulate(name: str, division: dict) -> object:
    """Without any signal."""
    import astropy.time
    import litebird_sim as lbs

    simulation = lbs.Simulation(
        base_path=name,
        start_time=astropy.time.Time("2030-03-01T06:00:00") if name == "dates" else 0.0,
        duration_s=4 * 86400.0,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    scanning = {"spin_sun_angle_rad": 0.785, "spin_rate_hz": 1 / 1200, "precession_rate_hz": 1 / 11540}
    simulation.set_scanning_strategy(lbs.SpinningScanningStrategy(**scanning))
    simulation.set_instrument(lbs.InstrumentInfo(name="test", spin_boresight_angle_rad=0.873))
    detectors = [
        lbs.DetectorInfo(
            name=f"{k // 2}{'TB'[k % 2]}",
            sampling_rate_hz=1.0,
            net_ukrts=50.0 + 5 * k,
            fknee_mhz=20.0,
            fmin_hz=1e-5,
            alpha=1.5,
            pol_angle_rad=np.radians(20 + 45 * (k // 2) + 90 * (k % 2)),
            quat=np.array([np.sin(0.02 * (k // 2)), 0, 0, np.cos(0.02 * (k // 2))]),
        )
        for k in range(4)
    ]
    simulation.create_observations(detectors=detectors, **division)
    simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=0.4593, start_angle_rad=0.3))
    simulation.prepare_pointings()
    return simulation


def destripe(name: str, simulation: object) -> None:
    import litebird_sim as lbs

    parameters = lbs.DestriperParameters(samples_per_baseline=BASELINE, iter_max=500, threshold=1e-14)
    result = lbs.make_destriped_map(NSIDE, simulation.observations, params=parameters)
    if lbs.MPI_COMM_WORLD.rank == 0:
        np.save(f"{name}/maps.npy", [result.destriped_map, result.binned_map])


def write(name: str) -> None:
    simulation = simulate(name, CASES[name][1])
    simulation.add_noise(noise_type="one_over_f")
    simulation.write_observations(write_full_pointings=name == "angles", pointings_dtype=np.float64)
    if name != "detector_split":
        destripe(name, simulation)


def destripe_undivided(name: str) -> None:
    """litebird_sim's destriper diverges when ranks divide the detectors, so it gets their samples on one rank."""
    simulation = simulate(name, {"num_of_obs_per_detector": CASES[name][1]["num_of_obs_per_detector"]})
    for path in Path(name, "tod").glob("*.h5"):
        with h5py.File(path) as file:
            observation = simulation.observations[file.attrs["local_index"]]
            for record, samples in zip(json.loads(file["tod"].attrs["detectors"]), file["tod"], strict=True):
                observation.tod[list(observation.name).index(record["name"])] = samples
    destripe(name, simulation)


def launch(ranks: int, step: str, name: str) -> None:
    launcher = Path(sys.executable).with_name("mpirun")
    process = subprocess.run([launcher, "-n", str(ranks), sys.executable, __file__, step, name], capture_output=True)
    if process.returncode:
        sys.exit(process.stderr.decode()[-4000:])


def main() -> None:
    for name, (ranks, _) in CASES.items():
        launch(ranks, "write", name)
        if name == "detector_split":
            launch(1, "destripe_undivided", name)
        theirs = (healpy.reorder(each, r2n=True) for each in np.load(f"{name}/maps.npy"))
        dataset = {"format": "litebird_sim", "files": f"{name}/tod"}
        ours = our_map(name, dataset, nside_map=NSIDE, base_first=BASELINE, to_galactic=True, pixlim_cross=1e-6)
        compare(f"litebird_sim, {name}", ours, *theirs)


if __name__ == "__main__":
    {"write": write, "destripe_undivided": destripe_undivided}[sys.argv[1]](sys.argv[2]) if sys.argv[1:] else main()
