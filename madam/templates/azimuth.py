"""Pickup from the ground: Legendre polynomials of the azimuth, across its range in each period."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from madam.config.keys import AZIMUTH, Settings
from madam.errors import InputError
from madam.templates.template import Columns, Source, Template, bridged

STILL = 1e-4  # radians; a telescope that moves less is staring
TURN = 2 * np.pi


def _without_seam(angles: np.ndarray) -> np.ndarray:
    """They count on from the widest gap among them, so that a sweep through north has no jump."""
    wrapped = angles % TURN
    ordered = np.sort(wrapped[np.isfinite(wrapped)])
    if not ordered.size:
        return wrapped
    after_gap = ordered[(int(np.diff(ordered, append=ordered[0] + TURN).argmax()) + 1) % ordered.size]
    return np.where(wrapped < after_gap, wrapped + TURN, wrapped)


@dataclass(frozen=True)
class Azimuth(Template):
    """Its columns are the orders from 1 on."""

    size: int
    name = "azimuth"
    key = "azimuth_order"
    has_level = True

    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        given = source.auxiliary(AZIMUTH, row, start, stop)
        if np.any(np.abs(given) > 2 * TURN):
            raise InputError(
                f"The azimuth reaches {np.nanmax(np.abs(given)):g}. Give it in radians within two turns, or flag it."
            )
        azimuth = bridged(_without_seam(given))
        throw = np.ptp(azimuth)
        if throw < STILL:
            return lambda first, last: np.zeros((self.size, last - first))

        across = 2 * (azimuth - azimuth.min()) / throw - 1
        return lambda first, last: np.polynomial.legendre.legvander(across[first - start : last - start], self.size).T[
            1:
        ]


def asked_for(settings: Settings, source: Source) -> Iterator[Template]:
    if not settings.azimuth_order:
        return
    if AZIMUTH not in source.auxiliary_names:
        raise InputError(
            "azimuth_order needs the telescope's azimuth, and this input has none. Pass azimuth to make_maps, or name "
            "it in dataset.common.azimuth_column; or remove the key."
        )
    yield Azimuth(settings.azimuth_order)
