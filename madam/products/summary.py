"""The end of a run: time and memory in the log, and the YAML summary."""

import datetime
import functools
import os
import platform
import time
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from mpi4py import MPI

from madam.config.keys import Settings
from madam.config.load import SUMMARY_VERSION, as_plain
from madam.noise.fitting import NoiseEstimate
from madam.parallel import resources
from madam.parallel.log import Log, duration, size
from madam.parallel.team import Team
from madam.pointing.grid import FlatGrid
from madam.products.files import write_whole
from madam.products.outputs import Outputs
from madam.products.provenance import unit_of
from madam.products.record import Record
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines
from madam.version import VERSION


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "numba", "mpi4py", "astropy")}
    name, numbers = MPI.get_vendor()
    return {
        "madam": VERSION,
        "python": platform.python_version(),
        **packages,
        "mpi": f"{name} {'.'.join(map(str, numbers))}",
    }


def resources_used(record: Record, team: Team, log: Log) -> dict[str, Any]:
    """Collective."""
    peak = resources.peak_memory()
    total_bytes, cpu_seconds = team.sum(np.array([peak, time.process_time() - log.starting_cpu])).tolist()
    traffic = {key: max(each[key] for each in record.traffic) for first in record.traffic[:1] for key in first}
    return {
        "ranks": team.size,
        "threads": team.workers.count,
        "seconds": round(time.perf_counter() - log.start, 3),
        "cpu_seconds": round(cpu_seconds, 3),
        "phase_seconds": {name: round(value, 3) for name, value in log.times.items()},
        "peak_bytes_per_rank": team.max(peak),
        "peak_bytes": int(total_bytes),
        "most_on_one_rank": traffic,
    }


def _grid(pixel_grid: FlatGrid) -> dict[str, Any]:
    geometry = pixel_grid.geometry
    sizes = {"columns": geometry.width, "rows": geometry.height, "pixel_degrees": geometry.pixel_degrees}
    return {"projection": geometry.projection, **sizes}


def _inputs(timelines: Timelines, plan: Plan, record: Record, settings: Settings) -> dict[str, Any]:
    whole = next((each for each in record.maps if not each["of"]), record.maps[0] if record.maps else None)
    off_grid = whole.get("samples_off_grid", 0) if whole else 0
    pixel_grid = plan.model.map_grid
    return {
        "samples": plan.layout.all_samples,
        "flagged_samples": whole and plan.layout.all_samples - whole["mapped_samples"] - off_grid,
        **({"samples_off_grid": off_grid, "grid": _grid(pixel_grid)} if isinstance(pixel_grid, FlatGrid) else {}),
        "fsample": timelines.fsample,
        "unit": unit_of(timelines, settings),
        "coordinates": timelines.pointer.coordinates,
        "detectors": plan.layout.all_names,
        **timelines.description.summary,
    }


def _plain(estimate: NoiseEstimate, of_group: bool = False) -> dict[str, Any]:
    names = ("start",) * of_group + ("sigma", "fknee", "slope", "fmin", "good_fit")
    groups = {"by_periods": [_plain(each, True) for each in estimate.by_periods]} if estimate.by_periods else {}
    return {name: getattr(estimate, name) for name in names} | groups


def write_summary(
    record: Record, timelines: Timelines, plan: Plan, outputs: Outputs, settings: Settings, team: Team, log: Log
) -> Path | None:
    """Collective; also ends the log. A run that wrote nothing has no summary, unless `file_summary` asks."""
    used, path = resources_used(record, team, log), None

    def write() -> Path:
        maps = [each for each in record.files if each["kind"] not in ("tod", "noise" if record.maps else "")]
        first = next((each for each in maps if not each["of"]), maps[0] if maps else None)
        target = outputs.summary(Path(first["path"]) if first else None)
        content = {
            "madam_summary": SUMMARY_VERSION,
            "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "converged": record.converged,
            "fit": record.fit,
            "warnings": log.warnings,
            "notes": [*settings.notes, *timelines.description.notes, *record.notes],
            "versions": _versions(),
            "inputs": _inputs(timelines, plan, record, settings),
            "outputs": [each | {"path": os.path.relpath(each["path"], target.path.parent)} for each in record.files],
            **({"noise": {name: _plain(each) for name, each in record.noise.items()}} if record.noise else {}),
            "solves": record.solves,
            "maps": record.maps,
            "resources": used,
            "working_directory": os.path.abspath(settings.working_directory),
            "settings": as_plain(settings),
            "derived": list(settings.derived),
        }
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)
        return write_whole(target, text.encode())

    if (record.maps or record.noise) and (record.files or settings.file_summary):
        path = team.on_root(write)
        log.say(f"  Wrote {path}")
    phases = (f"{name} {duration(value)}" for name, value in log.times.items() if value >= 0.02 * used["seconds"])
    log.say(f"Finished in {duration(used['seconds'])} ({', '.join(phases)})")
    log.say(f"Peak memory: {size(used['peak_bytes_per_rank'])} on the largest rank, {size(used['peak_bytes'])} in all")
    return path
