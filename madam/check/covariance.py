"""The pixels that `file_covmat` has rows for, and refusing a matrix that cannot fit."""

import shutil

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.log import Log, size
from madam.parallel.resources import Allowance
from madam.parallel.team import Team
from madam.products.outputs import Outputs
from madam.timelines.coverage import seen_pixels
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

OTHER_BYTES = 300e6  # libraries, and the slabs that are worked on
ENTRY_BYTES = 70  # for each element of FᵀC⁻¹P, while it is put together


def _matrix_bytes(pixels: float, nnz: int) -> float:
    return 8 * (pixels * nnz) ** 2


def covariance_bytes(plan: Plan, pixels: int, nnz: int, ranks: int) -> tuple[float, float]:
    """The memory of rank 0, which holds two matrices, and the size of the files."""
    layout = plan.layout
    one = _matrix_bytes(pixels, nnz)
    baselines = layout.all_samples / len(layout.all_names) / layout.grid.length / ranks
    of_entries = 1.5 * ENTRY_BYTES * nnz * plan.basis.size * baselines
    return 2 * one + OTHER_BYTES + of_entries, (2 + len(layout.all_names)) * one


def _larger_pixels(pixels: int, nnz: int, memory: float, settings: Settings) -> str:
    """The start of the remedy."""
    for halvings in range(1, settings.nside_map.bit_length()):
        if 2 * _matrix_bytes(pixels / 4**halvings, nnz) + OTHER_BYTES < memory:
            return (
                "Use larger pixels, or"
                if settings.is_flat
                else f"Set nside_map = {settings.nside_map >> halvings}, or use"
            )
    return "Use"


def _lack(plan: Plan, pixels: int, nnz: int, ranks: int, allowance: Allowance, held: int, outputs: Outputs) -> str:
    """On one rank, which has `held` bytes already. Empty if there is room."""
    memory = allowance.memory - held
    needed, on_disk = covariance_bytes(plan, pixels, nnz, ranks)
    start = f"file_covmat for {pixels:,} pixels {plan.model.map_grid.described('map')}"
    if needed > memory:
        under = f" under {allowance.process_limit}" if allowance.process_limit else ""
        remedy = f"{_larger_pixels(pixels, nnz, memory, outputs.settings)} more memory per rank."
        return f"{start} needs {size(needed)} on one rank, which has {size(max(memory, 0))}{under}. {remedy}"

    folder = outputs.covariance_target("sum").path.absolute().parent
    free = shutil.disk_usage(next(each for each in (folder, *folder.parents) if each.is_dir())).free
    if on_disk > free:
        return f"{start} writes {size(on_disk)}, and {folder} has {size(free)} free. Lower it, or change path_output."
    return ""


def covariance_pixels(
    timelines: Timelines,
    plan: Plan,
    ranks: int,
    allowance: Allowance,
    held: int,
    outputs: Outputs,
    team: Team,
    log: Log,
) -> np.ndarray | None:
    """Collective: the seen ones, which takes a pass over the data, or None for all. `ranks` are those of the run."""
    settings = outputs.settings
    map_grid = plan.model.map_grid

    def lack(pixels: int) -> str:
        return team.on_root(lambda: _lack(plan, pixels, timelines.nnz, ranks, allowance, held, outputs))

    if settings.covmat_pixels != "seen" and not settings.is_flat:
        of_all = lack(map_grid.pixels)
        if not of_all:
            return None
        if settings.covmat_pixels == "all":
            raise InputError(f"{of_all} On a small field, set covmat_pixels = seen.")

    _, seen = seen_pixels(timelines, plan, map_grid, team, log)
    if of_seen := lack(seen.size):
        raise InputError(of_seen)
    if settings.covmat_pixels == "auto" and not settings.is_flat:
        log.warn(
            f"file_covmat does not fit for the whole sky, so it has rows for the {seen.size:,} seen pixels alone, "
            "which its FITS files list. Set covmat_pixels = seen to say that you expect this."
        )
    return seen[np.argsort(map_grid.numbers(seen))]
