"""The arrays of `madam.make_maps`, checked and made into a source."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError, Problems, Warnings
from madam.pointing import healpix
from madam.pointing.frames import IDENTITY, TO_GALACTIC
from madam.sources import arrays
from madam.sources.base import Pointing
from madam.sources.description import DetectorInfo, with_noise
from madam.sources.numeric import numbers, plain, unit_of

_UNITS = {"theta": "rad", "phi": "rad", "psi": "rad", "fknee": "Hz", "fmin": "Hz"}


def _shaped(name: str, given: Any, shape: tuple[int, ...], signal_unit: Any = None) -> np.ndarray:
    unit = signal_unit if name == "sigma" and signal_unit is not None else _UNITS.get(name, "")
    values = plain(name, given, unit, -1 if name == "pixels" else np.nan)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}, which does not fit {shape}.") from None


def user_source(
    settings: Settings,
    signal: Any,
    pointing: Mapping[str, Any],
    noise: Sequence[Any],
    periods: Any,
    names: Sequence[str] | None,
) -> arrays.ArraySource:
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
    infos = [
        DetectorInfo(name, "madam.make_maps", name, 0.0, nnz == 3, *own)
        for name, *own in zip(names, *columns, strict=True)
    ]
    detectors = with_noise(infos, settings.fsample, settings, problems)
    problems.raise_any()

    def point(detector: int, start: int, stop: int, nside: int) -> Pointing:
        def angle(name: str) -> np.ndarray:
            used = name in angles and (name != "psi" or nnz == 3)
            return np.array(angles[name][detector, start:stop], float) if used else np.zeros(stop - start)

        theta, rotation = angle("theta"), TO_GALACTIC["E"] if settings.to_galactic else IDENTITY
        if healpix.any_outside_sphere(theta):
            raise InputError(
                f"Detector {names[detector]!r} has theta outside 0 to pi. Give the colatitude, in radians."
            )
        pixels, q, u = healpix.from_angles(theta, angle("phi"), angle("psi"), nside, 0.0, rotation)
        flagged = np.abs(given[detector, start:stop] / healpix.UNSEEN - 1) < 1e-5
        pixels[flagged | (np.atleast_2d(flags)[detector, start:stop] if flags.ndim else False)] = -1
        if "pixels" in angles:
            own = arrays.checked_pixels(
                angles["pixels"][detector, start:stop], settings.nside_map, nside, names[detector], start
            )
            pixels = np.where(pixels < 0, pixels, own)
        return Pointing(pixels, q, u) if nnz == 3 else Pointing(pixels)

    warnings = Warnings()
    edges = arrays.period_edges(numbers("periods", periods), given.shape[1], warnings.add)
    source = arrays.ArraySource(settings.fsample, nnz, detectors, edges, given, point)
    source.coordinates = "G" if settings.to_galactic else ""
    source.warnings, source.unit = warnings.messages, str(unit or "")
    return source
