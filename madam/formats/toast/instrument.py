"""An observation's focal plane and noise, as they are stored. They are judged only for the detectors in use."""

import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.formats import units
from madam.formats.hdf5.files import member
from madam.formats.toast.demodulation import stream_of
from madam.formats.toast.noise import StoredNoise, read_noise
from madam.formats.toast.tables import PLANE, Rows, column_unit


@dataclass(frozen=True, eq=False)
class Instrument:
    """Arrays follow the observation's own order of detectors, and are NaN where the file has no value."""

    names: list[str]
    flags: np.ndarray  # of whole detectors
    mounts: np.ndarray  # (n, 4)
    gammas: np.ndarray  # radians
    efficiencies: np.ndarray
    noise: StoredNoise
    properties: dict[str, list[str]]  # the focal plane's other columns that the run needs

    @functools.cached_property
    def digest(self) -> bytes:
        """Equal for observations of one instrument, which then share all that is made from it."""
        noise = self.noise
        arrays = [self.flags, self.mounts, self.gammas, self.efficiencies, noise.weights, noise.knees]
        arrays += [array for each in noise.tables.values() for array in each]
        content = ascii((self.names, list(noise.tables), noise.unit, noise.faults, self.properties)).encode()
        return hashlib.sha256(b"".join([content, *(each.tobytes() for each in arrays)])).digest()


def efficiencies_of(plane: Rows | Mapping[str, np.ndarray], columns: Sequence[str], names: list[str]) -> np.ndarray:
    """StokesWeights takes them from pol_leakage, and StokesWeightsDemod from pol_efficiency."""
    leakage = plane["pol_leakage"] if "pol_leakage" in columns else np.zeros(len(names))
    with np.errstate(divide="ignore", invalid="ignore"):
        efficiencies = (1 - leakage) / (1 + leakage)
    if "pol_efficiency" not in columns:
        return efficiencies
    return np.where([stream_of(name) is None for name in names], efficiencies, plane["pol_efficiency"])


def read_instrument(
    file: Any, flags: dict[str, int], model: Any, signal_unit: str, with_psds: bool, columns: Sequence[str]
) -> Instrument:
    """`flags` has the detectors in their order. `model` is the noise model's group, or None."""
    names = list(flags)
    plane = Rows(member(file, PLANE), names)
    gammas = np.full(len(names), np.nan)
    if "gamma" in plane.columns:
        gammas = plane["gamma"] * (units.radians_in(column_unit(file, "gamma") or "rad") or math.nan)
    return Instrument(
        names,
        np.array(list(flags.values()), np.int64),
        plane["quat"].reshape(len(names), 4),
        gammas,
        efficiencies_of(plane, plane.columns, names),
        read_noise(file, model, plane, names, signal_unit, with_psds),
        {column: plane.texts(column, file.filename) for column in columns},
    )
