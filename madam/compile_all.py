"""`madam compile`: small runs that between them use every kernel, in each of its forms."""

import contextlib
import io
import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from madam import api, libmadam
from madam.errors import OutputError
from madam.formats.fits import tables
from madam.kernels import cache, compiled
from madam.parallel import submaps
from madam.parallel.team import Team
from madam.pointing import boresight, directions
from madam.pointing.geometry import north_up
from madam.pointing.grid import FlatGrid, Healpix
from madam.products.simulated_survey import write_dataset
from madam.simulate.survey import read_survey

SURVEY: dict[str, Any] = {"scale": 128, "periods": 3, "gaps": 0.1}
LONG_AND_STEEP = SURVEY | {"periods": 12, "fknee": 1e-2, "slope": -3}  # needs the filter across cuts
SILENT: dict[str, Any] = {"info": 0, "iter_max": 40, "pixmode_cross": 4}
FLAT: dict[str, Any] = {"projection": "CAR", "pixel_size": "20 deg"}
SAMPLES = 1500


def _simulated(**settings: Any) -> None:
    common: dict[str, Any] = {"simulator": SURVEY, "nside_map": 2, "base_first": 4, "accelerate": "always"}
    api.run(keep="maps", comm=MPI.COMM_SELF, **common | SILENT | settings)


def _from_files(folder: Path) -> None:
    for satellite in (False, True):
        own = folder / f"files-{satellite}"
        parameters = write_dataset(Team(MPI.COMM_SELF), read_survey(SURVEY), own, True, satellite)[0]
        outputs: dict[str, Any] = {"write_tod": True, "checkpoint": True, "file_mask": "mask.fits", "to_galactic": True}
        api.run(parameters, comm=MPI.COMM_SELF, **SILENT | outputs)


def _from_arrays(kind: type, **settings: Any) -> None:
    random = np.random.default_rng(0)
    signal, theta, psi = random.random((3, 2, SAMPLES))
    pointing = (
        {"pixels": random.integers(12, size=SAMPLES).astype(kind)}
        if kind is not float
        else {"theta": theta, "phi": psi}
    )
    given: dict[str, Any] = {"psi": 3 * psi, "hwp_angle": psi[0], "efficiency": 0.9, "nside_map": 1, "base_first": 9}
    api.make_maps(signal, fsample=1, **given | pointing | SILENT | settings)


def _from_call(folder: Path, nnz: int, pixel_type: type, weight_type: type, **settings: Any) -> None:
    random = np.random.default_rng(0)
    weights: np.ndarray = random.random((SAMPLES, nnz)).astype(weight_type)
    weights[: SAMPLES // 2, 0] = 1
    pixels: np.ndarray = random.integers(12, size=SAMPLES).astype(pixel_type)
    timelines = np.arange(SAMPLES) * 1.0, pixels, weights.ravel()
    pars = {"nside_map": 1, "base_first": 9, "path_output": folder, "accelerate": "always"} | SILENT | settings
    psds = np.ones(1, int), np.zeros(1), np.array([0.01, 1]), np.array([9.0, 1])
    signal = random.random(SAMPLES)
    libmadam.destripe(MPI.COMM_SELF, pars, ["a"], np.ones(1), *timelines, signal, np.zeros(1, int), *psds)


def _with_extras(**settings: Any) -> None:
    signal, theta, phi, own = np.random.default_rng(0).random((4, 4, SAMPLES))
    given = {"theta": theta, "phi": phi, "psi": 9 * phi, "azimuth": phi[0], "templates": {"own": own}, "fsample": 1}
    given |= {"sigma": 1, "fknee": 0.1, "slope": -2, "kfilter": True, "nside_map": 2, "base_first": 9, "iter_max": 9}
    api.make_maps(signal, azimuth_order=2, common_modes=1, **given | settings)


def _calibrated(folder: Path, **settings: Any) -> None:
    raw = SURVEY | {"dipoles": True, "gain_drift": 0.01, "bandpass": 0.01}
    parameters = write_dataset(Team(MPI.COMM_SELF), read_survey(raw), folder / "raw", True, False)
    for each in parameters:
        api.run(each, comm=MPI.COMM_SELF, **SILENT | settings)


def _without_a_run() -> None:
    """Those that need other ranks, or files that no run here writes."""
    slots = np.zeros(0, np.int64)
    for dtype in (np.float32, np.float64):
        values, buffer = np.zeros((1, 4), dtype), np.zeros(4, dtype)
        for pack, unpack in ((submaps._pack, submaps._unpack), (submaps._pack_three, submaps._unpack_three)):
            pack(values, slots, buffer)
            unpack(values, slots, buffer, True)
    for decode in (tables._decode_floats, tables._decode_doubles):
        decode(np.zeros(2, np.uint32), 2, np.zeros(1))
    tables._decode_unaligned_floats(np.zeros(4, np.uint8), 4, np.zeros(1))
    unturned = 0.0, 0.0, 0.0, 1.0
    quaternions = boresight.slerp(np.array([unturned] * 2), 0, 0.0, 0.5, 0, 2)
    for grid in (Healpix(1), FlatGrid.of(north_up("CAR", "C", (0, 0), 1, (0, 0)))):
        for asked in (grid, grid.with_offsets_in(grid)):
            boresight.Boresight.of(quaternions, unturned).pointing(unturned, asked)
    directions.of_boresight(*boresight.Boresight.of(quaternions, unturned), unturned)


def _runs(folder: Path) -> Iterator[Callable[[], None]]:
    prior = {"kfilter": True, "cglimit": 1e-20}
    for intensity, length, nside in itertools.product((False, True), (4, 16, 80), (2, 64)):
        yield partial(_simulated, temperature_only=intensity, base_first=length, nside_map=nside)
    for intensity, accelerate in itertools.product((False, True), ("always", "never")):
        own = prior | {"temperature_only": intensity, "accelerate": accelerate}
        yield partial(_simulated, **own, noise_realisations=4, file_hit=folder / "hits.fits")
        yield partial(_simulated, **own, simulator=LONG_AND_STEEP, base_first="1 samples")
        yield partial(_simulated, **own, recompute_pointing="always", prior_span="period", nthreads=2)
        yield partial(_simulated, **own, estimate_noise=True, file_covmat=folder / "cov", nside_map=1, nside_cross=2)
        yield partial(
            _simulated, **own, simulator=SURVEY | {"slope": -4, "fknee": 0.3, "hwp_hz": 0.1}, prior_ends="pinned"
        )
    for intensity, accelerate, length in itertools.product((False, True), ("always", "never"), (4, 80)):
        sloped = {"pixel_model": "sloped", "temperature_only": intensity, "accelerate": accelerate, "nside_map": 16}
        yield partial(_simulated, **sloped, base_first=length, estimate_noise=accelerate == "never")
    for grid, model in itertools.product(({}, FLAT), ("constant", "sloped")):
        yield partial(_simulated, **grid, pixel_model=model, recompute_pointing="always")
        yield partial(_from_arrays, float, **grid, pixel_model=model, frame="ecliptic")
        yield partial(_from_arrays, float, **grid, pixel_model=model, frame="ecliptic", to_galactic=True)
    yield partial(_from_arrays, np.int32, pixel_model="sloped", nside_map=2, nside_cross=1)
    yield partial(_simulated, basis_order=1, base_first=40, pixel_model="sloped")
    yield partial(_simulated, basis_order=1, base_first=40)
    yield partial(_simulated, estimate_noise=True, nside_map=16)
    batch = {f"realisation_{k}": f"white.{k}" for k in range(1, 6)}
    yield partial(_simulated, **batch, file_map=folder / "map.fits")
    yield partial(_from_files, folder)
    for intensity, accelerate, model in itertools.product((False, True), ("always", "never"), ("constant", "sloped")):
        yield partial(_with_extras, temperature_only=intensity, accelerate=accelerate, pixel_model=model)
    yield partial(_with_extras, efficiency=0.9, estimate_noise=True, noise_realisations=1)
    yield partial(_with_extras, efficiency=0.9, accelerate="always", kfilter=False)
    for intensity, accelerate in itertools.product((False, True), ("always", "never")):
        yield partial(_calibrated, folder, temperature_only=intensity, accelerate=accelerate)
    for kind in (float, np.int32, np.int64):
        yield partial(_from_arrays, kind)
        yield partial(_from_arrays, kind, psi=None, hwp_angle=None)
    for nnz, pixel_type, weight_type in itertools.product((1, 3, 4), (np.int32, np.int64), (np.float32, np.float64)):
        yield partial(_from_call, folder, nnz, pixel_type, weight_type, estimate_noise=nnz == 4, mcmode=nnz == 3)
    yield libmadam.clear_caches
    yield _without_a_run


def compile_all() -> Path:
    """On one rank. Returns the folder that holds the kernels."""
    stored_in = cache.writable_folder()
    if stored_in is None:
        raise OutputError("No folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one.")
    with tempfile.TemporaryDirectory() as temporary:
        runs = list(_runs(Path(temporary)))
        for number, run in enumerate(runs):
            if number % 10 == 0:
                print(f"Compiling: {number / len(runs):.0%}", flush=True)
            with contextlib.redirect_stderr(io.StringIO()):  # these data draw warnings
                run()
            if compiled.failures:
                raise OutputError(
                    f"Kernels cannot be stored with this numba ({compiled.failures[0]}). "
                    "Upgrade madam, or install an earlier numba."
                )
    return stored_in
