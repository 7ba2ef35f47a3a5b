"""The arrays of `madam.make_maps`, checked and read in place."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError, Problems, Warnings
from madam.formats.noise_models import StatedNoise, noise_models
from madam.formats.numeric import period_starts, plain, unit_of
from madam.pointing.healpix import UNSEEN
from madam.timelines.dataset import Angles, Dataset, Description, Detector, Flags, Observation, Pixels, Signal

_UNITS = {"theta": "rad", "phi": "rad", "psi": "rad", "fknee": "Hz", "fmin": "Hz"}


def _shaped(name: str, given: Any, shape: tuple[int, ...], signal_unit: Any = None) -> np.ndarray:
    unit = signal_unit if name == "sigma" and signal_unit is not None else _UNITS.get(name, "")
    values = plain(name, given, unit, -1 if name == "pixels" else np.nan)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}, which does not fit {shape}.") from None


class ArrayDataset(Dataset):
    """All arrays are (detectors, samples)."""

    def __init__(
        self,
        description: Description,
        signal: np.ndarray,
        masked: np.ndarray | None,
        pointing: Mapping[str, np.ndarray],
        nside: int,
    ) -> None:
        self.description, self._signal, self._masked = description, signal, masked
        self._pointing, self._nside = pointing, nside

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        return Signal(self._signal[detector, start:stop])

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles | Pixels:
        own = detector, slice(start, stop)

        def angle(name: str) -> np.ndarray:
            return np.array(self._pointing[name][own], float)

        psi = angle("psi") if self.description.nnz == 3 else None
        # These go with the pointing, so that write_tod leaves such samples finite.
        flags = [
            Flags(np.abs(self._signal[own] / UNSEEN - 1) < 1e-5),
            *([] if self._masked is None else [Flags(self._masked[own])]),
        ]
        if "pixels" in self._pointing:
            return Pixels(self._pointing["pixels"][own], self._nside, psi, flags=flags)
        name = self.description.observations[0].detectors[detector].name
        return Angles(angle("theta"), angle("phi"), psi, f"Detector {name!r}", flags)

    def writable_signal(self) -> np.ndarray:
        return self._signal


def open_arrays(
    settings: Settings,
    signal: Any,
    pointing: Mapping[str, Any],
    noise: Sequence[Any],
    periods: Any,
    names: Sequence[str] | None,
) -> ArrayDataset:
    """`noise` is sigma, slope, fknee and fmin."""
    assert settings.fsample
    unit = unit_of(signal)
    # One masked array keeps its mask apart, so that it is neither copied nor lost to write_tod.
    flags = np.ma.getmask(signal) if np.ma.isMaskedArray(signal) else np.ma.nomask
    given = np.atleast_2d(plain("signal", np.ma.getdata(signal) if np.ma.isMaskedArray(signal) else signal, unit))
    if given.ndim != 2:
        raise InputError("signal must be real numbers, of shape (detectors, samples).")
    if settings.write_tod and not (
        given.dtype.kind == "f"
        and isinstance(signal, np.ndarray)
        and np.may_share_memory(np.asarray(signal), given)
        and given.flags.writeable
    ):
        raise InputError("write_tod destripes signal in place, so it must be a writable array of floats.")
    names = [f"det{k}" for k in range(len(given))] if names is None else [str(name) for name in names]
    if not len(given) == len(names) == len(set(names)):
        raise InputError(f"names must give each of the {len(given)} detectors a name of its own.")
    angles = {name: _shaped(name, values, given.shape) for name, values in pointing.items() if values is not None}
    if set(angles) - {"psi"} not in ({"theta", "phi"}, {"pixels"}):
        raise InputError("Give either theta and phi, or pixels.")
    if "pixels" in angles and (
        angles["pixels"].dtype.kind == "f" or settings.to_galactic or settings.nside_cross > settings.nside_map
    ):
        raise InputError(
            "pixels must be integers at nside_map. For to_galactic or a higher nside_cross, give theta and phi."
        )
    nnz = 3 if "psi" in angles and not settings.temperature_only else 1

    labels, problems = ("sigma", "slope", "fknee", "fmin"), Problems()
    columns = [
        [None] * len(names) if each is None else _shaped(label, each, (len(names),), unit).tolist()
        for label, each in zip(labels, noise, strict=True)
    ]
    if not all(value is None or np.isfinite(value) for column in columns for value in column):
        raise InputError("sigma, slope, fknee and fmin must be finite.")
    stated = [StatedNoise(name, "madam.make_maps", *own) for name, *own in zip(names, *columns, strict=True)]
    models = noise_models(stated, settings.fsample, settings, problems)
    problems.raise_any()

    warnings, samples = Warnings(), given.shape[1]
    detectors = [Detector(name, (model,)) for name, model in zip(names, models, strict=True)]
    observation = Observation(samples, detectors, period_starts=period_starts(periods, samples, warnings.add))
    description = Description(
        settings.fsample,
        [observation],
        {"signal": 1.0},
        nnz,
        unit=str(unit or ""),
        shared=False,
        summary={"source": "arrays"},
        warnings=warnings.messages,
    )
    return ArrayDataset(description, given, np.atleast_2d(flags) if flags.ndim else None, angles, settings.nside_map)
