"""The settings of a simulated survey. The defaults are the paper's (section 5)."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from madam.config import values
from madam.config.sections import Section
from madam.errors import InputError

NSIDE, FSAMPLE, PERIODS = 512, 76.8, 488 * 24
BORESIGHT = 87.77  # degrees from the spin axis
HORN_SEPARATION = 3.1  # degrees along the scan
DETECTORS = {"19a": 22.2, "19b": 112.2, "22a": -22.5, "22b": 67.5}  # psi_pol
COMPONENTS = ("cmb", "galaxy", "white", "oof")
OF_RAW_TIMELINES = ("dipoles", "gain_drift", "bandpass")


def _key(default: Any, parse: Callable[[str], Any], help: str) -> Any:
    return field(default=default, metadata={"parse": parse, "help": help})


def _between(low: float, high: float) -> Callable[[str], float]:
    return values.within(values.real, low, high)


@dataclass(frozen=True)
class Survey:
    scale: int = _key(
        1,
        values.within(values.nside, 1, 256),
        "Shrinks resolution, sampling rate and number of periods by this power of two; "
        "beam and nutation grow with the pixel.",
    )
    fsample: float = _key(None, values.frequency, "Hz; by default 76.8 / scale.")
    periods: int = _key(None, values.within(values.integer, 1, 10**7), "Pointing periods; by default 11712 / scale.")
    period_seconds: float = _key(3600.0, values.within(values.seconds, 2, 1e7), "The length of each.")
    days: float = _key(488.0, _between(0, 1e5), "The periods are spread over this much of the spin axis's path.")
    sigma: float = _key(2.7e-3, values.positive, "White noise per sample, in K.")
    fknee: float = _key(0.05, values.frequency, "The knee frequency, in Hz.")
    slope: float = _key(-1.7, _between(-4, -0.01), "Of the 1/f spectrum.")
    fmin: float = _key(1.15e-5, values.within(values.frequency, 1e-9), "The spectrum is flat below this, in Hz.")
    gaps: float = _key(0.0, _between(0, 0.9), "The fraction of each period that is flagged, in one gap per horn.")
    hwp_hz: float = _key(0.0, _between(0, 1e3), "Turns per second of a half-wave plate.")
    detector_offset: float = _key(0.0, _between(0, 10), "Degrees between the two detectors of a horn.")
    dipoles: bool = _key(False, values.logical, "Add the dipoles of the Sun's motion and of the orbit, as `dipole`.")
    gain_drift: float = _key(0.0, _between(0, 0.2), "The rms of the gains about 1. They change with each period.")
    bandpass: float = _key(0.0, _between(0, 0.2), "The rms fraction by which the detectors see the galaxy differently.")
    sky_nside: int = _key(
        None, values.nside, "The resolution of the input sky; by default 4 × 512 / scale, at most 1024."
    )
    seed: int = _key(0, values.within(values.integer, 0, 2**32), "Seeds the scan, sky and noise.")

    @property
    def nside(self) -> int:
        return NSIDE // self.scale

    @property
    def period_samples(self) -> int:
        return round(self.period_seconds * self.fsample)

    @property
    def components(self) -> tuple[str, ...]:
        return COMPONENTS + ("dipole",) * self.dipoles

    def as_plain(self) -> dict[str, Any]:
        """The keys of a raw timeline are left out unless they are set, so that stored checksums of the rest hold."""
        return {key: value for key, value in asdict(self).items() if value or key not in OF_RAW_TIMELINES}

    def position(self, name: str) -> tuple[float, float, float]:
        """phi_uv, theta_uv and psi_uv of a detector: the horns lie on the scan circle, either side of the boresight."""
        offset = self.detector_offset if name.endswith("b") else 0
        return -90.0 if name.startswith("19") else 90.0, HORN_SEPARATION / 2 + offset, 0.0


def read_survey(content: object) -> Survey:
    keys = {each.name: each.metadata["parse"] for each in fields(Survey)}
    section = Section(content, "simulator", keys)
    given = {name: section.get(name, parse) for name, parse in keys.items() if section.raw(name, None) is not None}
    scale = given.get("scale", 1)
    survey = Survey(
        **{"fsample": FSAMPLE / scale, "periods": PERIODS // scale, "sky_nside": min(4 * NSIDE // scale, 1024)} | given
    )
    if not 1 <= survey.period_samples <= 2**40 // survey.periods or survey.sky_nside > 2048:
        raise InputError(
            "simulator: a period needs at least one sample, a timeline at most 2⁴⁰, and sky_nside is at most 2048. "
            "Change them."
        )
    return survey
