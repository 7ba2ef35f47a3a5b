"""Starting timed runs, and reading what they leave."""

import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import yaml

ENVIRONMENT = dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before MPI starts here
ENVIRONMENT["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"


def launch(ranks: int, *arguments: object, environment: dict | None = None) -> str:
    """`python ARGUMENTS` on that many ranks; returns what it printed."""
    launcher = [shutil.which("mpirun", path=ENVIRONMENT["PATH"]), "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    process = subprocess.run(command, env=ENVIRONMENT | (environment or {}), capture_output=True, text=True)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{process.stdout[-2000:]}{process.stderr[-2000:]}")
    return process.stdout


def save_arrays(folder: Path, workload: Any, ranks: int, size: float = 1) -> None:
    for rank in range(ranks):
        with open(folder / f"{rank}-of-{ranks}.pickle", "wb") as file:
            pickle.dump(workload.call_arrays(rank, ranks, size), file, protocol=5)
            os.fsync(file.fileno())  # or the disk would still be busy during the timing


def _libmadam_phases(log: str) -> dict[str, float]:
    rows = re.findall(r"^ ?(\w[\w ,./]*?) +mean = *([0-9.]+)", log, re.MULTILINE)
    return {name: float(seconds) for name, seconds in rows if name != "Total"}


def timed_call(folder: Path, pars: dict, ranks: int, libmadam: Path | None = None, further: int = 0) -> dict:
    """One `destripe` call on the arrays in `folder`: ours, or that of the libmadam under a folder."""
    output = Path(tempfile.mkdtemp(dir=folder))
    request = {
        "arrays": str(folder),
        "pars": pars | {"path_output": str(output)},
        "python_path": [],
        "further": further,
    }
    environment = {}
    if libmadam:
        library, wrapper = (
            next(libmadam.rglob(name), None) for name in ("libmadam.so", "libmadam_wrapper/__init__.py")
        )
        if not library or not wrapper:
            sys.exit(f"{libmadam} must hold libmadam.so and the package libmadam_wrapper, at any depth.")
        request["python_path"] = [str(wrapper.parent.parent)]
        environment["LD_LIBRARY_PATH"] = f"{library.parent}:{os.environ.get('LD_LIBRARY_PATH', '')}"
    log = launch(ranks, Path(__file__).with_name("one_call.py"), json.dumps(request), environment=environment)
    result = json.loads((output / "result.json").read_text()) | {"output": output}
    if libmadam:
        return result | {"steps": int(re.findall(r"(\d+) +iteration steps", log)[-1]), "phases": _libmadam_phases(log)}
    summary = yaml.safe_load((output / "madam_map_summary.yaml").read_text())
    used = summary["resources"]
    return result | {
        "steps": summary["solves"][0]["steps"],
        "phases": used["phase_seconds"],
        "held": used["most_on_one_rank"],
    }


def median_run(results: list[dict]) -> dict:
    """With the range of all their times."""
    ordered = sorted(results, key=lambda each: each["seconds"])
    return ordered[len(ordered) // 2] | {"range": (ordered[0]["seconds"], ordered[-1]["seconds"])}


def table(titles: list[str], rows: list[list[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [titles, ["---"] * len(titles), *rows])
