"""Save litebird_sim simulations with 1/f noise, map them from disk, and compare with litebird_sim's own destriper."""

import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np
from comparison import compare, our_map

NSIDE, BASELINE = 16, 120
# By name: the ranks that write it, and how they divide it.
CASES = {
    "quaternions": (1, {"num_of_obs_per_detector": 3}),
    "angles": (1, {"num_of_obs_per_detector": 3}),
    "time_split": (2, {"num_of_obs_per_detector": 2, "n_blocks_time": 2, "split_list_over_processes": False}),
    "detector_split": (2, {"num_of_obs_per_detector": 3, "n_blocks_det": 2, "split_list_over_processes": False}),
}


def simulate(name: str) -> None:
    """Writes the observations, and litebird_sim's own maps."""
    import astropy.time
    import litebird_sim as lbs

    simulation = lbs.Simulation(
        base_path=name,
        start_time=astropy.time.Time("2030-03-01T06:00:00") if name == "detector_split" else 0.0,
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
    simulation.create_observations(detectors=detectors, **CASES[name][1])
    simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=0.4593, start_angle_rad=0.3))
    simulation.prepare_pointings()
    simulation.add_noise(noise_type="one_over_f")
    simulation.write_observations(write_full_pointings=name == "angles", pointings_dtype=np.float64)
    parameters = lbs.DestriperParameters(samples_per_baseline=BASELINE, iter_max=500, threshold=1e-14)
    result = lbs.make_destriped_map(NSIDE, simulation.observations, params=parameters)
    if lbs.MPI_COMM_WORLD.rank == 0:
        np.save(f"{name}/maps.npy", [result.destriped_map, result.binned_map])


def main() -> None:
    for name, (ranks, _) in CASES.items():
        launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)]
        subprocess.run([*launcher, sys.executable, __file__, name], check=True)
        theirs = (healpy.reorder(each, r2n=True) for each in np.load(f"{name}/maps.npy"))
        dataset = {"format": "litebird_sim", "files": f"{name}/tod"}
        ours = our_map(name, dataset, nside_map=NSIDE, base_first=BASELINE, to_galactic=True, pixlim_cross=1e-6)
        compare(f"litebird_sim, {name}", ours, *theirs)


if __name__ == "__main__":
    simulate(sys.argv[1]) if sys.argv[1:] else main()
