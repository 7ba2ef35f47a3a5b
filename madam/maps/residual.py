"""χ² of a map that is only binned, perhaps after stored baselines are taken off."""

from typing import Any

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.pixel_matrices import Criterion, Inverses, PixelRule
from madam.maps.binning import Binned
from madam.maps.fit import Fit
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.goodness import Goodness, Misfit, is_scaled, warn_of

ANY_MODES = PixelRule(Criterion.DROP_SMALL_MODES, 1e-6)


def _explained(inverses: Inverses, sums: np.ndarray, nnz: int) -> float:
    return float(np.einsum("spk,spk->", pixel_matrices.solve(inverses, sums, nnz), sums))


def _goodness(binned: Binned, inverses: Inverses, baselines: int, scaled: bool, team: Team) -> Goodness:
    """Collective. `baselines` counts this rank's amplitudes that were fitted freely."""
    nnz = binned.nnz
    rejected = (binned.hits > 0) & ~inverses.solved  # their samples are in the energy too
    of_rejected = pixel_matrices.invert(binned.matrices[rejected][None], nnz, ANY_MODES)
    explained = _explained(inverses, binned.cleaned, nnz)
    explained += _explained(of_rejected, binned.cleaned[rejected][None], nnz)

    fitted = pixel_matrices.count_modes(of_rejected, binned.matrices[rejected][None], nnz)
    fitted += nnz * int(np.count_nonzero(inverses.solved))
    own = [binned.energy - explained, binned.hits.sum() - fitted - baselines, binned.energy]
    chi2, dof, energy = team.sum(np.array(own)).tolist()
    return Goodness(chi2, dof, energy, scaled)


def fit_without_solving(
    fit: Fit, binned: Binned, inverses: Inverses, label: str, team: Team, log: Log
) -> dict[str, Any]:
    """Collective: the summary's entry. Whoever only bins knows that the stripes are left in, and gets no warning."""
    model = fit.reader.model
    applies = fit.amplitudes is not None
    free = fit.reader.plan.unknowns.size if applies and not model.prior else 0
    goodness = _goodness(binned, inverses, free, is_scaled(fit.timelines, model.weighting, team), team)
    log.say(f"  Fit: {goodness}")

    misfits = []
    if goodness.too_high and applies and not model.mask:  # masked samples count here, and need not fit
        advice = "Check sigma, and that file_base_apply holds the baselines of these very data."
        misfits.append(Misfit("chi2", f"{goodness.complaint()} {advice}"))
    return goodness.entry(warn_of(misfits, log, label))
