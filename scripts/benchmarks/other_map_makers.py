"""Time another map-maker and this one on the same arrays, on 2 ranks. Run it in an environment that has both."""

import argparse
import json
import pickle
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import healpy
import numpy as np
from against_libmadam import difference, read_map
from harness import launch, median_run, save_arrays, timed_call
from workloads import WORKLOADS

STEPS = 20  # as many as libmadam takes on fine-120s; litebird_sim has not converged by then, so its time is a floor


class Arrays:
    """One rank's, as (detectors, samples). Angles are those of the pixels' centres."""

    def __init__(self, path: Path, name: str) -> None:
        given, self.survey = pickle.loads(path.read_bytes()), WORKLOADS[name].survey()
        self.names, self.times, count = given["dets"], given["timestamps"], len(given["dets"])
        self.signal, self.pixels = given["signal"].reshape(count, -1), given["pixels"].reshape(count, -1)
        _, q, u = given["pixweights"].reshape(count, -1, 3).transpose(2, 0, 1)
        self.psi = np.arctan2(u, q, dtype=float) / 2
        self.net = self.survey.sigma / self.survey.fsample**0.5

    def angles(self, detector: int) -> tuple[np.ndarray, ...]:
        return *healpy.pix2ang(self.survey.nside, self.pixels[detector], nest=True), self.psi[detector]


def prepare_toast(arrays: Arrays, comm: object, folder: Path) -> Callable[[], np.ndarray]:
    import toast
    from astropy import units as u
    from toast import ops
    from toast.instrument_sim import fake_boresight_focalplane

    survey, data = arrays.survey, toast.Data(toast.Comm(comm, groupsize=1))
    plane = fake_boresight_focalplane(n_pix=2, sample_rate=survey.fsample * u.Hz, psd_net=arrays.net * u.K * u.s**0.5)
    telescope = toast.Telescope("telescope", focalplane=plane, site=toast.SpaceSite("L2"))
    observation = toast.Observation(data.comm, telescope, arrays.times.size, name=f"part-{comm.rank}")
    for name, shape, dtype in (("times", (), float), ("flags", (), np.uint8), ("boresight_radec", (4,), float)):
        observation.shared.create_column(name, (arrays.times.size, *shape), dtype)
    observation.shared["times"].set(arrays.times, fromrank=0)
    observation.detdata.create("signal", units=u.K)
    observation.detdata.create("flags", dtype=np.uint8)
    observation.detdata.create("quats", sample_shape=(4,))
    for k, name in enumerate(observation.local_detectors):
        observation.detdata["signal"][name] = arrays.signal[k]
        observation.detdata["quats"][name] = toast.qarray.from_iso_angles(*arrays.angles(k))
    data.obs.append(observation)
    ops.DefaultNoiseModel().apply(data)
    pointing = ops.PointingDetectorSimple()
    pixels = ops.PixelsHealpix(nside=survey.nside, detector_pointing=pointing)
    weights = ops.StokesWeights(mode="IQU", detector_pointing=pointing)
    for each in (pixels, weights):
        each.apply(data)
    offsets = toast.templates.Offset(times="times", noise_model="noise_model", step_time=survey.period_seconds * u.s)
    mapper = ops.MapMaker(
        name="toast",
        binning=ops.BinMap(pixel_pointing=pixels, stokes_weights=weights, full_pointing=True),
        template_matrix=ops.TemplateMatrix(templates=[offsets]),
        solve_rcond_threshold=1e-3,
        map_rcond_threshold=1e-6,
        convergence=1e-12,
        output_dir=str(folder),
        **dict.fromkeys(("write_hits", "write_cov", "write_rcond", "write_binmap"), False),
    )

    def run() -> np.ndarray | None:
        mapper.apply(data)
        return read_map(folder / "toast_map.fits") if comm.rank == 0 else None

    return run


def prepare_litebird_sim(arrays: Arrays, comm: object, folder: Path) -> Callable[[], np.ndarray]:
    import litebird_sim as lbs

    survey = arrays.survey
    detectors = [
        {"name": name, "net_ukrts": 1e6 * arrays.net, "pol_angle_rad": 0.0, "pol_efficiency": 1.0}
        for name in arrays.names
    ]
    observation = lbs.Observation(
        detectors,
        arrays.times.size,
        arrays.times[0],
        survey.fsample,
        tods=[lbs.TodDescription("tod", dtype=float, description="", units=lbs.Units.K_CMB)],
    )
    observation.tod[:] = arrays.signal
    pointings = np.array([np.stack(arrays.angles(k), -1) for k in range(len(detectors))])

    def run(steps: int = STEPS) -> np.ndarray:
        parameters = lbs.DestriperParameters(
            output_coordinate_system=lbs.CoordinateSystem.Ecliptic,
            samples_per_baseline=survey.period_samples,
            iter_max=steps,
            threshold=0,
        )
        result = lbs.make_destriped_map(survey.nside, [observation], [pointings], params=parameters)
        return healpy.reorder(result.destriped_map, r2n=True)

    run(1)  # compiles
    return run


def prepare_pysanepic(arrays: Arrays, comm: object, folder: Path) -> Callable[[], np.ndarray]:
    import pysanepic

    survey = arrays.survey
    noise = pysanepic.OneOverFNoise(
        net_ukrts=1e6 * arrays.net, fknee_hz=survey.fknee, alpha=-survey.slope, fmin_hz=survey.fmin
    )
    data = [
        pysanepic.DetectorData(
            tod=signal,
            pointing=pysanepic.Pointing(
                pix=healpy.nest2ring(survey.nside, pixels), nside=survey.nside, psi=psi, coordinates="E"
            ),
            sampling_rate_hz=survey.fsample,
            noise=noise,
        )
        for signal, pixels, psi in zip(arrays.signal, arrays.pixels, arrays.psi, strict=True)
    ]

    def run(steps: int = 2000) -> np.ndarray:
        parameters = pysanepic.GLSParameters(maxiter=steps, min_pol_rcond=1e-6)
        return healpy.reorder(pysanepic.make_maps(data, survey.nside, "E", parameters, comm).maps, r2n=True)

    run(1)  # compiles
    return run


# By name: its workload, what we need to solve the same problem, and how it is set up.
PEERS = {
    "toast": ("fine-120s", {}, prepare_toast),
    "litebird_sim": ("fine-120s", {}, prepare_litebird_sim),
    "pysanepic": ("fine", {"prior_span": "stream"}, prepare_pysanepic),
}


def time_peer(peer: str, folder: Path) -> None:
    from mpi4py import MPI

    comm, (workload, _, prepare) = MPI.COMM_WORLD, PEERS[peer]
    run = prepare(Arrays(folder / f"{comm.rank}-of-{comm.size}.pickle", workload), comm, folder)
    comm.Barrier()
    start, sky = time.perf_counter(), run()
    if comm.rank == 0:
        (folder / "seconds.json").write_text(json.dumps(time.perf_counter() - start))
        np.save(folder / "map.npy", sky)


def compare(peer: str, size: float) -> None:
    name, settings, _ = PEERS[peer]
    with tempfile.TemporaryDirectory() as temporary:
        folder, pars = Path(temporary), WORKLOADS[name].pars() | settings
        save_arrays(folder, WORKLOADS[name], 2, size)
        first = timed_call(folder, pars | {"write_binmap": True}, 2)
        ours = median_run([timed_call(folder, pars, 2) for _ in range(3)])["seconds"]
        launch(2, __file__, peer, "--on-ranks", folder)
        seconds, theirs = json.loads((folder / "seconds.json").read_text()), np.load(folder / "map.npy")
        sky, binned = (read_map(first["output"] / f"madam_{kind}.fits") for kind in ("map", "bmap"))
    unsolved = (sky[0] < -1e30) | ~(np.abs(theirs[0]) < 1e30) | (theirs[0] == 0)
    sky[:, unsolved] = theirs[:, unsolved] = healpy.UNSEEN
    apart = difference(sky, theirs, binned)
    print(f"| {peer} | {name} | {seconds:.0f} s | {ours:.1f} s | {seconds / ours:.0f}× | {apart:.0e} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("--size", type=float, default=1, help="scales the number of periods")
    parser.add_argument("--on-ranks", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    time_peer(options.peer, options.on_ranks) if options.on_ranks else compare(options.peer, options.size)
