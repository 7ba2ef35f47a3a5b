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

from madam.config.load import SUMMARY_VERSION, as_plain
from madam.parallel import resources
from madam.products import log
from madam.products.files import write_whole
from madam.sources.base import Source
from madam.steps.job import Job
from madam.steps.preflight import Prepared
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


def _write(job: Job, source: Source, prepared: Prepared, used: dict[str, Any]) -> Path:
    record = job.record
    maps = [each for each in record.files if each["kind"] != "tod"]
    first = next((each for each in maps if not each["of"]), maps[0] if maps else None)
    target = job.names.summary(Path(first["path"]) if first else None)
    whole = next((each for each in record.maps if not each["of"]), record.maps[0])
    content = {
        "madam_summary": SUMMARY_VERSION,
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "converged": record.converged,
        "warnings": job.log.warnings,
        "notes": list(job.settings.notes),
        "versions": _versions(),
        "inputs": {
            "samples": prepared.samples,
            "flagged_samples": prepared.samples - whole["mapped_samples"],
            "fsample": source.fsample,
            "unit": job.settings.unit_tod or source.unit,
            "coordinates": source.coordinates,
            "detectors": list(dict.fromkeys(name for each in prepared.plan.layout.timelines for name in each.names)),
            **source.describe(),
        },
        "outputs": [each | {"path": os.path.relpath(each["path"], target.path.parent)} for each in record.files],
        "solves": record.solves,
        "maps": record.maps,
        "resources": used,
        "working_directory": os.path.abspath(job.settings.working_directory),
        "settings": as_plain(job.settings),
        "derived": list(job.settings.derived),
    }
    return write_whole(
        target, yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None).encode()
    )


def finish(job: Job, source: Source, prepared: Prepared) -> None:
    """Collective."""
    team, peak = job.team, resources.peak_memory()
    seconds = time.perf_counter() - job.log.start
    most, total = team.max(peak), team.sum(np.array([peak, time.process_time() - job.starting_cpu]))
    used = {
        "ranks": team.size,
        "threads": job.workers.count,
        "seconds": round(seconds, 3),
        "cpu_seconds": round(float(total[1]), 3),
        "phase_seconds": {name: round(value, 3) for name, value in job.log.times.items()},
        "peak_bytes_per_rank": most,
        "peak_bytes": int(total[0]),
        "most_on_one_rank": job.record.traffic,
    }
    job.record.resources = used
    if job.record.maps and (job.record.files or job.settings.file_summary):
        job.record.summary = team.on_root(lambda: _write(job, source, prepared, used))
        job.log.say(f"  Wrote {job.record.summary}")
    phases = ", ".join(
        f"{name} {log.duration(value)}" for name, value in job.log.times.items() if value >= 0.02 * seconds
    )
    job.log.say(f"Finished in {log.duration(seconds)} ({phases})")
    job.log.say(f"Peak memory: {log.size(most)} on the largest rank, {log.size(total[0])} in all")
