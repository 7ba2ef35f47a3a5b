"""The destriping pixels: which take part in the solve, and their inverse matrices."""

from dataclasses import dataclass, replace

import numpy as np

from madam.destripe import pixel_matrices, slopes
from madam.destripe.pixel_matrices import Criterion, Inverses
from madam.kernels import buffers
from madam.maps.binning import Binned
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.timelines.reader import Reader


@dataclass(frozen=True)
class DestripingPixels:
    """Arrays are of this rank's own submaps, but for `excluded`."""

    inverses: Inverses  # zero where masked or rejected; of all the components, slopes included
    masked: np.ndarray  # bool, and seen
    rejected: np.ndarray
    excluded: np.ndarray | None  # a byte for each local pixel: masked or rejected
    counts: dict[str, int]  # on all ranks: of pixels and samples that are seen, masked and rejected
    values: float  # that the map fits, on all ranks

    def usable(self, what: str) -> int:
        """The number of "pixels" or "samples" that take part in the solve."""
        return self.counts[f"seen_{what}"] - self.counts[f"masked_{what}"] - self.counts[f"rejected_{what}"]

    def __str__(self) -> str:
        text = "{seen_pixels} destriping pixels seen, {masked_pixels} masked, {rejected_pixels} rejected"
        return text.format(**self.counts)


def _on_local_pixels(owned: np.ndarray, slots: int, exchange: Exchange) -> np.ndarray:
    """Collective: a byte for each local pixel, from bools on the owned submaps."""
    local = buffers.zeros((slots, owned.shape[1], 1))
    local[exchange.owned] = owned[..., None]
    exchange.share(local)
    return (local.reshape(-1) > 0).view(np.uint8)


def judge_pixels(
    binned: Binned, reader: Reader, exchange: Exchange, team: Team, slope_matrices: np.ndarray | None
) -> DestripingPixels:
    """Collective. A pixel is judged by its values alone."""
    inverses = pixel_matrices.invert(binned.matrices, binned.nnz, reader.model.cross_rule)
    seen = binned.hits > 0

    excluded = reader.masked()
    masked = np.zeros(seen.shape, bool)
    if excluded is not None:
        masked = excluded.reshape(reader.table.count, seen.shape[1])[exchange.owned].view(bool)
        inverses.triangles[masked] = 0

    kinds = {"seen": seen, "masked": seen & masked, "rejected": seen & ~masked & ~inverses.solved}
    counts = {f"{name}_pixels": team.sum(int(each.sum())) for name, each in kinds.items()}
    counts |= {f"{name}_samples": team.sum(int(binned.hits.sum(where=each))) for name, each in kinds.items()}

    if counts["rejected_pixels"]:
        rejected = _on_local_pixels(kinds["rejected"], reader.table.count, exchange)
        excluded = rejected if excluded is None else rejected | excluded

    rule = reader.model.cross_rule
    if rule.criterion <= Criterion.CONDITION and not rule.incomplete:
        values = float(binned.nnz * np.count_nonzero(inverses.solved & ~masked))
    else:
        values = pixel_matrices.count_modes(inverses, binned.matrices, binned.nnz)
    if slope_matrices is not None:
        triangles, kept_slopes = slopes.invert(binned.matrices, inverses.triangles, slope_matrices, binned.nnz)
        inverses = replace(inverses, triangles=triangles)
        values += kept_slopes
    return DestripingPixels(inverses, kinds["masked"], kinds["rejected"], excluded, counts, team.sum(values))
