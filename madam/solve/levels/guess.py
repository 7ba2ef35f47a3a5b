"""A start for CG: the baselines that would be right if the sky were zero, K⁻¹FᵀC⁻¹y.

Zero baselines are as far from the solution as the noise is large, in the modes that CG is slowest in. This guess is as
far as the sky is. With D = FᵀC⁻¹F, the preconditioner M ≈ K⁻¹, and E spreading each piece's level over its baselines:

    ℓ = (EᵀDE)⁻¹ EᵀFᵀC⁻¹y            each piece's weighted mean
    guess = M (FᵀC⁻¹y − D E ℓ) + E (ℓ less its free part)

CG never changes what the data leave free, so the guess must hold nothing of that: the monopole, that of each separate
patch, or a polarisation that turns with the scan. All these are levels of whole pieces. So the guess keeps only those
differences of levels that the data can be shown to fix (chains.py).

CG also leaves in its start what the data hardly fix. So fast paths are taken only where the scan's tracks show no weak
smooth sky (diagnosis/smooth_sky.py), and CG then goes on until its weakest mode has settled too.
"""

import numpy as np

from madam.destripe.vectors import Workspace
from madam.solve.equation import Equation
from madam.solve.levels.chains import FixedLevels

# The highest cglimit with a guess. Stopping early leaves part of the start in the map. From zero that is stripes, which
# any noise draw shows too; from the guess it is missing sky, which none does.
LOOSEST_CGLIMIT = 1e-10


def guess_without_sky(
    equation: Equation, sums: np.ndarray, levels: np.ndarray, fixed: FixedLevels | None, space: Workspace
) -> None:
    """Collective: put it in the unused workspace's direction. `sums` is FᵀC⁻¹y, and `levels` is ℓ, which is used up.

    Without `fixed`, the term E (ℓ less its free part) is left out. Without a prior, only that term is there.
    """
    unexplained = equation.levels.unexplained(sums, levels, room=space.residual)
    if unexplained is not None:
        equation.preconditioner.apply(unexplained, space.direction)
    if fixed:
        fixed.remove_free(levels)
        equation.levels.add(levels, space.direction)
