"""`file_velocity`: lines of a time and the ecliptic velocity around the Sun, in km/s."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from madam.config import text, values
from madam.errors import InputError
from madam.timelines.velocity import DAY, TabulatedVelocity, require_plausible

MJDS = 15000, 130000  # the years 1900 to 2200
LONGEST_STEP = 16 * DAY  # a spline through the orbit is then good to 1e-4
OUT_OF_PLANE = 0.05  # of the speed


def _rows(path: Path) -> np.ndarray:
    rows: list[list[float]] = []
    for count, line in enumerate(text.lines(path)):
        words = re.split(r"[\s,;]+", line.text.strip(" \t,;"))
        if count == 0 and re.match(r"[\"']?[A-Za-z]", words[0]):  # the columns' names
            continue
        try:
            time, x, y, z = map(values.real, words)
        except ValueError:
            raise InputError(
                f"{line.where}: write four numbers: the time, and the velocity along x, y and z."
            ) from None
        if rows and time <= rows[-1][0]:
            raise InputError(f"{line.where}: the times must rise. Sort the table.")
        rows.append([time, x, y, z])
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two lines of a time and a velocity.")
    return np.array(rows)


def read_velocity(
    path: Path, span: tuple[float, float], date_of_zero: float | None, warn: Callable[[str], None]
) -> TabulatedVelocity:
    """The data `span` these seconds. Their clock reads 0 at the MJD `date_of_zero`, if that is known."""
    rows = _rows(path)
    seconds, velocities = rows[:, 0], rows[:, 1:]
    require_plausible(velocities, str(path))
    is_dated = MJDS[0] < seconds[0] < seconds[-1] < MJDS[1]
    if is_dated and date_of_zero is not None:
        seconds = (seconds - date_of_zero) * DAY

    if (
        seconds[0] - min(seconds[1] - seconds[0], DAY) > span[0]
        or seconds[-1] + min(np.diff(seconds[-2:])[0], DAY) < span[1]
    ):
        remedy = "For times in MJD, set start_date." if is_dated and date_of_zero is None else "Extend the table."
        raise InputError(
            f"{path} covers {seconds[0]:.9g} to {seconds[-1]:.9g} s on the data's clock, and the data run from "
            f"{span[0]:.9g} to {span[1]:.9g} s. {remedy}"
        )
    longest = np.diff(seconds).max()
    if longest > (LONGEST_STEP if seconds.size > 3 else DAY):
        warn(f"{path} has steps of up to {longest / DAY:.3g} days. Add lines, if there are data within them.")
    if abs(velocities[:, 2].mean()) + velocities[:, 2].std() / 4 > OUT_OF_PLANE * np.linalg.norm(velocities[0]):
        warn(f"The velocities in {path} leave the plane of the ecliptic. Check that they are in ecliptic coordinates.")
    return TabulatedVelocity(str(path), seconds, velocities)
