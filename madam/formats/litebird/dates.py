"""The times that a text may stand for. litebird_sim prints an astropy Time, and saves neither its format nor scale."""

import contextlib
import datetime
import functools
import math
import re
import warnings
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

DAY = 86400.0
MJD_ZERO, UNIX_ZERO, GPS_ZERO, CHANDRA_ZERO, EPOCH = 2400000.5, 2440587.5, 2444244.5, 2450814.5, 2451545.0
TT_AHEAD, GPS_BEHIND = 32.184, 19.0  # seconds, of TAI
JULIAN_YEAR = 365.25  # days
YEARS = 1900, 2500  # outside them, a number is in another format

JulianDate = tuple[float, float]  # their sum, in days


class Date(NamedTuple):
    seconds: float  # of atomic time since 2000, if the text is UTC; in another scale, differences still hold
    rounding: float  # seconds by which the text may be off


def _seconds(date: JulianDate) -> float:
    import erfa

    whole, rest = erfa.utctai(*date)
    return float((whole - EPOCH) * DAY + rest * DAY)


def _days(origin: float, days: Decimal) -> JulianDate:
    whole, fraction = divmod(days, 1)
    return origin + float(whole), float(fraction)


def seconds_of_mjd(text: str) -> float:
    with warnings.catch_warnings(action="ignore"):  # that leap seconds are unknown so far ahead
        return _seconds(_days(MJD_ZERO, Decimal(text)))


def mjd_of_seconds(seconds: float) -> float:
    """In atomic time."""
    return EPOCH - MJD_ZERO + seconds / DAY


def _of_calendar(text: str) -> Date:
    import erfa

    if match := re.fullmatch(r"(\d{4}):(\d{3})(?::(.+))?", text):
        day = datetime.date(int(match[1]), 1, 1) + datetime.timedelta(int(match[2]) - 1)
        text = f"{day} {match[3] or ''}".strip()
    match = re.fullmatch(r"\(?\+?(\d+)\D+(\d+)\D+(\d+)(?:\D+(\d+)\D+(\d+)(?:\D+(\d+\.?(\d*)))?)?\)?", text)
    if not match:
        raise ValueError(text)
    date = erfa.dtf2d("UTC", *(int(each or 0) for each in match.groups()[:5]), float(match[6] or 0))
    last_digit = 10.0 ** -len(match[7]) if match[6] else 60.0 if match[5] else DAY
    return Date(_seconds(date), last_digit)


def _of_year(kind: str, year: float) -> JulianDate:
    """Julian, Besselian, or else of the calendar."""
    import erfa

    if kind:
        date: JulianDate = (erfa.epj2jd if kind == "J" else erfa.epb2jd)(year)
        return date
    first, following = (erfa.cal2jd(int(year) + more, 1, 1)[1] for more in (0, 1))
    return MJD_ZERO + first, year % 1 * (following - first)


def _of_atomic_seconds(origin: float, seconds: Decimal) -> Iterator[JulianDate]:
    """As dates in TAI, TT and UTC."""
    import erfa

    whole, rest = _days(origin, seconds / Decimal(DAY))
    yield whole, rest
    yield whole, rest + TT_AHEAD / DAY
    with contextlib.suppress(ValueError):
        yield erfa.taiutc(whole, rest)


def _of_number(number: Decimal) -> Iterator[tuple[JulianDate, float]]:
    """In each numeric format, with the seconds in its unit."""
    if YEARS[0] <= number <= YEARS[1]:
        yield from ((_of_year(kind, float(number)), JULIAN_YEAR * DAY) for kind in ("J", "B", ""))
    yield from ((_days(origin, number), DAY) for origin in (0.0, MJD_ZERO, UNIX_ZERO))
    yield from ((_days(origin, number / Decimal(DAY)), 1.0) for origin in (UNIX_ZERO, GPS_ZERO))
    for origin, behind in ((UNIX_ZERO, 0.0), (GPS_ZERO, GPS_BEHIND), (CHANDRA_ZERO, -TT_AHEAD)):
        yield from ((each, 1.0) for each in _of_atomic_seconds(origin, number + Decimal(behind)))


@functools.lru_cache(maxsize=16)
def dates_of(text: str) -> tuple[Date, ...]:
    """None at all if it is no time."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError, ArithmeticError):
        if match := re.fullmatch(r"([JB])(\d{4}\.?(\d*))", text):
            last_digit = JULIAN_YEAR * DAY * 10.0 ** -len(match[3])
            return (Date(_seconds(_of_year(match[1], float(match[2]))), last_digit),)
        if not re.fullmatch(r"-?\d{1,12}(\.\d*)?", text):
            return (_of_calendar(text),)
        first, last = (sum(_of_year("", year)) for year in YEARS)
        return tuple(
            Date(_seconds(date), 2 * unit * math.ulp(float(text)))
            for date, unit in _of_number(Decimal(text))
            if first <= sum(date) <= last
        )
    return ()
