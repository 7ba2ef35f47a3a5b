"""The arrays of `madam.make_maps`, checked and read in place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from madam.config.keys import AZIMUTH, Settings
from madam.config.sections import parsed
from madam.config.text import normal
from madam.errors import InputError, Problems, Warnings
from madam.formats import overrides
from madam.formats.noise_models import StatedNoise, noise_models
from madam.formats.numeric import period_starts, plain, unit_of
from madam.pointing.healpix import UNSEEN
from madam.timelines.dataset import ANY_BIT, Angles, Dataset, Description, Detector, Flags, Observation, Pixels, Signal

_UNITS = {"theta": "rad", "phi": "rad", "psi": "rad", "hwp_angle": "rad", "azimuth": "rad"}
_UNITS |= {"times": "s", "fknee": "Hz", "fmin": "Hz", "velocity": "km/s"}


def _require_kind_of_angle(name: str, given: Any) -> None:
    """astropy's coordinates say what they are."""
    kinds = {each.__name__ for each in type(given).__mro__}
    if ("Latitude" in kinds and name in ("theta", "phi")) or ("Longitude" in kinds and name == "theta"):
        raise InputError(
            f"{name} is an astropy {type(given).__name__}. "
            "Pass 90° minus the latitude as theta, and the longitude as phi."
        )
    for row in given if isinstance(given, (list, tuple)) and given and np.ndim(given[0]) else ():
        _require_kind_of_angle(name, row)


def _shaped(name: str, given: Any, shape: tuple[int, ...], signal_unit: Any = None) -> np.ndarray:
    _require_kind_of_angle(name, given)
    unit = signal_unit if name == "sigma" and signal_unit is not None else _UNITS.get(name, "")
    values = plain(name, given, unit, -1 if name == "pixels" else np.nan)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}, which does not fit {shape}.") from None


class Extras(NamedTuple):
    """What real data have beside signal and pointing, as `make_maps` takes it."""

    efficiency: Any = 1.0
    flags: Any = None
    flag_mask: Any = "any"
    common_flags: Any = None
    common_flag_mask: Any = "any"
    hwp_angle: Any = None
    times: Any = None
    convention: Any = "COSMO"
    frame: Any = None
    azimuth: Any = None
    templates: Any = None
    focal_plane: Any = None
    velocity: Any = None


def _flags(name: str, given: Any, mask_name: str, mask: Any, shape: tuple[int, ...]) -> list[Flags]:
    """One that is masked counts as bad."""
    bits = parsed(overrides.flag_mask, mask, "madam.make_maps", mask_name)
    if given is None:
        return []
    try:
        given = np.ma.asanyarray(given)
        if given.dtype.kind in "iub" or (given.dtype.kind == "f" and bits == ANY_BIT):
            masked = [Flags(np.broadcast_to(given.mask, shape))] if np.ma.is_masked(given) else []
            return [Flags(np.broadcast_to(np.asarray(given.data), shape), bits), *masked]
    except ValueError:
        pass
    raise InputError(f"{name} must be integers or booleans that fit the shape {shape}.")


@dataclass(frozen=True)
class _Arrays:
    signal: np.ndarray  # (detectors, samples), as are `pointing` and `flags`
    pointing: Mapping[str, np.ndarray]
    flags: Sequence[Flags]
    common_flags: Sequence[Flags]  # (samples,), as are the rest
    plate: np.ndarray | None
    times: np.ndarray | None
    auxiliary: Mapping[str, np.ndarray]  # of either shape
    velocity: np.ndarray | None  # (samples, 3)


class ArrayDataset(Dataset):
    def __init__(self, description: Description, arrays: _Arrays, nside: int) -> None:
        self.description, self._arrays, self._nside = description, arrays, nside

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        return Signal(self._arrays.signal[detector, start:stop])

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Angles | Pixels:
        arrays, own = self._arrays, (detector, slice(start, stop))

        def angle(name: str) -> np.ndarray:
            return np.array(arrays.pointing[name][own], float)

        psi = angle("psi") if self.description.nnz == 3 else None
        # These go with the pointing, so that write_tod leaves such samples finite.
        flags = [Flags(values[own], mask) for values, mask in arrays.flags]
        flags.append(Flags(np.abs(arrays.signal[own] / UNSEEN - 1) < 1e-5))
        flags += [Flags(~np.isfinite(each[own])) for each in arrays.auxiliary.values() if each.ndim == 2]
        if "pixels" in arrays.pointing:
            return Pixels(arrays.pointing["pixels"][own], self._nside, psi, flags=flags)
        name = self.description.observations[0].detectors[detector].name
        return Angles(angle("theta"), angle("phi"), psi, f"Detector {name!r}", flags)

    def common_flags(self, observation: int, start: int, stop: int) -> list[Flags]:
        return [Flags(values[start:stop], mask) for values, mask in self._arrays.common_flags]

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        return None if self._arrays.plate is None else self._arrays.plate[start:stop]

    def auxiliary(self, observation: int, name: str, detector: int, start: int, stop: int) -> np.ndarray:
        values = self._arrays.auxiliary[name]
        return (values[detector] if values.ndim == 2 else values)[start:stop]

    def velocity(self, observation: int, samples: np.ndarray) -> np.ndarray:
        assert self._arrays.velocity is not None
        return self._arrays.velocity[samples]

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray | None:
        return None if self._arrays.times is None else self._arrays.times[start:stop]

    def in_memory(self, observation: int, detector: int, component: str) -> np.ndarray:
        return self._arrays.signal[detector]


def _auxiliary(extras: Extras, shape: tuple[int, ...], settings: Settings) -> dict[str, np.ndarray]:
    """Those that the run uses."""
    found = {}
    if extras.azimuth is not None and AZIMUTH in settings.auxiliary_names:
        found[AZIMUTH] = _shaped(AZIMUTH, extras.azimuth, shape[1:])
    for name, given in named_templates(extras.templates).items():
        if name in settings.auxiliary_names:
            values = plain(f"templates[{name!r}]", given, unit_of(given))
            found[name] = _shaped(f"templates[{name!r}]", values, shape if values.ndim > 1 else shape[1:])
    return found


def named_templates(given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError('templates must give each timeline a name, as in {"thermometer": values}.')
    return {normal(str(name)): values for name, values in (given or {}).items()}


def _properties(focal_plane: Any, count: int, settings: Settings) -> list[tuple[tuple[str, str], ...]]:
    """Each detector's."""
    columns = []
    for column in settings.plane_columns:
        try:
            values = [str(each) for each in np.asarray(focal_plane[column]).tolist()]
        except (KeyError, TypeError, IndexError, ValueError):
            values = None
        if values is None or len(values) != count:
            raise InputError(f"The run needs focal_plane[{column!r}], with a value for each of the {count} detectors.")
        columns.append([(column, each) for each in values])
    return list(zip(*columns, strict=True)) or [()] * count


def open_arrays(
    settings: Settings,
    signal: Any,
    pointing: Mapping[str, Any],
    noise: Sequence[Any],
    periods: Any,
    names: Sequence[str] | None,
    extras: Extras,
) -> ArrayDataset:
    """`noise` is sigma, slope, fknee and fmin."""
    assert settings.fsample
    unit = unit_of(signal)
    # One masked array keeps its mask apart, so that it is neither copied nor lost to write_tod.
    flags = np.ma.getmask(signal) if np.ma.isMaskedArray(signal) else np.ma.nomask
    given = np.atleast_2d(plain("signal", np.ma.getdata(signal) if np.ma.isMaskedArray(signal) else signal, unit))
    if given.ndim != 2:
        raise InputError("signal must be real numbers, of shape (detectors, samples).")
    is_callers_own = isinstance(signal, np.ndarray) and np.may_share_memory(np.asarray(signal), given)
    if settings.write_tod and given.size and not (is_callers_own and given.dtype.kind == "f" and given.flags.writeable):
        raise InputError("write_tod destripes signal in place, so it must be a writable array of floats.")
    names = [f"det{k}" for k in range(len(given))] if names is None else [str(name) for name in names]
    if not len(given) == len(names) == len(set(names)):
        raise InputError(f"names must give each of the {len(given)} detectors a name of its own.")
    angles = {name: _shaped(name, values, given.shape) for name, values in pointing.items() if values is not None}
    if set(angles) - {"psi"} not in ({"theta", "phi"}, {"pixels"}):
        raise InputError("Give either theta and phi, or pixels.")
    frame = "" if extras.frame is None else parsed(overrides.frame, extras.frame, "madam.make_maps", "frame")
    needs_angles = (settings.to_galactic and frame != "G") or settings.nside_cross > settings.nside_map
    if "pixels" in angles and (angles["pixels"].dtype.kind == "f" or needs_angles):
        raise InputError(
            "pixels must be integers at nside_map. For to_galactic or a higher nside_cross, give theta and phi."
        )
    nnz = 3 if "psi" in angles and not settings.temperature_only else 1

    labels, problems = ("sigma", "slope", "fknee", "fmin"), Problems()
    has_sigma = noise[0] is not None
    noise = (noise[0] if has_sigma else 1.0, *noise[1:])
    columns = [
        [None] * len(names) if each is None else _shaped(label, each, (len(names),), unit).tolist()
        for label, each in zip(labels, noise, strict=True)
    ]
    columns = [[np.nan if value in (np.inf, -np.inf) else value for value in column] for column in columns]
    stated = [StatedNoise(name, "madam.make_maps", *own) for name, *own in zip(names, *columns, strict=True)]
    models = noise_models(stated, settings.fsample, settings, problems)
    problems.raise_any()

    warnings, samples = Warnings(), given.shape[1]
    efficiencies = _shaped("efficiency", extras.efficiency, (len(names),)).astype(float).tolist()
    if nnz == 1:
        efficiencies = [1.0] * len(names)
    if not all(0 <= each <= 1 for each in efficiencies):
        raise InputError("efficiency must be from 0 to 1.")
    if extras.hwp_angle is not None and "psi" not in angles and not settings.plate_harmonics:
        raise InputError("hwp_angle needs psi, the angle without the plate. Pass both.")
    described = zip(names, models, efficiencies, _properties(extras.focal_plane, len(names), settings), strict=True)
    detectors = [Detector(name, (model,), efficiency=each, properties=own) for name, model, each, own in described]
    auxiliary = _auxiliary(extras, given.shape, settings)
    starts = period_starts(periods, samples, warnings.add)
    observation = Observation(samples, detectors, period_starts=starts, name="madam.make_maps")
    description = Description(
        settings.fsample,
        [observation],
        {"signal": 1.0},
        nnz,
        frame=frame,
        relative_weights=not (has_sigma or (settings.file_spectrum and settings.uses_stated_spectra)),
        iau_angles=parsed(overrides.is_iau, extras.convention, "madam.make_maps", "convention"),
        unit=str(unit or ""),
        has_directions="pixels" not in angles,
        auxiliary={name: values.ndim == 1 for name, values in auxiliary.items()},
        velocity_frame="" if extras.velocity is None else frame or "E",
        shared=False,
        summary={"source": "arrays"},
        warnings=warnings.messages,
    )
    masked = [Flags(np.atleast_2d(flags))] if flags.ndim else []
    arrays = _Arrays(
        given,
        angles,
        masked + _flags("flags", extras.flags, "flag_mask", extras.flag_mask, given.shape),
        _flags("common_flags", extras.common_flags, "common_flag_mask", extras.common_flag_mask, (samples,)),
        plate=None if extras.hwp_angle is None else _shaped("hwp_angle", extras.hwp_angle, (samples,)),
        times=None if extras.times is None else _shaped("times", extras.times, (samples,)),
        auxiliary=auxiliary,
        velocity=None if extras.velocity is None else _shaped("velocity", extras.velocity, (samples, 3)),
    )
    return ArrayDataset(description, arrays, settings.nside_map)
