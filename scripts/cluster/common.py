"""What the cluster checks share. They run as root, in an environment whose mpi4py uses the system's Open MPI."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin:/sbin",
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def shell(*command: object) -> str:
    """Its output; the script ends if it fails."""
    words = [str(each) for each in command]
    process = subprocess.run(words, env=ENVIRONMENT, capture_output=True, text=True, timeout=1800)
    if process.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{process.stdout[-2000:]}{process.stderr[-2000:]}")
    return process.stdout


def require(holds: bool, claim: str) -> None:
    print(f"{'ok' if holds else 'FAILED'}: {claim}", flush=True)
    if not holds:
        sys.exit(1)


def difference(one: Path, other: Path) -> float:
    """Of two maps, over the rms."""
    first, second = (np.array(fits.getdata(each, 1).tolist()) for each in (one, other))
    return float(np.sqrt(np.mean((first - second) ** 2) / np.mean(second[second > -1e30] ** 2)))
