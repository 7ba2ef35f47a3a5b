"""Map atmosphere-like noise from TOAST's ground simulator through toast.ops.Madam, with PSDs from its NoiseEstim.

    mpirun -n 2 python scripts/validation/toast_ground.py

It needs TOAST, and uses whichever `libmadam_wrapper` Python finds first: ours, or libmadam's own.
"""

import datetime
import sys
import tempfile
from pathlib import Path

import healpy
import numpy as np
import toast
from astropy import units as u
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

import libmadam_wrapper

NSIDE, NET, KNEE, ALPHA = 128, 300e-6 * u.K * u.s**0.5, 0.3 * u.Hz, 2.7
SITE = {"site_name": "Atacama", "site_lat": -22.96 * u.deg, "site_lon": -67.79 * u.deg, "site_alt": 5200 * u.m}
OURS = libmadam_wrapper.destripe.__module__ == "madam.libmadam"


def schedule() -> GroundSchedule:
    """One field, rising and setting, on each of three days."""
    scans = []
    for day in range(3):
        for hour, azimuth, rising in ((0, 118, True), (5.3, 222, False)):
            start = datetime.datetime(2030, 1, 1 + day, tzinfo=datetime.UTC) + datetime.timedelta(hours=hour)
            scans.append(
                GroundScan(
                    name=f"field-{day}-{rising}",
                    start=start,
                    stop=start + datetime.timedelta(minutes=30),
                    boresight_angle=0 * u.deg,
                    az_min=azimuth * u.deg,
                    az_max=(azimuth + 20) * u.deg,
                    el=50 * u.deg,
                )
            )
    return GroundSchedule(scans, telescope_name="telescope", **SITE)


def simulate(comm: object) -> toast.Data:
    focalplane = fake_hexagon_focalplane(
        n_pix=7,
        width=4 * u.deg,
        sample_rate=40 * u.Hz,
        psd_net=NET,
        psd_fknee=KNEE,
        psd_alpha=ALPHA,
        psd_fmin=1e-4 * u.Hz,
    )
    site = toast.GroundSite(*SITE.values())
    data = toast.Data(toast.Comm(world=comm))
    ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=focalplane, site=site),
        schedule=schedule(),
        hwp_angle="hwp_angle",
        hwp_rpm=59.0,
        weather="atacama",
        median_weather=True,
        detset_key="pixel",
    ).apply(data)
    ops.DefaultNoiseModel(noise_model="true").apply(data)
    ops.SimNoise(noise_model="true").apply(data)
    ops.NoiseEstim(out_model="estimated", lagmax=20_000, nbin_psd=300, shared_flag_mask=1).apply(data)
    return data


def map_noise(data: toast.Data, folder: Path, noise_model: str, **pars: object) -> str:
    """The rms of the map over the white noise's, in I and in Q and U, in pixels with over 1,000 hits."""
    pointing = ops.PointingDetectorSimple()
    outputs = {"write_map": True, "write_hits": True, "write_wcov": True, "path_output": str(folder), "info": 2}
    ops.Madam(
        params={"kfilter": True, "base_first": 0.5, "iter_max": 300, "nside_map": NSIDE, "nside_cross": NSIDE}
        | outputs
        | pars,
        pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=NSIDE),
        stokes_weights=ops.StokesWeights(detector_pointing=pointing, mode="IQU", hwp_angle="hwp_angle"),
        noise_model=noise_model,
    ).apply(data)
    if data.comm.world_rank:
        return ""
    sky, header = healpy.read_map(folder / "madam_map.fits", None, nest=True, h=True)
    hits = healpy.read_map(folder / "madam_hmap.fits", nest=True)
    deep = (hits > 1000) & (sky[0] > -1e30)
    scaled = (sky[:, deep] - [[np.average(sky[0, deep], weights=hits[deep])], [0], [0]]) * np.sqrt(hits[deep])
    sigma, cards = (NET * (40 * u.Hz) ** 0.5).to_value(u.K), dict(header)
    if not cards.get("CONVERGD", True):
        sys.exit(f"CG did not converge with {noise_model} PSDs and {pars}.")
    intensity, polarisation = np.sqrt(np.mean(scaled[0] ** 2)), np.sqrt(np.mean(scaled[1:] ** 2) / 2)
    return f"{cards.get('CGSTEPS', 'see the log')} | {intensity / sigma:.2f} | {polarisation / sigma:.2f}"


def main() -> None:
    comm = toast.get_world()[0]
    data, rows = simulate(comm), []
    for noise_model in ("estimated", "true"):
        for ends in ("free", "pinned") if OURS else ("libmadam",):
            with tempfile.TemporaryDirectory() as own:
                folder = Path(comm.bcast(own) if comm else own)
                result = map_noise(data, folder, noise_model, **({"prior_ends": ends} if OURS else {}))
                rows.append(f"| {noise_model} | {ends} | {result} |")
    if not data.comm.world_rank:
        print("\n".join(["| PSDs | ends | steps | noise in I | in Q and U |", "|---|---|---|---|---|", *rows]))


if __name__ == "__main__":
    main()
