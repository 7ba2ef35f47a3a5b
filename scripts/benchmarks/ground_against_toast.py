"""Map ground data from TOAST's files with templates and common modes, and with TOAST's filters and MapMaker.

Run it in an environment that has both. `pickup` has 5e7 samples with plate signal, ground pickup and a common mode.
`atmosphere` has a dense focal plane under TOAST's own atmosphere. The files are kept in FOLDER, and used again.
"""

import argparse
import datetime
import json
import time
from pathlib import Path

import healpy
import numpy as np
from contaminated import ALL_THREE, HARMONICS
from harness import launch, table

NSIDE, NET, RANKS = 128, 300e-6, 2
CASES = {
    "pickup": {"pixels": 61, "width": 6, "fsample": 40, "scans": 8, "minutes": 21},
    "atmosphere": {"pixels": 91, "width": 2, "fsample": 20, "scans": 4, "minutes": 10},
}
OURS = {
    "pickup": {"baselines alone": {}, "all three": ALL_THREE},
    "atmosphere": {"baselines alone": {}} | {f"common_modes = {k}": {"common_modes": k} for k in (1, 3, 10, 20)},
}


def true_sky() -> np.ndarray:
    np.random.seed(0)
    red = 1 / (np.arange(3 * NSIDE) + 10.0) ** 2
    sky = np.array([healpy.reorder(healpy.synfast(red, NSIDE), r2n=True) for _ in range(3)])
    return sky / sky.std(axis=1, keepdims=True) * [[100e-6], [4e-6], [4e-6]]


def _pointing() -> tuple:
    from toast import ops

    quaternions = ops.PointingDetectorSimple()
    pixels = ops.PixelsHealpix(nside=NSIDE, detector_pointing=quaternions)
    return pixels, ops.StokesWeights(mode="IQU", hwp_angle="hwp_angle", detector_pointing=quaternions)


def _observed(case: dict):
    """One field, as it rises and sets."""
    import toast
    from astropy import units as u
    from toast.instrument_sim import fake_hexagon_focalplane
    from toast.schedule import GroundScan, GroundSchedule

    site = {"site_name": "Atacama", "site_lat": -22.96 * u.deg, "site_lon": -67.79 * u.deg, "site_alt": 5200 * u.m}
    scans = []
    for day in range(case["scans"]):
        hour, azimuth = [(0, 108), (5.6, 222)][day % 2]
        start = datetime.datetime(2030, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(hours=23.93 * day + hour)
        angles = {"boresight_angle": 0, "az_min": azimuth, "az_max": azimuth + 30, "el": 50 + day // 2}
        times = {"start": start, "stop": start + datetime.timedelta(minutes=case["minutes"])}
        scans.append(GroundScan(name=f"field-{day}", **times, **{key: each * u.deg for key, each in angles.items()}))
    noise = {"psd_net": NET * u.K * u.s**0.5, "psd_fknee": 0.05 * u.Hz, "psd_alpha": 1.5, "psd_fmin": 1e-4 * u.Hz}
    plane = fake_hexagon_focalplane(case["pixels"], case["width"] * u.deg, case["fsample"] * u.Hz, **noise)
    data = toast.Data(toast.Comm(groupsize=1))
    toast.ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=plane, site=toast.GroundSite(*site.values())),
        schedule=GroundSchedule(scans, telescope_name="telescope", **site),
        hwp_angle="hwp_angle",
        hwp_rpm=59.0,
        weather="atacama",
        median_weather=True,
    ).apply(data)
    return data


def _pickup(observation, fsample: float) -> np.ndarray:
    random = np.random.default_rng(observation.uid)
    detectors, size = observation.detdata["signal"].data.shape
    plate, azimuth = (observation.shared[name].data for name in ("hwp_angle", "azimuth"))
    shapes = [level * wave(order * plate) for order, level in HARMONICS.items() for wave in (np.cos, np.sin)]
    shapes += [3e-3 * np.sin(12 * azimuth), 3e-3 * np.cos(7 * azimuth)]
    steepening = (np.maximum(np.fft.rfftfreq(4 * size, 1 / fsample), 1e-3) / 2) ** -1.35
    common = np.fft.irfft(np.fft.rfft(random.normal(size=4 * size)) * steepening)[:size] * NET * fsample**0.5
    gains = 1 + 0.01 * random.normal(size=(detectors, 1))
    return random.normal(size=(detectors, len(shapes))) @ np.array(shapes) + gains * common


def simulate(name: str, folder: Path) -> None:
    from astropy import units as u
    from toast import ops

    data, sky = _observed(CASES[name]), true_sky()
    ops.DefaultNoiseModel().apply(data)
    ops.SimNoise().apply(data)
    for observation in data.obs:
        observation.detdata.create("added", units=u.K)
        own = data.select(obs_uid=observation.uid)
        for each in _pointing():
            each.apply(own)
        seen = sky.T[observation.detdata["pixels"].data] * observation.detdata["weights"].data
        observation.detdata["signal"].data[:] += seen.sum(axis=-1)
        ops.Delete(detdata=["pixels", "weights", "quats"]).apply(own)
        if name == "pickup":
            observation.detdata["added"].data[:] = _pickup(observation, CASES[name]["fsample"])
    if name == "atmosphere":
        horizontal = ops.PointingDetectorSimple(boresight="boresight_azel", shared_flags=None)
        cells = dict.fromkeys(("xstep", "ystep", "zstep"), 40 * u.m) | {"zmax": 600 * u.m}
        ops.SimAtmosphere(detector_pointing=horizontal, det_data="added", add_loading=False, **cells).apply(data)
    ops.SaveHDF5(volume=str(folder / "data"), detdata=["signal", "added", "flags"]).apply(data)


def by_toast(name: str, folder: Path) -> np.ndarray:
    import toast
    from astropy import units as u
    from toast import ops

    data = toast.Data(toast.Comm(groupsize=1))
    ops.LoadHDF5(volume=str(folder / "data")).apply(data)
    ops.Combine(op="add", first="signal", second="added", result="signal").apply(data)
    if name == "pickup":
        ops.HWPFilter(filter_order=6, trend_order=0).apply(data)
        ops.GroundFilter(filter_order=8, trend_order=0, shared_flag_mask=15).apply(data)
    ops.CommonModeFilter(regress=True).apply(data)
    pixels, weights = _pointing()
    offsets = toast.templates.Offset(times="times", noise_model="noise_model", step_time=1 * u.s)
    ops.MapMaker(
        name="toast",
        binning=ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, shared_flag_mask=15, full_pointing=True),
        template_matrix=ops.TemplateMatrix(templates=[offsets]),
        solve_rcond_threshold=1e-3,
        convergence=1e-12,
        output_dir=str(folder),
        **dict.fromkeys(("write_hits", "write_cov", "write_rcond", "write_binmap"), False),
    ).apply(data)
    data.comm.comm_world.Barrier()
    return healpy.read_map(folder / "toast_map.fits", None, nest=True)


def on_ranks(name: str, folder: Path, how: str) -> None:
    from mpi4py import MPI

    import madam

    if how == "simulate":
        return simulate(name, folder)
    start, steps = time.perf_counter(), ""
    if how == "toast":
        sky = by_toast(name, folder)
    else:
        components = ["signal"] + ["added"] * (how != "clean")
        dataset = {"format": "toast", "files": str(folder / "data"), "components": components}
        keys = {"nside_map": NSIDE, "base_first": "1 s", "kfilter": True, "info": 0} | OURS[name].get(how, {})
        result = madam.run(dataset=dataset, keep="maps", **keys)
        sky, steps = result.destriped, len(result.residuals)
    seconds = time.perf_counter() - start
    if MPI.COMM_WORLD.rank == 0:
        if how == "clean":
            np.save(folder / "deep.npy", result.hits > np.median(result.hits[result.hits > 0]) / 2)
        errors = (sky - true_sky())[:, np.load(folder / "deep.npy")].std(axis=1)
        print(json.dumps([how, f"{seconds:.1f} s", steps, *(f"{1e6 * each:.1f}" for each in errors[:2])]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--on-ranks", help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder / options.case
    if options.on_ranks:
        return on_ranks(options.case, folder, options.on_ranks)

    def run(how: str) -> str:
        return launch(RANKS, __file__, options.case, options.folder, "--on-ranks", how)

    if not (folder / "data").exists():
        folder.mkdir(parents=True, exist_ok=True)
        run("simulate")
    run("clean")  # compiles, and fills the page cache
    rows = [json.loads(run(how).splitlines()[-1]) for how in ("clean", *OURS[options.case], "toast")]
    print(table(["map", "time", "steps", "error in I (µK)", "in Q"], rows))


if __name__ == "__main__":
    main()
