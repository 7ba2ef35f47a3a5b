"""The units that files name, as factors."""

import functools
import re

_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "2^-16s": 2.0**-16}
_SECONDS |= dict.fromkeys(("d", "day", "days"), 86400.0)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower().replace(" ", "").replace("**", "^"))


def kelvins_in(unit: str) -> float | None:
    """Of K, mK_CMB, Kcmb and the like; None for anything else, antenna temperature included."""
    match = re.fullmatch(r"([muµμn]?)K[_ ]?((?i:cmb))?", unit.strip())
    return _PREFIXES[match[1]] if match else None


@functools.cache
def factor(given: str, wanted: str) -> float | None:
    """What turns values in one unit into the other, both as astropy writes them; None if nothing does."""
    if given == wanted:
        return 1.0
    from astropy import units  # slow to import, and seldom needed

    try:
        return float(units.Unit(given).to(wanted))
    except (ValueError, TypeError):
        return None
