"""libmadam's calls, turned into settings and timelines. TOAST finds them as `libmadam_wrapper`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from madam.config import load
from madam.config.keys import Settings
from madam.config.text import normal
from madam.errors import InputError, Warnings
from madam.formats import libmadam_call
from madam.formats.libmadam_call import CallArrays, CallDataset
from madam.formats.libmadam_psds import detectors_from_arrays, weights_are_noise
from madam.formats.numeric import period_starts
from madam.parallel.log import Log
from madam.parallel.lone_failure import abort_at_exit_if_alone
from madam.parallel.team import Team
from madam.pipeline import Pipeline
from madam.products.outputs import Outputs
from madam.solve.resume.work_folder import as_checkpointed
from madam.timelines.dataset import Description, Observation
from madam.timelines.timelines import assemble

available = True
TIMESTAMP_TYPE = np.float64
SIGNAL_TYPE = np.float64
PSD_TYPE = np.float64
PIXEL_TYPE = np.int32
WEIGHT_TYPE = np.float32


@dataclass(frozen=True)
class _Cache:
    team: Team
    settings: Settings
    description: Description
    nnz: int  # of the pointing weights
    pipeline: Pipeline


_caches: list[_Cache] = []  # at most one


def _agreed_nnz(team: Team, arrays: CallArrays) -> int:
    """A rank without samples cannot tell the number of weights."""
    nnz = team.max(arrays.nnz)
    with team.together():
        if arrays.nnz not in (0, nnz):
            raise InputError(
                f"pixweights has {arrays.nnz} weights per sample on rank {team.rank} and {nnz} elsewhere. "
                "Make them agree."
            )
    return max(nnz, 1)


def destripe(
    comm: Any,
    pars: Mapping[str, Any],
    dets: Iterable[str],
    weights: Any,
    timestamps: Any,
    pixels: Any,
    pixweights: Any,
    signal: Any,
    periods: Any,
    npsd: Any,
    psdstarts: Any,
    psdfreqs: Any,
    psdvals: Any,
) -> None:
    """Destripe and map this rank's arrays together with the other ranks of `comm`. See docs/toast.md."""
    team = Team(comm).copy()
    try:
        with team.together():
            own = load.load("libmadam", load.from_libmadam(pars))
        # TOAST measures fsample on each rank, so the last digits may differ.
        settings = as_checkpointed(team.on_root(lambda: own), team)
        with team.together():
            names = [normal(os.fsdecode(name) if isinstance(name, bytes) else str(name)) for name in dets]
            arrays, warnings = libmadam_call.check(settings, names, timestamps, pixels, pixweights, signal), Warnings()
            starts, psds = (
                period_starts(periods, arrays.timestamps.size, warnings.add),
                (npsd, psdstarts, psdfreqs, psdvals),
            )
            detectors = detectors_from_arrays(settings, names, weights, psds, arrays.timestamps, starts, warnings.add)
            relative = not weights_are_noise(settings, detectors, psds, arrays.timestamps[:1])
        if settings.mcmode:
            clear_caches()
        nnz, observation = (
            _agreed_nnz(team, arrays),
            Observation(arrays.timestamps.size, detectors, period_starts=starts),
        )
        description = libmadam_call.describe(settings, observation, nnz, relative, warnings.messages)
        outputs, log = Outputs(settings), Log(settings.info, team.rank == 0)
        with abort_at_exit_if_alone(team.comm):
            timelines = assemble(CallDataset(description, arrays, settings.nside_map), settings)
            pipeline = Pipeline(timelines, outputs, settings, team, log)
            pipeline.run(timelines, outputs, log)
        if settings.mcmode:
            _caches.append(_Cache(team, settings, description, nnz, pipeline))
    finally:
        if not (_caches and _caches[0].team is team):
            team.close()


def destripe_with_cache(
    comm: Any, timestamps: Any, pixels: Any, pixweights: Any, signal: Any, outpath: bytes | str
) -> None:
    """Map another signal with what the last `destripe` call with mcmode = T built."""
    if not _caches:
        raise InputError("destripe_with_cache found no cache. Call destripe with mcmode = T first.")
    cache = _caches[0]
    settings, (observation,) = cache.settings, cache.description.observations
    settings = replace(settings, notes=(), path_output=Path(os.fsdecode(outpath)) if outpath else settings.path_output)
    with cache.team.together():
        names = [each.name for each in observation.detectors]
        arrays = libmadam_call.check(settings, names, timestamps, pixels, pixweights, signal)
        same_sizes = arrays.timestamps.size == observation.samples and arrays.nnz in (0, cache.nnz)
        if Team(comm).size != cache.team.size or not same_sizes:
            raise InputError(
                "destripe_with_cache got other ranks or array sizes than the cache has. Call destripe again."
            )
    with abort_at_exit_if_alone(cache.team.comm):
        timelines = assemble(CallDataset(cache.description, arrays, settings.nside_map), settings)
        cache.pipeline.run(timelines, Outputs(settings), Log(settings.info, cache.team.rank == 0), covariance=False)


def clear_caches() -> None:
    """Release the Monte Carlo cache. Safe at any time, also from __del__."""
    while _caches:
        _caches.pop().team.close()
