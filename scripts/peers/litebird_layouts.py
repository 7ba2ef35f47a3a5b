"""Scan a sky behind a plate with litebird_sim, shared among ranks in each of its ways, and map the saved files."""

import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np

import madam

NSIDE, LIMIT = 16, 1e-2
SKY = np.random.default_rng(0).normal(size=(3, 12 * NSIDE**2)) * [[1e-4], [1e-5], [1e-5]]
SPLIT = {"split_list_over_processes": False}
# By name: the ranks that write it, and how they divide it.
CASES = {
    "shares": (3, {"n_blocks_time": 3, **SPLIT}),
    "shares_of_two": (2, {"num_of_obs_per_detector": 2, "n_blocks_time": 2, **SPLIT}),
    "grid": (4, {"n_blocks_time": 2, "n_blocks_det": 2, **SPLIT}),
    "one_a_rank": (3, {"num_of_obs_per_detector": 3}),
    "uneven": (2, {"num_of_obs_per_detector": 3}),
}


def write(name: str) -> None:
    import astropy.time
    import litebird_sim as lbs

    simulation = lbs.Simulation(
        base_path=name,
        start_time=astropy.time.Time(2030.2, format="decimalyear"),
        duration_s=21600.5,
        random_seed=1,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    scanning = {"spin_sun_angle_rad": 0.785, "spin_rate_hz": 1 / 310, "precession_rate_hz": 1 / 2900}
    simulation.set_scanning_strategy(lbs.SpinningScanningStrategy(**scanning), delta_time_s=10.0)
    simulation.set_instrument(lbs.InstrumentInfo(name="test", spin_boresight_angle_rad=0.873))
    detectors = [lbs.DetectorInfo(sampling_rate_hz=2.0, net_ukrts=50.0, pol_angle_rad=k * np.pi / 4) for k in range(4)]
    simulation.create_observations(detectors=detectors, **CASES[name][1])
    simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=0.4593, start_angle_rad=0.3))
    simulation.prepare_pointings()
    sky = lbs.HealpixMap(values=healpy.reorder(SKY, n2r=True), nside=NSIDE, coordinates=lbs.CoordinateSystem.Ecliptic)
    lbs.scan_map_in_observations(simulation.observations, maps=sky)
    simulation.write_observations()


def check(label: str, files: list[str]) -> None:
    dataset = {"format": "litebird_sim", "files": files}
    result = madam.run(dataset=dataset, keep=["maps"], nside_map=NSIDE, kfirst=False, file_binmap="!map.fits", info=0)
    seen = result.binned[0] > -1e30
    error = np.std((result.binned - SKY)[1:, seen]) / SKY[1:].std()
    print(f"litebird_sim, {label}: Q and U are off by {error:.1e} of the sky")
    if not error < LIMIT:
        sys.exit("The map is wrong.")


def main() -> None:
    launcher = Path(sys.executable).with_name("mpirun")
    for name, (ranks, _) in CASES.items():
        process = subprocess.run([launcher, "-n", str(ranks), sys.executable, __file__, name], capture_output=True)
        if process.returncode:
            sys.exit(process.stderr.decode()[-4000:])
        files = sorted(map(str, Path(name, "tod").glob("*.h5")))
        check(name, files)
        check(f"{name} without its first file", files[1:])


if __name__ == "__main__":
    write(sys.argv[1]) if sys.argv[1:] else main()
