"""The room that `file_covmat` needs, and refusing a matrix that cannot fit."""

import shutil

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.log import size
from madam.parallel.resources import Allowance
from madam.products.outputs import Outputs
from madam.timelines.plan import Plan

OTHER_BYTES = 300e6  # libraries, and the slabs that are worked on
ENTRY_BYTES = 70  # for each element of FᵀC⁻¹P, while it is put together


def _matrix_bytes(nside: int, nnz: int) -> int:
    return 8 * (12 * nside**2 * nnz) ** 2


def covariance_bytes(plan: Plan, nnz: int, ranks: int, settings: Settings) -> tuple[float, float]:
    """The memory of rank 0, which holds two matrices, and the size of the files."""
    one, layout = _matrix_bytes(settings.nside_map, nnz), plan.layout
    baselines = layout.all_samples / len(layout.all_names) / layout.grid.length / ranks
    return 2 * one + OTHER_BYTES + 1.5 * ENTRY_BYTES * nnz * plan.basis.size * baselines, (
        2 + len(layout.all_names)
    ) * one


def require_room(plan: Plan, nnz: int, ranks: int, allowance: Allowance, held: int, outputs: Outputs) -> None:
    """On one rank, which has `held` bytes already."""
    memory = allowance.memory - held
    settings, folder = outputs.settings, outputs.covariance_target("sum").path.absolute().parent
    needed, on_disk = covariance_bytes(plan, nnz, ranks, settings)
    start = f"file_covmat at nside_map = {settings.nside_map}"
    if needed > memory:
        fitting = (2**k for k in reversed(range(8)) if 2 * _matrix_bytes(2**k, nnz) + OTHER_BYTES < memory)
        lower = next((each for each in fitting if each < settings.nside_map), None)
        under = f" under {allowance.process_limit}" if allowance.process_limit else ""
        raise InputError(
            f"{start} needs {size(needed)} on one rank, which has {size(max(memory, 0))}{under}. "
            f"{f'Set nside_map = {lower}, or use' if lower else 'Use'} more memory per rank."
        )
    free = shutil.disk_usage(next(each for each in (folder, *folder.parents) if each.is_dir())).free
    if on_disk > free:
        raise InputError(
            f"{start} writes {size(on_disk)}, and {folder} has {size(free)} free. Lower it, or change path_output."
        )
