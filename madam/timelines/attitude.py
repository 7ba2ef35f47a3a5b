"""From a table of quaternions to the stretches of samples between whose rows they are interpolated."""

import numpy as np

from madam.errors import InputError
from madam.pointing.satellite import Attitude
from madam.timelines.clock import Clock
from madam.timelines.dataset import AttitudeTable, Description
from madam.timelines.observations import Observations


def _covers(table: AttitudeTable, seconds: float) -> bool:
    needed = seconds if table.periods is None else min(seconds, table.periods[-1, 1])
    return table.first_time <= table.step and needed <= table.first_time + (table.rows + 0.5) * table.step


def clock_for(description: Description, observations: Observations, gaps: dict[int, float]) -> tuple[Clock, list[str]]:
    """The clock that the attitude is read by, and warnings. It has the gaps if the table is long enough for them."""
    table, fsample, samples = description.attitude, description.fsample, int(observations.edges[-1])
    clock, warnings = Clock(np.zeros(1, np.int64), np.zeros(1), samples, fsample), list[str]()
    if not isinstance(table, AttitudeTable):
        return clock, warnings
    for start in (start for start, seconds in gaps.items() if seconds < 0):
        early = observations.all[int(np.searchsorted(observations.edges, start, "right")) - 1]
        raise InputError(
            f"{early.name} starts before the end of the file before it, so its attitude is unknown. "
            "List the files in time order, with TIME0 in seconds."
        )
    starts = np.array([0, *gaps])
    with_gaps = Clock(starts, starts / fsample + np.cumsum([0, *gaps.values()]), samples, fsample)
    if _covers(table, with_gaps.end):
        clock = with_gaps
    elif gaps:
        warnings.append(
            f"The files' TIME0 have gaps, and {table.name} is too short to span them. "
            "It is read as if it left the same gaps out."
        )
    covered = table.rows * table.step
    if covered > 1.1 * clock.end + 2 * table.step - table.first_time:
        warnings.append(
            f"At steps of {table.step:g} s, {table.name} covers {covered:g} s, and the TOD only {clock.end:g} s."
        )
    return clock, warnings


def from_table(table: AttitudeTable, clock: Clock, edges: np.ndarray) -> Attitude:
    """The attitude may jump at the samples `edges`, or between the table's own periods if it has any."""
    if not _covers(table, clock.end):
        raise InputError(
            f"{table.name} covers {table.first_time:g} to {table.first_time + (table.rows - 1) * table.step:g} s, "
            f"and the TOD 0 to {clock.end:g} s. Check fsample, satellite_step and satellite_start."
        )
    times = table.periods
    if times is None:
        times = np.stack([clock.times_of(edges[:-1]), clock.times_of(edges[1:] - 1) + 1 / clock.fsample], 1)
    first, last = np.ceil((times - table.first_time) / table.step - 1e-9).astype(np.int64).T
    if table.periods is None:  # the rows outside the two ends belong to no other stretch
        first[0], last[-1] = 0, table.rows
    first, last = np.clip(first, 0, table.rows), np.clip(last, 0, table.rows)

    # A gap in time cuts a stretch in two, which share its rows.
    opening, closing = clock.samples_at(times).T
    cuts = np.unique(np.concatenate([opening, closing, clock.starts]))
    starts, stops = cuts[:-1], cuts[1:]
    within = np.searchsorted(opening, starts, "right") - 1
    used = (starts < closing[within]) & (last - first >= 2)[within]
    starts, stops, first, last = starts[used], stops[used], first[within[used]], last[within[used]]
    offsets = (clock.times_of(starts) - table.first_time) / table.step - first

    def read(stretch: int, low: int, high: int) -> np.ndarray:
        return table.read(int(first[stretch]) + low, int(first[stretch]) + high)

    return Attitude(starts, stops, offsets, last - first, 1 / (clock.fsample * table.step), read)
