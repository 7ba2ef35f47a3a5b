"""The chains of an equation's pieces, from its stored pointing."""

import numpy as np

from madam.destripe.guess import Chains
from madam.destripe.pointing_matrix.ties import find_chains
from madam.destripe.prior.terms import PriorTerms
from madam.kernels import buffers
from madam.solve.equation import Equation


def find_chains_of(equation: Equation) -> Chains | None:
    """Of this rank alone. A piece that runs on to another rank is tied to none."""
    terms, reader, stores = equation.system.terms, equation.reader, equation.stores
    weights, entries = terms.piece_sums(equation.normals.reshape(-1)), sum(each.packed.entries for each in stores)
    if not entries or weights.size <= reader.plan.layout.rows:
        return None
    labels = buffers.zeros(equation.normals.size)
    terms.add_levels(
        np.arange(1.0, 1 + weights.size) * (terms.wholly_own if isinstance(terms, PriorTerms) else 1), labels
    )
    runs = sorted(
        (run for each in stores for run in each.packed.by_row(reader.plan.layout.count)), key=lambda run: run[0]
    )
    packing, pixels = stores[0].packing, reader.table.count * reader.table.pixels_per_submap(reader.nside_cross)
    numbers = find_chains(
        (run[1:] for run in runs),
        (packing.width, packing.count_shift),
        entries,
        labels,
        weights.size,
        pixels,
        equation.pixels.excluded,
    )
    return Chains(numbers, weights)
