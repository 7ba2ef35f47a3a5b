"""`file_gains`: each detector's gains, and its amplitudes of the sky templates, with their errors."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.team import Team
from madam.products import headers
from madam.products.detector_tables import by_detector, table_by_detector
from madam.products.files import Target, write_whole
from madam.timelines.calibration import ByDetector, Steps
from madam.timelines.layout import Layout
from madam.timelines.timelines import Timelines

VERSION = 1
COLUMNS = {"START": ">i8", "STOP": ">i8", "VALUE": ">f8", "ERROR": ">f8"}
SAME_TIME = 0.5  # samples


class Subject(NamedTuple):
    """What the gains are of."""

    first_time: float  # seconds, on the files' own clock
    fsample: float
    sky_templates: list[str]  # the files' names

    @classmethod
    def of(cls, timelines: Timelines, layout: Layout, settings: Settings, team: Team) -> "Subject":
        """Collective."""
        observations = [each for each in timelines.description.observations if each.samples]
        with team.together():
            first = observations[0].start_time if observations else np.inf
            first = float(timelines.times(0, 1)[0]) if first is None else first
        names = [each.name for each in settings.file_sky_template]
        return cls(-team.max(-first), timelines.fsample, names)


def write(
    target: Target, gains: ByDetector, amplitudes: Sequence[ByDetector], subject: Subject, cards: Sequence[headers.Card]
) -> Path:
    """On one rank."""
    titles = ["GAINS", *(f"SKY{number + 1}" for number in range(len(amplitudes)))]
    tables = [
        table_by_detector(title, COLUMNS, own.items()) for title, own in zip(titles, [gains, *amplitudes], strict=True)
    ]
    own: list[headers.Card] = [
        ("MADAMGAI", VERSION, "The version of this format"),
        ("TFIRST", headers.Exact(subject.first_time), "The time of sample 0, in seconds"),
        ("NSKY", len(amplitudes), "The number of sky templates"),
        *((f"SKY{number + 1}", name, "") for number, name in enumerate(subject.sky_templates)),
    ]
    return write_whole(target, b"".join([headers.primary([*own, *cards]), *tables]))


def _steps(data: Any) -> dict[str, Steps]:
    found = by_detector(data, COLUMNS) if len(data) else {}
    return {name: Steps(*own.T[:2].astype(np.int64), *own.T[2:]) for name, own in found.items()}


def read(path: Path) -> tuple[Subject, dict[str, Steps], list[dict[str, Steps]]]:
    """With the gains, and the amplitudes of each sky template."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            header = file[0].header
            if header["MADAMGAI"] > VERSION:
                raise InputError(f"{path} was written by a later release of madam. Upgrade to read it.")
            keys = [f"SKY{number + 1}" for number in range(header["NSKY"])]
            names = [headers.unescape(header[key]) for key in keys]
            subject = Subject(float(header["TFIRST"]), float(header["FSAMPLE"]), names)
            return subject, _steps(file["GAINS"].data), [_steps(file[key].data) for key in keys]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, fits.VerifyError):
        raise InputError(f"{path} is not a whole file of gains. Give one that file_gains wrote.") from None


def _require_cover(path: Path, stored: ByDetector, layout: Layout, is_gain: bool) -> None:
    for group in (each for each in layout.groups if each.period_edges.size > 1):
        edges = group.period_edges
        for name in group.names:
            if name not in stored:
                raise InputError(f"{path} lacks the detector {name!r}. Fit it too, or leave it out.")
            starts, stops, values, _ = stored[name]
            if np.any(starts[1:] < stops[:-1]) or not np.all(np.isfinite(values) & ((values > 0) | (not is_gain))):
                raise InputError(f"{path} has values of {name!r} that overlap, or cannot be right. Make it again.")
            covered = np.sum(np.clip(stops, edges[0], edges[-1]) - np.clip(starts, edges[0], edges[-1]))
            if covered < edges[-1] - edges[0]:
                raise InputError(f"{path} does not cover all the samples of {name!r}. Use the data that made it.")
            if not np.isin(starts[(edges[0] < starts) & (starts < edges[-1])], edges).all():
                raise InputError(f"The gains in {path} change within this run's periods. Use the periods that made it.")


def read_for(path: Path, subject: Subject, layout: Layout) -> tuple[ByDetector, list[dict[str, Steps]]]:
    """On one rank: the gains and the amplitudes, or a refusal if they are of other data."""
    theirs, gains, amplitudes = read(path)
    if abs(theirs.first_time - subject.first_time) * subject.fsample > SAME_TIME or not np.isclose(
        theirs.fsample, subject.fsample
    ):
        raise InputError(
            f"{path} is of data that start at another time, or have another rate. Use the data that made it."
        )
    if theirs.sky_templates != subject.sky_templates:
        wanted = ", ".join(theirs.sky_templates) or "nothing"
        raise InputError(
            f"{path} was fitted with other sky templates. Let file_sky_template name {wanted}, in that order."
        )
    if gains:
        _require_cover(path, gains, layout, is_gain=True)
    for own in amplitudes:
        _require_cover(path, own, layout, is_gain=False)
    return gains, amplitudes
