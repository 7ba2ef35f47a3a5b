"""Mapping a peer's files with the `madam` command, and judging the result by the peer's own maps."""

import json
import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np

LIMIT = 1e-3


def our_map(name: str, dataset: dict, **settings: object) -> np.ndarray:
    """NESTED, from 3 ranks."""
    content = {"dataset": dataset, "cglimit": 1e-18, "path_output": "ours", "file_map": f"!{name}.fits", "info": 0}
    Path(f"{name}.yaml").write_text(json.dumps(content | settings))
    launcher = Path(sys.executable).with_name("mpirun")
    subprocess.run([launcher, "-n", "3", sys.executable, "-m", "madam", f"{name}.yaml"], check=True)
    return healpy.read_map(f"ours/{name}.fits", field=None, nest=True, dtype=float)


def compare(name: str, ours: np.ndarray, destriped: np.ndarray, binned: np.ndarray) -> None:
    """Exit unless the maps differ by less than LIMIT of what the peer removed. The mean of I is free."""
    seen = (ours[0] > -1e30) & (np.abs(destriped[0]) < 1e30) & (destriped[0] != 0)
    difference, removed = ((each - destriped)[:, seen] for each in (ours, binned))
    for each in (difference, removed):
        each[0] -= each[0].mean()
    ratios = np.sqrt(np.mean(difference**2, axis=1) / np.mean(removed**2, axis=1))
    print(
        f"{name}: in {seen.sum()} pixels, I, Q, U differ by {', '.join(f'{r:.1e}' for r in ratios)} of what was removed"
    )
    if not (seen.sum() >= 0.99 * np.count_nonzero(ours[0] > -1e30) > 100 and np.all(ratios < LIMIT)):
        sys.exit("The maps differ.")
