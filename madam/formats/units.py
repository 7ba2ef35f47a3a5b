"""The units that files name, as factors."""

import functools
import math
import re
import warnings

_SECONDS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "2^-16s": 2.0**-16}
_SECONDS |= dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
_SECONDS |= dict.fromkeys(("min", "minute", "minutes"), 60.0)
_SECONDS |= dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
_SECONDS |= dict.fromkeys(("d", "day", "days", "mjd", "jd"), 86400.0)

_DEGREE = math.pi / 180
_RADIANS = {"rad": 1.0, "deg": _DEGREE, "arcmin": _DEGREE / 60, "arcsec": _DEGREE / 3600}  # and longer spellings
_SHORT_RADIANS = {"mrad": 1e-3, "urad": 1e-6, "mas": _DEGREE / 3.6e6, "hourangle": 15 * _DEGREE}

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_TEMPERATURE = re.compile(r"([muµμn]?)(?:K|[Kk]elvins?)[_ ]?((?i:cmb|rj))?")
_AS_THEY_ARE = {("1 / K2", "K", -2, 0), ("K2 s", "K", 2, 1), ("K s(1/2)", "K", 1, 0.5)}  # these spare importing astropy


def is_stated(unit: str) -> bool:
    return unit.strip().lower() not in ("", "none", "unknown", "n/a")


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower().replace(" ", "").replace("**", "^"))


def radians_in(unit: str) -> float | None:
    unit = unit.strip().lower()
    return next((scale for name, scale in _RADIANS.items() if unit.startswith(name)), _SHORT_RADIANS.get(unit))


def _temperature(unit: str) -> tuple[float, bool] | None:
    """Its size in kelvins, and whether it is an antenna temperature."""
    match = _TEMPERATURE.fullmatch(unit.strip())
    return (_PREFIXES[match[1]], (match[2] or "").lower() == "rj") if match else None


@functools.cache
def factor(given: str, wanted: str, power: int = 1, seconds: float = 0) -> float | None:
    """What turns values in `given` into wanted^power s^seconds; None if nothing does. A plain K counts as K_CMB."""
    if (given, wanted, power, seconds) in _AS_THEY_ARE or (given, 1, 0) == (wanted, power, seconds):
        return 1.0
    ours, theirs = _temperature(given), _temperature(wanted)
    if ours and theirs and (power, seconds) == (1, 0):
        return ours[0] / theirs[0] if ours[1] == theirs[1] else None
    if any(each.isupper() and each.startswith("M") for each in (given, wanted)):
        return None  # milli or mega?
    from astropy import units  # slow to import, and seldom needed

    spelled = (re.sub("(?<=K)_?(?i:cmb)", "", each).replace("_over_", "/") for each in (given, wanted))
    try:
        with warnings.catch_warnings(action="ignore"):
            first, second = map(units.Unit, spelled)
            scale = float(first.to(second**power * units.s**seconds))
    except (ValueError, TypeError, SyntaxError, ArithmeticError):
        return None
    return scale if 0 < scale < math.inf else None
