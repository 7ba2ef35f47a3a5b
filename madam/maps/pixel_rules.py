"""Why no pixel can be solved, and the remedy."""

import numpy as np

from madam.destripe import pixel_matrices
from madam.errors import InputError
from madam.maps.binning import Binned
from madam.model import Model
from madam.parallel.team import Team


def no_pixel_solved(binned: Binned, which: str, model: Model, team: Team) -> InputError:
    """Collective. `which` is "map" or "cross"."""
    most_hits = team.max(float(binned.hits.max(initial=0)))
    if not most_hits and model.map_grid.flat:
        return InputError(
            "No pixel can be solved: no sample without a flag lies on the grid. Check file_geometry against the "
            "pointing and its frame, and then the flags."
        )
    if not most_hits:
        return InputError(
            "No pixel can be solved: every sample is flagged or has no weight. Check the flags, weights and time range."
        )

    rule = model.map_rule if which == "map" else model.cross_rule
    criterion = pixel_matrices.invert(binned.matrices, binned.nnz, rule, with_criterion=True).criterion
    best = team.max(float(np.max(criterion, initial=0)))  # type: ignore[arg-type]

    purpose = "solved" if which == "map" else "used for destriping"
    start = f"No pixel can be {purpose} {binned.pixel_grid.described(which)}"
    larger = binned.pixel_grid.coarsening(which)
    if best >= rule.limit and which == "cross" and model.mask:
        return InputError(
            f"{start}: file_inmask masks every usable pixel. In a mask, 1 keeps a pixel and 0 leaves it out."
        )
    if most_hits < binned.nnz:
        return InputError(
            f"{start}: none has the {binned.nnz} samples that its components need. {larger.capitalize()}."
        )
    remedy = "set pixmode_cross = 4" if which == "cross" else "write file_summap and file_matrix instead"
    return InputError(
        f"{start}: too little range of polarisation angle. The best pixel's criterion is {best:.1e}, against "
        f"pixlim_{which} = {rule.limit:g}. Add detectors at other angles, {larger}, "
        f"set temperature_only = T, or {remedy}."
    )
