"""Single values in every spelling that Fortran, Python and people use. Parsers raise ValueError with a remedy."""

import datetime
import fnmatch
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from madam.config.text import normal, unquote
from madam.limits import MAX_NSIDE
from madam.pointing.flat import FACE_ORDER
from madam.pointing.geometry import PROJECTIONS

UNIX_ZERO = 40587.0  # as an MJD
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[edq][+-]?\d+)?"
_TRUE, _FALSE = ("t", "true", "y", "yes", "on", "1"), ("f", "false", "n", "no", "off", "0")
_SECONDS = {
    "ms": 1e-3,
    "s": 1,
    "sec": 1,
    "second": 1,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hour": 3600,
    "d": 86400,
    "day": 86400,
}
_BYTES = {"b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 2**10, "mib": 2**20, "gib": 2**30, "tib": 2**40}


def _quantity(text: str) -> tuple[float, str]:
    text = text.strip().lower().replace("−", "-")
    if re.search(r"\d,\d", text):
        raise ValueError("a comma in a number is ambiguous: write a decimal point, and no thousands separator")
    match = re.fullmatch(rf"({_NUMBER})(?:_\d|_dp|_sp)?\s*([a-z]*)", text[:100], re.ASCII) if len(text) <= 100 else None
    number = float(re.sub("[dq]", "e", match[1])) if match else math.nan
    if not match or not math.isfinite(number):
        raise ValueError("write a finite number, such as 12, 0.5 or 1e-6")
    return number, match[2]


def real(text: str) -> float:
    number, unit = _quantity(text)
    if unit:
        raise ValueError("write a plain number, with no unit")
    return number


def positive(text: str) -> float:
    if not 1e-100 < real(text) < 1e100:
        raise ValueError("it must be above zero, and between 1e-100 and 1e100")
    return real(text)


def integer(text: str) -> int:
    number = real(text)
    if number != int(number) or abs(number) > 2**53:
        raise ValueError("write a whole number")
    return int(number)


def within(parse: Callable[[str], float], low: float, high: float = math.inf) -> Callable[[str], float]:
    def parse_within(text: str) -> float:
        number = parse(text)
        if not low <= number <= high:
            raise ValueError(f"it must be at least {low:g}" if number < low else f"it must be at most {high:g}")
        return number

    return parse_within


def logical(text: str) -> bool:
    word = text.strip().lower().strip(".")
    if word not in _TRUE + _FALSE:
        raise ValueError("write T or F")
    return word in _TRUE


def nside(text: str) -> int:
    number = integer(text)
    if not 1 <= number <= MAX_NSIDE or number & (number - 1):
        raise ValueError(f"it must be a power of two from 1 to {MAX_NSIDE}")
    return number


def nside_or_default(text: str) -> int | None:
    return None if integer(text) < 0 else nside(text)


def choice(*names: str) -> Callable[[str], str]:
    """Four letters are enough, as in libmadam."""

    def parse(text: str) -> str:
        for name in names:
            if text.strip().lower()[:4] == name[:4]:
                return name
        raise ValueError(f"write one of {', '.join(names)}")

    return parse


def _scaled(text: str, units: dict[str, float], remedy: str) -> float:
    number, unit = _quantity(text)
    scale = units.get(unit) or (units.get(unit[:-1]) if unit.endswith("s") else None)
    if scale is None or not 0 < number * scale < 1e30:
        raise ValueError(remedy)
    return number * scale


def frequency(text: str) -> float:
    return _scaled(text, {"": 1, "hz": 1, "khz": 1e3}, "write a positive frequency in Hz")


def seconds(text: str) -> float:
    return _scaled(text, _SECONDS | {"": 1}, "write a positive time, such as 30 s, 20 min or 1 h")


def block_side(text: str) -> int:
    side = integer(text)
    if not 1 <= side <= 1 << FACE_ORDER or side & (side - 1):
        raise ValueError(f"write a power of 2, from 1 to {1 << FACE_ORDER}")
    return side


def projection(text: str) -> str:
    if text.strip().upper() not in PROJECTIONS:
        raise ValueError(f"write {' or '.join(PROJECTIONS)}, or remove the key for HEALPix")
    return text.strip().upper()


@dataclass(frozen=True)
class Angle:
    degrees: float

    def __str__(self) -> str:
        return f"{self.degrees!r} deg"


def angle(text: str) -> Angle:
    units = {"deg": 1, "degree": 1, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": math.degrees(1)}
    remedy = "write an angle of up to 30 degrees with its unit, such as 0.5 arcmin, 10 arcsec or 1 deg"
    if (degrees := _scaled(text, units, remedy)) > 30:
        raise ValueError(remedy)
    return Angle(degrees)


def byte_count(text: str) -> int:
    short = {"m": 2**20, "g": 2**30, "t": 2**40}
    return max(1, int(_scaled(text, _BYTES | short, "write a size with its unit, such as 500 MB or 4 GiB")))


@dataclass(frozen=True)
class Length:
    """A baseline length. The unit is "samples", "s", "period", or empty until the dialect settles it."""

    value: float
    unit: str

    def samples(self, fsample: float) -> int | None:
        """None for one baseline per period."""
        if self.unit == "period":
            return None
        return int(min(self.value * (fsample if self.unit == "s" else 1) + 0.5, 2**60))

    def __str__(self) -> str:
        return "period" if self.unit == "period" else f"{self.value!r} {self.unit}".replace(".0 ", " ")


def length(text: str) -> Length:
    if text.strip().lower() in ("period", "periods", "1 period"):
        return Length(1, "period")
    number, unit = _quantity(text)
    remedy = "write a positive length, such as 48 samples, 0.625 s or 1 h, or the word period"
    if unit in ("", "sample", "samples") and number > 0:
        return Length(number, unit and "samples")
    return Length(_scaled(text, _SECONDS, remedy), "s")


def time_unit(text: str) -> float | None:
    """None for pointing periods, which the Fortran program also writes as a negative number."""
    if text.strip().lower().startswith("p") or real(text) < 0:
        return None
    return within(real, 1)(text)


def names(text: str) -> tuple[str, ...]:
    found = tuple(normal(unquote(name)) for name in text.split(","))
    if not all(found) or len(set(found)) < len(found):
        raise ValueError("write different names with commas between them")
    return found


def _labelled(text: str, example: str) -> tuple[str, str]:
    name, colon, rest = text.partition(":")
    if not colon or not name.strip() or "/" in name:
        raise ValueError(f"write a name without slashes, a colon and the members, as in {example}")
    return name.strip(), "" if rest.strip().lower() == "all" else rest.strip()


@dataclass(frozen=True)
class DetectorSet:
    name: str
    detectors: tuple[str, ...]  # none for all, which only names the full set

    def has(self, name: str) -> bool:
        """A member may be a pattern with * and ?."""
        patterns = (each for each in self.detectors if set(each) & set("*?"))
        is_matched = any(fnmatch.fnmatchcase(name, each.replace("[", "[[]")) for each in patterns)
        return not self.detectors or name in self.detectors or is_matched

    def __str__(self) -> str:
        return f"{self.name}: {', '.join(self.detectors) or 'all'}"


def detector_set(text: str) -> DetectorSet:
    name, members = _labelled(text, "horn19: 19a, 19b")
    return DetectorSet(name, names(members) if members else ())


@dataclass(frozen=True)
class TimeSpans:
    name: str
    spans: tuple[tuple[float, float], ...]  # seconds, both ends included; none for all

    def __str__(self) -> str:
        return f"{self.name}: {', '.join(f'{a!r} - {b!r}' for a, b in self.spans) or 'all'}"


# In seconds of on-board time, as the PR4 processing has them.
_PLANCK_SURVEY_EDGES = (
    1628777577, 1644353466, 1660332428, 1675889738, 1690650790, 1706765161, 1722703733, 1738319530, 1754258019,
    1759526018,
)  # fmt: skip


def _planck_survey(number: int) -> TimeSpans:
    if not 0 < number < len(_PLANCK_SURVEY_EDGES):
        raise ValueError(f"a number means one of Planck's surveys, from 1 to {len(_PLANCK_SURVEY_EDGES) - 1}")
    start, stop = _PLANCK_SURVEY_EDGES[number - 1 : number + 1]
    return TimeSpans(f"survey{number}", ((float(start), math.nextafter(stop, 0)),))


def survey(text: str) -> TimeSpans:
    if re.fullmatch("[0-9]{1,9}", text.strip()):
        return _planck_survey(int(text))
    example = "first: 0 - 3600, 7200 - 9000"
    name, members = _labelled(text, example)
    spans = []
    for span in members.split(",") if members else ():
        match = re.fullmatch(rf"\s*({_NUMBER})\s*[-–]\s*({_NUMBER})\s*", span[:200], re.IGNORECASE)
        if not match or real(match[1]) > real(match[2]):
            raise ValueError(f"write each span as start - stop, as in {example}")
        spans.append((real(match[1]), real(match[2])))
    return TimeSpans(name, tuple(spans))


@dataclass(frozen=True)
class SolarVelocity:
    speed: float  # km/s
    longitude: float  # Galactic, in degrees
    latitude: float

    def __str__(self) -> str:
        return f"{self.speed!r}, {self.longitude!r}, {self.latitude!r}"


def solar_velocity(text: str) -> SolarVelocity:
    numbers = [real(each) for each in re.split(r"[\s,]+", text.strip("()[] "))]
    if len(numbers) != 3 or not (0 <= numbers[0] < 3000 and abs(numbers[2]) <= 90):
        raise ValueError("write the speed in km/s, and the Galactic longitude and latitude, as in 369.8, 264.0, 48.3")
    return SolarVelocity(*numbers)


def date(text: str) -> float:
    """As an MJD. One without a time zone is in UTC."""
    try:
        mjd = real(text)
    except ValueError:
        try:
            given = datetime.datetime.fromisoformat(text.strip())
        except ValueError:
            raise ValueError("write an MJD, or a date such as 2025-01-31T12:00") from None
        mjd = UNIX_ZERO + given.replace(tzinfo=given.tzinfo or datetime.UTC).timestamp() / 86400
    if not 15000 < mjd < 130000:
        raise ValueError("write a date from the years 1900 to 2200, or its MJD")
    return mjd
