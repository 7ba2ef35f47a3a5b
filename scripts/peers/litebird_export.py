"""Export a small litebird_sim simulation, map it with the `madam` command as written, and check the sky comes back."""

import subprocess
import sys
from pathlib import Path

import healpy
import litebird_sim as lbs
import numpy as np
from litebird_sim.madam import save_simulation_for_madam

NSIDE, BASELINE = 8, 120

simulation = lbs.Simulation(
    base_path="litebird",
    start_time=0.0,
    duration_s=4 * 86400.0,
    random_seed=1,
    imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
)
simulation.set_scanning_strategy(
    lbs.SpinningScanningStrategy(spin_sun_angle_rad=0.785, spin_rate_hz=1 / 1200, precession_rate_hz=1 / 11540)
)
simulation.set_instrument(lbs.InstrumentInfo(name="test", spin_boresight_angle_rad=0.873))
angles = {"0A_T": 0, "0A_B": 90, "1B_T": 45, "1B_B": 135}
detectors = [
    lbs.DetectorInfo(name=name, sampling_rate_hz=1.0, net_ukrts=50.0, pol_angle_rad=np.radians(angle))
    for name, angle in angles.items()
]
simulation.create_observations(detectors=detectors, num_of_obs_per_detector=3)
simulation.prepare_pointings()

random = np.random.default_rng(0)
sky = random.normal(size=(3, 12 * NSIDE**2))
simulation.fill_tods(maps=lbs.HealpixMap(sky, nside=NSIDE, coordinates=lbs.CoordinateSystem.Ecliptic))
for observation in simulation.observations:
    observation.tod += 10 * random.normal(size=(4, observation.n_samples // BASELINE)).repeat(BASELINE, axis=1)

parameters = lbs.ExternalDestriperParameters(nside=NSIDE, baseline_length_s=BASELINE, iter_max=200)
save_simulation_for_madam(sim=simulation, params=parameters, use_gzip=True)
(parameter_file,) = Path("litebird").rglob("madam.par")
subprocess.run([sys.executable, "-m", "madam", parameter_file], check=True)

(map_file,) = Path().rglob("destriped.fits")
destriped = healpy.read_map(map_file, field=None)
error = (destriped - sky)[:, destriped[0] > -1e30]
error[0] -= np.median(error[0])
print(f"{error.shape[1]} pixels, median error {np.median(np.abs(error)):.1e} on a sky of rms 1 under stripes of 10")
sys.exit(0 if error.shape[1] > 200 and np.median(np.abs(error)) < 1e-3 else "The map is not the input sky.")
