"""The Python interface: run a parameter file, or pass arrays and get maps back."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from madam import commands
from madam.config import load
from madam.errors import InputError
from madam.formats.arrays import Extras, open_arrays
from madam.noise.fitting import NoiseEstimate
from madam.parallel import launch
from madam.parallel.log import Log
from madam.parallel.team import Team, own_team
from madam.pipeline import Pipeline
from madam.products import baseline_file
from madam.products.outputs import Outputs
from madam.products.record import Record
from madam.solve.resume.work_folder import as_checkpointed
from madam.timelines.scan import scan
from madam.timelines.timelines import assemble

_MAPS = ("destriped", "binned", "hits", "covariance")


@dataclass(frozen=True)
class Result:
    """Maps are NESTED, whole, and on every rank; they are None unless kept. Unsolved pixels hold −1.6375e30."""

    destriped: np.ndarray | None  # (components, pixels)
    binned: np.ndarray | None
    hits: np.ndarray | None  # (pixels,)
    covariance: np.ndarray | None  # (upper triangle, pixels): the white noise
    baselines: dict[str, np.ndarray]  # by detector; empty unless kept
    converged: bool
    residuals: list[float]  # r·r / r₀·r₀ after each step of the last solve
    files: list[Path]
    summary: Path | None
    noise: dict[str, NoiseEstimate] = field(default_factory=dict)  # with estimate_noise or file_noise_apply
    realisations: dict[int, np.ndarray] = field(default_factory=dict)  # destriped maps by number; empty unless kept
    chi2_per_dof: float | None = None  # near 1 if the model fits; None where it cannot be measured
    chi2_is_scaled: bool = False  # by the detectors' sigma; otherwise the weights were only relative
    good_fit: bool | None = None  # False if the run warned that the model does not fit; None if it cannot tell


def _result(record: Record, summary: Path | None) -> Result:
    destriped, binned, hits, covariance = map(record.arrays.get, _MAPS)
    hits = None if hits is None else hits[0].astype(np.int64)
    residuals = record.solves[-1]["residuals"] if record.solves else []
    files = [Path(each["path"]) for each in record.files]
    solved = record.baselines, record.converged, residuals
    result = Result(destriped, binned, hits, covariance, *solved, files, summary, record.noise, record.realisations)
    if fit := record.fit:
        return replace(result, chi2_per_dof=fit["chi2_per_dof"], chi2_is_scaled=fit["scaled"], good_fit=fit["good"])
    return result


def run(
    parameters: str | os.PathLike | None = None, *, keep: Sequence[str] = (), comm: Any = None, **settings: Any
) -> Result:
    """Do what `madam parameters` does, on all ranks of `comm` (by default COMM_WORLD).

    Keywords override the file's keys, or stand in for the file. `keep` may name "maps", "baselines"
    and "realisations", which are then returned as well. Bad input raises `InputError`.
    """
    keep = [keep] if isinstance(keep, str) else keep
    if not set(keep) <= {"maps", "baselines", "realisations"}:
        raise InputError(f"keep = {keep!r}: it may name 'maps', 'baselines' and 'realisations'.")
    with own_team(launch.world(comm)) as team:
        overrides = load.from_mapping(settings, "madam.run")
        resolved = team.on_root(
            lambda: load.load("python", [] if parameters is None else load.from_file(Path(parameters)), overrides)
        )
        return _result(*commands.map_files(resolved, team, [*keep, *(_MAPS if "maps" in keep else ())]))


def make_maps(
    signal: ArrayLike,
    *,
    fsample: float,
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
    comm: Any = None,
    **settings: Any,
) -> Result:
    """Destripe `signal`, of shape (detectors, samples), and return its maps and baselines.

    Give `theta` and `phi` in radians, or NESTED `pixels` at nside_map; without `psi` the map is I alone.
    These broadcast to the signal's shape, and the noise parameters to one value per detector.
    Without `sigma` it is 1, and χ² is unscaled.
    NaN, pixel −1, or a bit of `flags` in `flag_mask` flags a sample. `common_flags`, `hwp_angle` and `times`
    hold one value per sample, and `periods` each period's first sample. `frame` names the pointing's coordinates:
    "ecliptic", "galactic" or "equatorial". Other keywords are parameter keys.
    With `comm`, each rank passes its own samples, in time order by rank.
    """
    launch.start()
    from mpi4py import MPI

    with own_team(MPI.COMM_SELF if comm is None else launch.world(comm)) as team:
        with team.together():
            resolved = load.load(
                "arrays", load.from_mapping({"info": 0, "fsample": fsample} | settings, "madam.make_maps")
            )
            pointing = {"theta": theta, "phi": phi, "pixels": pixels, "psi": psi}
            extras = Extras(
                efficiency, flags, flag_mask, common_flags, common_flag_mask, hwp_angle, times, convention, frame
            )
            dataset = open_arrays(resolved, signal, pointing, (sigma, slope, fknee, fmin), periods, names, extras)
            timelines = assemble(dataset, resolved, found=scan(dataset, Team(MPI.COMM_SELF)))
        own = load.as_plain(resolved) | {"psi": psi is not None, "frame": dataset.description.frame}
        first = team.on_root(lambda: own)
        with team.together():
            if differing := [key for key in own if own[key] != first[key]]:
                raise InputError(f"Rank {team.rank} and rank 0 differ in {differing[0]}. Pass the same on every rank.")
        peers = team.split(tuple(each.name for each in timelines.detectors))
        timelines = replace(timelines, first_sample=int(peers.sum_before(timelines.period_edges[-1:].copy())[0]))
        resolved, log = as_checkpointed(resolved, team), Log(resolved.info, team.rank == 0)
        outputs = Outputs(resolved, [*_MAPS, "baselines", "realisations"])
        return _result(*Pipeline(timelines, outputs, resolved, team, log).run(timelines, outputs, log))


def read_baselines(path: str | os.PathLike) -> dict[str, np.ndarray]:
    """The amplitudes in a `file_base`, by detector: (baselines,), or (baselines, basis_order + 1)."""
    file, found = baseline_file.open_file(Path(path)), dict[str, list[np.ndarray]]()
    for group, name in file.first_rows:
        found.setdefault(name, []).append(file.read(group, name, 0, file.count(group)))
    return {name: np.concatenate(parts)[:, 0 if file.basis.size == 1 else slice(None)] for name, parts in found.items()}
