"""Each kind of map as an output: its columns, units and cards."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.kernels.compiled import kernel
from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.pointing.healpix import UNSEEN
from madam.products.files import new_file
from madam.products.headers import Card
from madam.products.healpix_file import MapColumn, write_map
from madam.products.image_file import write_image
from madam.products.kept_maps import keep
from madam.products.outputs import Variant
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs

WIDE_OFFSET = 1e3  # a mean over the rms about it, from which maps are written in double precision


@dataclass(frozen=True)
class MapProduct:
    kind: str  # a key of outputs.KINDS
    variant: Variant
    sky: SparseMap
    seen: np.ndarray  # bool (submaps, pixels)
    nnz: int
    detectors: Sequence[str]  # whose samples it holds
    cards: Sequence[Card]  # of its own, beside those of the run
    of_detector: str = ""  # for a leakage matrix


@kernel
def _moments(sky: np.ndarray) -> np.ndarray:
    """(3, components) from (pixels, components): the number of solved pixels, and their Σ values and Σ squares."""
    moments = np.zeros((3, sky.shape[1]))
    for k in range(sky.shape[1]):
        count = total = squares = 0.0
        for pixel in range(len(sky)):
            if sky[pixel, k] != UNSEEN:
                count, total, squares = count + 1, total + sky[pixel, k], squares + sky[pixel, k] ** 2
        moments[0, k], moments[1, k], moments[2, k] = count, total, squares
    return moments


def _float_type(values: np.ndarray, team: Team) -> str:
    """Single precision, unless a component's mean is so large that rounding would show in the map."""
    counts, sums, squares = team.sum(_moments(values.reshape(-1, values.shape[2])))
    of_means = np.sum(sums * (sums / np.maximum(counts, 1)))
    return "f8" if of_means > WIDE_OFFSET**2 * (squares.sum() - of_means) and of_means else "f4"


def _columns(product: MapProduct, unit: str, weighted: bool, team: Team) -> list[MapColumn]:
    """Collective. Without `weighted`, C⁻¹ is 1 and has no unit."""

    def to_power(power: int) -> str:
        if not weighted:
            return (unit or "unknown") if power == -1 else ""
        return f"({unit})^{power}" if unit else ""

    nnz = product.nnz
    values = product.sky.values
    stokes = ["TEMPERATURE", "Q-POLARISATION", "U-POLARISATION"]
    components = {1: stokes[:1], 2: stokes[1:], 3: stokes}.get(nnz) or [f"COMP{k + 1}" for k in range(nnz)]
    triangle = [f"cc({i + 1},{j + 1})" for i, j in zip(*np.triu_indices(nnz), strict=True)]

    match product.kind:
        case "destriped" | "binned":
            float_type = _float_type(values, team)
            return [MapColumn(name, float_type, unit or "unknown") for name in components]
        case "sum":
            return [MapColumn(name, "f8", to_power(-1)) for name in components]
        case "hits":
            return [MapColumn("Total hits", "i8" if team.max(float(values.max(initial=0))) >= 2**31 else "i4")]
        case "matrix" | "covariance":
            return [MapColumn(name, "f8", to_power(-2 if product.kind == "matrix" else 2)) for name in triangle]
        case "mask":
            return [MapColumn("Mask", "i4"), MapColumn("criterion", "f4")]
        case _:
            return [MapColumn(f"gamma({i + 1},{j + 1})", "f8") for i in range(nnz) for j in range(nnz)]


def _cards(product: MapProduct) -> list[Card]:
    cards: list[Card] = [("OBJTYPE", f"madam.{product.kind}", ""), ("POLAR", product.nnz > 1, "")]
    cards += [("NDET", len(product.detectors), "Detectors")]
    cards += [(f"DETNAM{k}", name, "") for k, name in enumerate(product.detectors[:99], 1)]
    return cards + ([("BAD_DATA", UNSEEN, "Unsolved pixels")] if product.sky.fill else [])


def deliver_map(
    product: MapProduct,
    unit: str,
    provenance: Sequence[Card],
    outputs: RunOutputs,
    settings: Settings,
    team: Team,
) -> Record:
    """Collective: keep it, write it, or both."""
    kind = product.kind
    label = product.variant.label

    record = Record()
    if kind in outputs.kept and not label:
        record += Record(arrays={kind: keep(product.sky, product.seen, outputs.keeps_seen_only, team)})

    number = product.variant.realisation
    is_subset = product.variant.detset or product.variant.survey
    if kind == "destriped" and "realisations" in outputs.kept and number is not None and not is_subset:
        record += Record(realisations={number: keep(product.sky, product.seen, outputs.keeps_seen_only, team)})

    if kind in outputs.written:
        target = outputs.target(kind, product.variant, product.of_detector)
        published: list[Path] = []
        weighted = settings.mode_detweight != 1
        columns = _columns(product, unit, weighted, team)
        cards = [*_cards(product), *product.cards, *provenance]
        with new_file(team, target, published) as partial:
            if product.sky.pixel_grid.flat:
                write_image(team, partial, target.path, product.sky, columns, cards)
            else:
                write_map(team, partial, target.path, product.sky, columns, cards, settings.write_cut)
        record += outputs.announce(kind, label, published[0])
    return record
