"""Save a TOAST ground simulation with 1/f noise, map it from disk, and compare with TOAST's own MapMaker."""

import datetime
import os

if "LIVE" not in os.environ:
    os.environ["MPI_DISABLE"] = "1"  # a process that has started MPI cannot call mpirun

import healpy
import numpy as np
import toast
from astropy import units as u
from comparison import compare, our_map
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

NSIDE, FSAMPLE, BASELINE, RCOND = 64, 20, 100, 1e-3
SITE = {"site_name": "Atacama", "site_lat": -22.96 * u.deg, "site_lon": -67.79 * u.deg, "site_alt": 5200 * u.m}


def simulate(leakage: float = 0.05, group_size: int = 0) -> toast.Data:
    """One field, rising and setting, with a plate, leakage, flagged samples and one detector cut."""
    scans = []
    for day, (hour, azimuth) in enumerate([(0, 118), (5.3, 222), (0.1, 118)]):
        start = datetime.datetime(2030, 1, 1 + day, tzinfo=datetime.UTC) + datetime.timedelta(hours=hour)
        angles = {"boresight_angle": 0, "az_min": azimuth, "az_max": azimuth + 20, "el": 50}
        times = {"start": start, "stop": start + datetime.timedelta(minutes=20)}
        scans.append(GroundScan(name=f"field-{day}", **times, **{key: each * u.deg for key, each in angles.items()}))
    noise = {"psd_net": 3e-4 * u.K * u.s**0.5, "psd_fknee": 0.3 * u.Hz, "psd_alpha": 2.0, "psd_fmin": 1e-4 * u.Hz}
    plane = fake_hexagon_focalplane(n_pix=7, width=4 * u.deg, sample_rate=FSAMPLE * u.Hz, epsilon=leakage, **noise)
    data = toast.Data(toast.Comm(toast.get_world()[0], group_size))
    ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=plane, site=toast.GroundSite(*SITE.values())),
        schedule=GroundSchedule(scans, telescope_name="telescope", **SITE),
        hwp_angle="hwp_angle",
        hwp_rpm=59.0,
        weather="atacama",
        median_weather=True,
    ).apply(data)
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise().apply(data)
    random = np.random.default_rng(0)
    for observation in data.obs:
        glitches = random.random(observation.detdata["flags"].data.shape) < 0.02
        observation.detdata["flags"].data[glitches] = 2
        observation.detdata["signal"].data[glitches] = 100
    for observation in (each for each in data.obs if each.name.startswith("field-1")):
        observation.update_local_detector_flags({observation.local_detectors[3]: 1})
    return data


def their_maps(data: toast.Data) -> list[np.ndarray]:
    """Destriped and binned."""
    masks = {"det_mask": 7, "det_flag_mask": 7}
    pointing = ops.PointingDetectorSimple(view="scanning")
    binning = ops.BinMap(
        pixel_pointing=ops.PixelsHealpix(nside=NSIDE, detector_pointing=pointing, view="scanning"),
        stokes_weights=ops.StokesWeights(mode="IQU", hwp_angle="hwp_angle", detector_pointing=pointing),
        shared_flag_mask=15,
        full_pointing=True,
        **masks,
    )
    offsets = toast.templates.Offset(
        times="times", noise_model="noise_model", step_time=BASELINE / FSAMPLE * u.s, good_fraction=0.0
    )
    ops.MapMaker(
        name="toast",
        binning=binning,
        template_matrix=ops.TemplateMatrix(templates=[offsets], view="scanning", **masks),
        solve_rcond_threshold=RCOND,
        map_rcond_threshold=RCOND,
        convergence=1e-20,
        iter_max=1000,
        write_binmap=True,
        output_dir=".",
    ).apply(data)
    return [healpy.read_map(f"toast_{kind}.fits", field=None, nest=True) for kind in ("map", "binmap")]


def main() -> None:
    data = simulate()
    ops.SaveHDF5(volume="plain").apply(data)
    ops.SaveHDF5(volume="flac", detdata=[("signal", {"quanta": 1e-10}), ("flags", {})]).apply(data)
    theirs = their_maps(data)
    for name in ("plain", "flac"):
        dataset = {"format": "toast", "files": name, "view": "scanning"}
        ours = our_map(name, dataset, nside_map=NSIDE, base_first=BASELINE, pixlim_map=RCOND, pixlim_cross=RCOND)
        compare(f"TOAST, {name}", ours, *theirs)


if __name__ == "__main__":
    main()
