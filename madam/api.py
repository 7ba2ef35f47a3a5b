"""The Python interface: run a parameter file, or pass arrays and get maps back."""

import functools
import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madam import commands
from madam.config import load
from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats import live
from madam.formats.arrays import Extras, named_templates, open_arrays
from madam.noise.fitting import NoiseEstimate
from madam.parallel import launch
from madam.parallel.log import Log
from madam.parallel.team import Team, own_team
from madam.pipeline import Pipeline
from madam.pointing.grid import FlatGrid, PixelGrid
from madam.products import baseline_file
from madam.products.outputs import Outputs
from madam.products.record import Record
from madam.solve.resume.work_folder import as_checkpointed
from madam.timelines.dataset import Dataset
from madam.timelines.scan import scan
from madam.timelines.timelines import assemble

_MAPS = ("destriped", "binned", "hits", "covariance")


@dataclass(frozen=True)
class Result:
    """What a run made. Every rank gets all of it.

    Maps are HEALPix arrays in NESTED order, and are None unless they were kept. Their components are I, Q and U,
    or I alone. On a flat grid, rows and columns take the place of the pixels, and unsolved pixels hold NaN.
    With `seen_only`, the last axis of each map runs along `pixels`.

    Attributes:
        destriped: The destriped map, as float64 of shape (components, pixels). Unsolved pixels hold −1.6375e30.
        binned: The map without destriping, in the same form.
        hits: The number of samples in each pixel.
        covariance: Each pixel's white-noise covariance, of shape (upper triangle, pixels).
        baselines: The amplitudes of the baselines, by detector. It is empty unless they were kept.
        converged: Whether the solver reached `cglimit`. Check it: no convergence is a warning, not an exception.
        residuals: The ratio r·r / r₀·r₀ after each step of the last solve.
        files: The paths that were written.
        summary: The path of the YAML summary, if one was written.
        noise: With `estimate_noise` or `file_noise_apply`, each detector's noise by its name. An item has `sigma`,
            `fknee`, `slope`, `fmin`, `good_fit` and `by_periods`. The last holds such an item for each group of
            `noise_periods`, with the sample at which the group begins as `start`.
        realisations: The destriped maps of the realisations, by number. It is empty unless they were kept, and lacks
            those that a resumed run skips.
        chi2_per_dof: χ² per degree of freedom. It is near 1 if the model fits, and None if it cannot be measured.
        chi2_is_scaled: Whether χ² is in units of the detectors' `sigma`. Otherwise the weights were only relative.
        good_fit: False if the run warned that the model does not fit, and None if χ² cannot tell.
        pixels: With `seen_only`, the rising numbers of the pixels that have samples. On a flat grid a pixel's
            number is its row times the number of columns, plus its column.
        wcs: On a flat grid, its `astropy.wcs.WCS`, whose `array_shape` is that of a whole map.
        templates: With the baselines, the amplitudes of each template by its name, such as "azimuth" or "plate".
            They are by detector, each of shape (periods, columns).
        couplings: Likewise, how strongly each detector sees its group's common modes, as (periods, `common_modes`).
        streams: Those modes by group, as (`common_modes`, samples). Without groups, the one name is "all".
        gains: With `gain_periods`, each detector's gain in each run of so many periods. The TOD is the gain times the
            true signal.
        gain_errors: Their standard errors, likewise.
        sky_amplitudes: Each detector's amplitudes of the maps in `file_sky_template`, in their order.
        sky_amplitude_errors: Their standard errors, likewise.
    """

    destriped: np.ndarray | None
    binned: np.ndarray | None
    hits: np.ndarray | None
    covariance: np.ndarray | None
    baselines: dict[str, np.ndarray]
    converged: bool
    residuals: list[float]
    files: list[Path]
    summary: Path | None
    noise: dict[str, NoiseEstimate] = field(default_factory=dict)
    realisations: dict[int, np.ndarray] = field(default_factory=dict)
    chi2_per_dof: float | None = None
    chi2_is_scaled: bool = False
    good_fit: bool | None = None
    pixels: np.ndarray | None = None
    wcs: Any = None
    templates: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    couplings: dict[str, np.ndarray] = field(default_factory=dict)
    streams: dict[str, np.ndarray] = field(default_factory=dict)
    gains: dict[str, np.ndarray] = field(default_factory=dict)
    gain_errors: dict[str, np.ndarray] = field(default_factory=dict)
    sky_amplitudes: dict[str, np.ndarray] = field(default_factory=dict)
    sky_amplitude_errors: dict[str, np.ndarray] = field(default_factory=dict)


def _wcs(pixel_grid: PixelGrid) -> Any:
    if not isinstance(pixel_grid, FlatGrid):
        return None
    from astropy.wcs import WCS

    wcs = WCS(dict(pixel_grid.geometry.cards))
    wcs.array_shape = pixel_grid.shape
    return wcs


def _union(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one if np.array_equal(one, other) else np.union1d(one, other)  # which takes seconds for a whole sky


def _result(record: Record, summary: Path | None) -> Result:
    kept = [*record.arrays.values(), *record.realisations.values()]
    listed = [each.pixels for each in kept if each.pixels is not None]
    pixels = functools.reduce(_union, listed) if listed else None  # realisations may differ in their flags
    maps = {kind: each.on(pixels) for kind, each in record.arrays.items()}

    fit = record.fit or {}
    return Result(
        destriped=maps.get("destriped"),
        binned=maps.get("binned"),
        hits=maps["hits"][0].astype(np.int64) if "hits" in maps else None,
        covariance=maps.get("covariance"),
        baselines=record.baselines,
        converged=record.converged,
        residuals=record.solves[-1]["residuals"] if record.solves else [],
        files=[Path(each["path"]) for each in record.files],
        summary=summary,
        noise=record.noise,
        realisations={number: each.on(pixels) for number, each in record.realisations.items()},
        chi2_per_dof=fit.get("chi2_per_dof"),
        chi2_is_scaled=fit.get("scaled", False),
        good_fit=fit.get("good"),
        pixels=pixels,
        wcs=_wcs(kept[0].pixel_grid) if kept else None,
        templates=record.templates,
        couplings=record.couplings,
        streams=record.streams,
        gains=record.gains,
        gain_errors=record.gain_errors,
        sky_amplitudes=record.sky_amplitudes,
        sky_amplitude_errors=record.sky_amplitude_errors,
    )


def run(
    parameters: str | os.PathLike | None = None,
    *,
    keep: Sequence[str] = (),
    seen_only: bool = False,
    comm: Any = None,
    **settings: Any,
) -> Result:
    """Make the maps that a parameter file asks for, as the `madam` command does.

    Checkpoints are off unless you pass `checkpoint=True`. Bad input raises `InputError` on every rank.

    Args:
        parameters: A parameter file, its YAML form, or an earlier run's summary. Without it, the keywords are
            all the settings.
        keep: What to return beside the files: any of "maps", "baselines" and "realisations".
        seen_only: Return only the pixels that have samples, so that a small field takes little memory.
        comm: The MPI communicator whose ranks share the work, by default `COMM_WORLD`. All of them must make the call.
        settings: Any keys of a parameter file. They override those in the file.
    """
    keep = [keep] if isinstance(keep, str) else keep
    if not set(keep) <= {"maps", "baselines", "realisations"}:
        raise InputError(f"keep = {keep!r}: it may name 'maps', 'baselines' and 'realisations'.")
    with own_team(launch.world(comm)) as team:
        overrides = load.from_mapping(settings, "madam.run")
        resolved = team.on_root(
            lambda: load.load("python", [] if parameters is None else load.from_file(Path(parameters)), overrides)
        )
        return _result(*commands.map_files(resolved, team, [*keep, *(_MAPS if "maps" in keep else ())], seen_only))


def make_maps(
    signal: Any,
    *,
    fsample: float | None = None,
    theta: ArrayLike | None = None,
    phi: ArrayLike | None = None,
    pixels: ArrayLike | None = None,
    psi: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    fknee: ArrayLike | None = None,
    slope: ArrayLike | None = None,
    fmin: ArrayLike = 0.0,
    periods: ArrayLike = (0,),
    names: Sequence[str] | None = None,
    efficiency: ArrayLike = 1.0,
    flags: ArrayLike | None = None,
    flag_mask: int | str = "any",
    common_flags: ArrayLike | None = None,
    common_flag_mask: int | str = "any",
    hwp_angle: ArrayLike | None = None,
    times: ArrayLike | None = None,
    convention: str = "COSMO",
    frame: str | None = None,
    azimuth: ArrayLike | None = None,
    templates: Mapping[str, ArrayLike] | None = None,
    focal_plane: Mapping[str, ArrayLike] | None = None,
    velocity: ArrayLike | None = None,
    seen_only: bool = False,
    comm: Any = None,
    **settings: Any,
) -> Result:
    """Destripe timelines that are in memory, and return their maps and baselines.

    The pointing broadcasts to the signal's shape. A list of rows will do for an array, and astropy units are converted.
    `sigma`, `fknee`, `slope`, `fmin` and `efficiency` each take one value for all detectors, or one for each.

    In place of the arrays you can pass a litebird_sim `Simulation` or TOAST's `Data`, with keys such as `nside_map`
    alone. The key `dataset` then takes the options that it has for that package's files.

    Args:
        signal: The samples, of shape (detectors, samples). NaN, −1.6375e30 or a numpy mask flags a sample.
            Or one of those objects.
        fsample: The sampling rate of arrays, in Hz.
        theta: Each sample's colatitude, in radians.
        phi: Each sample's longitude, in radians.
        pixels: NESTED pixels at `nside_map`, instead of `theta` and `phi`. A pixel of −1 flags the sample.
        psi: Each sample's polarisation angle, in radians. Without it the map is of I alone.
        sigma: The white noise of one sample, in the signal's unit. Without it sigma is 1, and χ² is unscaled.
        fknee: The knee frequency of the correlated noise, in Hz. The prior, `kfilter=True`, needs it.
        slope: The slope of its spectrum, which is negative. The prior needs this too.
        fmin: The frequency below which that spectrum is flat, in Hz.
        periods: The first sample of each pointing period.
        names: The detectors' names.
        efficiency: The polarisation efficiency, from 0 to 1.
        flags: Each detector's flags, as integers or booleans.
        flag_mask: The bits of `flags` that mean a bad sample.
        common_flags: Flags that hold for all detectors, one for each sample.
        common_flag_mask: The bits of `common_flags` that mean a bad sample.
        hwp_angle: A half-wave plate's angle at each sample, in radians. Twice this angle is added to `psi`.
        times: Each sample's time, in seconds. Periods and the prior end at the gaps that are found in it.
        convention: "COSMO" or "IAU": the sense in which `psi` and the plate turn. Maps are COSMO either way.
        frame: The pointing's coordinates: "ecliptic", "galactic" or "equatorial". The headers, the mask and
            `to_galactic` use it.
        azimuth: The telescope's azimuth at each sample, in radians, for `azimuth_order`.
        templates: Timelines of your own to fit for each detector and period, by name. Each has the shape (samples,),
            or the signal's.
        focal_plane: Columns with a value for each detector, by name, for keys such as `common_mode_column`.
        velocity: The observer's velocity around the Sun, for `remove_dipole`: in km/s, in the pointing's `frame`, and
            of shape (samples, 3).
        seen_only: Return only the pixels that have samples, so that a small field takes little memory.
        comm: An MPI communicator. Each of its ranks passes its own samples, in time order by rank, and may have none.
            By default this process works alone, or with an object, the ranks that share it.
        settings: Any keys of a parameter file, such as `nside_map=64`. A bare `base_first` counts samples.
    """
    given = dict(locals())
    if reader := live.reader_of(signal):
        return _map_objects(reader, given)
    if fsample is None:
        raise InputError("make_maps needs fsample, the sampling rate of the arrays in Hz.")

    with own_team(_own_ranks(comm)) as team:
        with team.together():
            defaults = {"info": 0, "fsample": fsample} | (
                {"template": list(named_templates(templates))} if templates is not None else {}
            )
            resolved = load.load("arrays", load.from_mapping(defaults | settings, "madam.make_maps"))
            pointing = {"theta": theta, "phi": phi, "pixels": pixels, "psi": psi}
            extras = Extras(**{name: given[name] for name in Extras._fields})
            dataset = open_arrays(resolved, signal, pointing, (sigma, slope, fknee, fmin), periods, names, extras)
        described = dataset.description
        own = {"psi": psi is not None, "frame": described.frame, "templates": dict(described.auxiliary)}
        own |= {"velocity": velocity is not None, "unit": described.unit if resolved.remove_dipole else ""}
        _require_same_on_all(load.as_plain(resolved) | own | {"seen_only": bool(seen_only)}, team)
        return _map_own(dataset, resolved, seen_only, team)


def _own_ranks(comm: Any) -> Any:
    launch.start()
    from mpi4py import MPI

    return MPI.COMM_SELF if comm is None else launch.world(comm)


def _require_same_on_all(own: dict[str, Any], team: Team) -> None:
    first = team.on_root(lambda: own)
    with team.together():
        if differing := [key for key in own if own[key] != first[key]]:
            raise InputError(f"Rank {team.rank} and rank 0 differ in {differing[0]}. Pass the same on every rank.")


def _map_own(dataset: Dataset, settings: Settings, seen_only: bool, team: Team) -> Result:
    """Collective: each rank brings its own samples."""
    with team.together():
        timelines = assemble(dataset, settings, found=scan(dataset, Team(_own_ranks(None))))
    peers = team.split(tuple(each.name for each in timelines.detectors))
    timelines = replace(timelines, first_sample=int(peers.sum_before(timelines.period_edges[-1:].copy())[0]))
    settings = as_checkpointed(settings, team)
    log = Log(settings.info, team.rank == 0)
    outputs = Outputs(settings, [*_MAPS, "baselines", "realisations"], seen_only)
    return _result(*Pipeline(timelines, outputs, settings, team, log).run(timelines, outputs, log))


def _map_objects(reader: Any, given: dict[str, Any]) -> Result:
    """`given` has the arguments of `make_maps`."""
    objects, seen_only, comm, keys = (given.pop(name) for name in ("signal", "seen_only", "comm", "settings"))
    parameters = inspect.signature(make_maps).parameters
    for name in (name for name, value in given.items() if value is not parameters[name].default):
        raise InputError(f"{name} describes arrays, and this object describes itself. To overrule it, use dataset.")

    with own_team(_own_ranks(reader.communicator(objects) if comm is None else comm)) as team:
        with team.together():
            settings = load.load("objects", load.from_mapping({"info": 0} | keys, "madam.make_maps"))
        _require_same_on_all(load.as_plain(settings) | {"seen_only": bool(seen_only)}, team)
        return _map_own(live.open_objects(reader, objects, settings, team), settings, seen_only, team)


def read_baselines(path: str | os.PathLike) -> dict[str, np.ndarray]:
    """Read the amplitudes of the baselines that a run stored, by detector.

    Each array has the shape (baselines,), or (baselines, basis_order + 1) if `basis_order` is above 0.

    Args:
        path: The file that `file_base` or `write_base` wrote.
    """
    file, found = baseline_file.open_file(Path(path)), dict[str, list[np.ndarray]]()
    for group, name in file.first_rows:
        found.setdefault(name, []).append(file.read(group, name, 0, file.count(group)))
    return {name: np.concatenate(parts)[:, 0 if file.basis.size == 1 else slice(None)] for name, parts in found.items()}
