"""What the calibration keys ask for, made ready and checked before any sample is read. Everything is collective."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats import units
from madam.formats.sky_template import find_template, open_template
from madam.formats.velocity_table import read_velocity
from madam.limits import MAX_NSIDE
from madam.parallel.local_sky import LocalSky
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.pointing.doppler import LIGHT_SPEED, T_CMB, from_galactic
from madam.products import gain_file
from madam.products.provenance import unit_of
from madam.templates.gain import Gain
from madam.timelines.calibration import Calibration
from madam.timelines.dipole import Dipole
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines
from madam.timelines.velocity import DAY, DatedVelocity, StoredVelocity, Velocity, seconds_of

PROBES = 64  # samples on each rank, at which the velocity is looked at
LEAST_TURNING = 0.25  # 1 less the length of the velocity's mean direction; five months give this much
SCALE_ERROR = 2e-3  # the most, were the noise white and all of the orbital dipole unlike the sky


class Prepared(NamedTuple):
    calibration: Calibration | None = None
    sky_templates: tuple[LocalSky, ...] = ()
    notes: tuple[str, ...] = ()

    def applied_to(self, timelines: Timelines) -> Timelines:
        return replace(timelines, calibration=self.calibration, sky_templates=self.sky_templates)


def _span(timelines: Timelines, team: Team) -> tuple[float, float]:
    """The first and the last sample's seconds, of all ranks."""
    samples = int(timelines.period_edges[-1])
    with team.together():
        own = [float(seconds_of(timelines, np.array([each]))[0]) for each in ((0, samples - 1) if samples else ())]
    ends = list(itertools.chain(*team.gather(own))) if not timelines.shared else own
    return min(ends, default=0.0), max(ends, default=0.0)


def _velocity(timelines: Timelines, settings: Settings, team: Team, log: Log) -> Velocity:
    description = timelines.description
    span = _span(timelines, team)
    date_of_zero = settings.start_date - span[0] / DAY if settings.start_date else description.date_of_zero
    if path := settings.file_velocity:
        return team.on_root(lambda: read_velocity(path, span, date_of_zero, log.warn))
    if description.velocity_frame and not settings.observer:
        return StoredVelocity(description.velocity_frame)

    if date_of_zero is None:
        raise InputError(
            "remove_dipole needs the observer's velocity, and this input has neither that nor dates. "
            "Set file_velocity, or start_date and observer."
        )
    if not (observer := settings.observer or description.observer):
        raise InputError("remove_dipole takes the velocity from the dates. Say where: set observer = L2 or earth.")
    return DatedVelocity(observer, date_of_zero)


def _dipole(timelines: Timelines, settings: Settings, team: Team, log: Log) -> Dipole:
    unit = unit_of(timelines, settings)
    kelvin = units.factor("K_CMB", unit) if units.is_stated(unit) else None
    if kelvin is None:
        raise InputError(
            f"remove_dipole needs a signal in K_CMB or a multiple of it, and its unit is {unit or 'unknown'}. "
            "Convert it, or if it is such a unit, name it with unit_tod."
        )
    frame = timelines.pointer.coordinates
    if not frame or not (timelines.description.frame or settings.to_galactic):
        raise InputError(
            "remove_dipole needs the pointing's coordinate system, and this input names none. Give its frame."
        )

    sun = settings.solar_velocity
    solar = from_galactic(sun.speed, sun.longitude, sun.latitude, frame)
    return Dipole(_velocity(timelines, settings, team, log), solar, settings.remove_dipole == "total", frame, kelvin)


def _orbit(dipole: Dipole, timelines: Timelines, plan: Plan, team: Team) -> tuple[float, float]:
    """How much the velocity turns, as in LEAST_TURNING, and the error of the scale, as in SCALE_ERROR."""
    start, stop = plan.sample_range
    samples = np.linspace(start, stop, PROBES * (stop > start), endpoint=False).astype(np.int64)
    with team.together():
        velocities = np.array([dipole.velocity.at(timelines, samples[k : k + 1])[0] for k in range(samples.size)])
    weights = sum((each.at(samples) for each in plan.weights), np.zeros(samples.size)) * (stop - start) / PROBES
    speeds = np.linalg.norm(velocities.reshape(-1, 3), axis=1)
    *towards, total, power = team.sum(
        np.array([*(weights / speeds) @ velocities.reshape(-1, 3), weights.sum(), weights @ speeds**2])
    )
    signal_to_noise = T_CMB * dipole.kelvin / LIGHT_SPEED * np.sqrt(power / 3)
    return 1 - np.linalg.norm(towards) / max(total, 1e-300), 1 / max(signal_to_noise, 1e-300)


def _why_mean_is_held(orbit: tuple[float, float] | None, timelines: Timelines, settings: Settings) -> str:
    """Empty if the orbital dipole sets the scale."""
    if settings.hold_mean_gain:
        return "hold_mean_gain asks for that"
    if orbit is None:
        return "only the orbital dipole could set their scale, and remove_dipole is not set"
    if timelines.nnz == 2:
        return "these detectors do not see the orbital dipole"
    if orbit[0] < LEAST_TURNING:
        return "the survey is too short for the orbital dipole to set their scale, which takes five months"
    if orbit[1] > SCALE_ERROR and settings.uses_stated_noise:
        return "the survey is too noisy for the orbital dipole to set their scale"
    return ""


def _sky_templates(timelines: Timelines, settings: Settings, team: Team, log: Log) -> tuple[LocalSky, ...]:
    description, frame = timelines.description, timelines.pointer.coordinates
    paths = settings.file_sky_template if settings.kfirst or settings.file_gains_apply else ()
    files = team.on_root(lambda: [find_template(each, frame, log.warn, settings.verify_checksums) for each in paths])
    most_nside = MAX_NSIDE if description.has_directions else settings.nside_map
    with team.together():
        return tuple(open_template(each, most_nside, timelines.nnz, description.iau_maps) for each in files)


def _require_gains_can_be_fitted(timelines: Timelines, plan: Plan, settings: Settings) -> None:
    if timelines.description.relative_weights and settings.uses_stated_noise and settings.gain_periods:
        raise InputError("gain_periods needs each detector's true white noise. Give sigma, or set estimate_noise = T.")
    for name, (starts, stops) in plan.layout.segments_of_detectors(0).items():
        if np.any(starts[1:] < stops[:-1]):
            raise InputError(
                f"Ranks have the detector {name!r} in different company, so its gains have no one order. "
                "Give all ranks that have it the same detectors."
            )


def prepare_calibration(
    timelines: Timelines, plan: Plan, settings: Settings, team: Team, log: Log
) -> tuple[Plan, Prepared]:
    """The plan's gains then hold their mean only if they must."""
    if not settings.calibrates:
        return plan, Prepared()
    notes = []
    dipole = orbit = None
    if settings.remove_dipole:
        dipole = _dipole(timelines, settings, team, log)
        orbit = _orbit(dipole, timelines, plan, team)
        at = "" if timelines.description.has_directions else ", at the pixels' centres"
        notes.append(
            f"The {settings.remove_dipole} dipole is removed{at}. The velocity is from {dipole.velocity.source}."
        )

    skies = _sky_templates(timelines, settings, team, log)
    calibration = Calibration(dipole, origin=plan.layout.origin)
    if path := settings.file_gains_apply:
        subject = gain_file.Subject.of(timelines, plan.layout, settings, team)
        gains, amplitudes = team.on_root(lambda: gain_file.read_for(path, subject, plan.layout))
        calibration = replace(calibration, gains=gains, leakage=list(zip(skies, amplitudes, strict=True)))
    if settings.fits_calibration:
        _require_gains_can_be_fitted(timelines, plan, settings)

    if any(isinstance(each, Gain) for each in plan.model.templates):
        reason = _why_mean_is_held(orbit, timelines, settings)
        notes.append(
            f"The mean of the gains is held at 1: {reason}." if reason else "The orbital dipole sets the gains' scale."
        )
        if reason and not settings.hold_mean_gain:
            log.warn(
                f"{notes.pop()} The map has the scale that the timelines came with. hold_mean_gain = T accepts that."
            )
        templates = (
            replace(each, sums_to_zero=bool(reason)) if isinstance(each, Gain) else each
            for each in plan.model.templates
        )
        plan = replace(plan, model=replace(plan.model, templates=tuple(templates)))
    return plan, Prepared(calibration, skies, tuple(notes))
