"""libmadam's calls, turned into settings and an array source. TOAST finds them as `libmadam_wrapper`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from madam import pipeline
from madam.config import load
from madam.config.keys import Settings
from madam.config.text import normal
from madam.errors import InputError, Warnings
from madam.parallel.lone_failure import abort_at_exit_if_alone
from madam.parallel.team import Team
from madam.sources import call_arrays
from madam.sources.arrays import period_edges
from madam.sources.base import Detector
from madam.sources.numeric import numbers
from madam.sources.psds import detectors_from_arrays
from madam.steps.job import Job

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
    detectors: Sequence[Detector]
    edges: np.ndarray
    nnz: int
    pipeline: pipeline.Pipeline


_caches: list[_Cache] = []  # at most one


def _agreed_nnz(team: Team, arrays: call_arrays.CallArrays) -> int:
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
        settings = team.on_root(lambda: own)
        with team.together():
            names = [normal(os.fsdecode(name) if isinstance(name, bytes) else str(name)) for name in dets]
            arrays = call_arrays.check(settings, names, timestamps, pixels, pixweights, signal)
            warnings = Warnings()
            edges = period_edges(numbers("periods", periods), arrays.timestamps.size, warnings.add)
            psds = npsd, psdstarts, psdfreqs, psdvals
            detectors = detectors_from_arrays(
                settings, names, weights, psds, arrays.timestamps[edges[:-1]], warnings.add
            )
        if settings.mcmode:
            clear_caches()
        nnz = _agreed_nnz(team, arrays)
        job = Job(settings, team, lenient=True)
        source = call_arrays.source(settings, detectors, edges, nnz, arrays)
        source.warnings = warnings.messages
        with abort_at_exit_if_alone(team.comm):
            finished = pipeline.run(job, source)
        if settings.mcmode:
            finished.forget_source()
            _caches.append(_Cache(team, settings, detectors, edges, nnz, finished))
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
    settings = replace(
        cache.settings,
        notes=(),
        warnings=(),
        path_output=Path(os.fsdecode(outpath)) if outpath else cache.settings.path_output,
    )
    with cache.team.together():
        arrays = call_arrays.check(
            settings, [each.name for each in cache.detectors], timestamps, pixels, pixweights, signal
        )
        if (
            Team(comm).size != cache.team.size
            or arrays.timestamps.size != cache.edges[-1]
            or arrays.nnz not in (0, cache.nnz)
        ):
            raise InputError(
                "destripe_with_cache got other ranks or array sizes than the cache has. Call destripe again."
            )
    try:
        job = Job(settings, cache.team, lenient=True)
        with abort_at_exit_if_alone(cache.team.comm):
            cache.pipeline.run(job, call_arrays.source(settings, cache.detectors, cache.edges, cache.nnz, arrays))
    finally:
        cache.pipeline.forget_source()


def clear_caches() -> None:
    """Release the Monte Carlo cache. Safe at any time, also from __del__."""
    while _caches:
        _caches.pop().team.close()
