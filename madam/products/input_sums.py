"""Checksums of a run's inputs, by which its outputs are known as one set with another job's."""

import hashlib
import itertools
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from madam.config.keys import Settings, named_files
from madam.config.load import as_plain
from madam.config.text import reason
from madam.errors import InputError
from madam.formats.fits.headers import split_hdu
from madam.parallel.team import Team
from madam.pointing.grid import Healpix
from madam.products.headers import Card
from madam.timelines.layout import Layout
from madam.timelines.plan import CHUNK_SAMPLES
from madam.timelines.timelines import Timelines

LARGEST_READ = 32 << 20  # bytes; job scripts write small files anew, so these are known by their content
_JUDGED_OTHERWISE = ("simulation", "file_spectrum", "file_base_guess")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _without_hdu(path: str | Path) -> str:
    return str(path) if os.path.exists(path) else split_hdu(str(path))[0]


def stamp(path: str | Path) -> tuple[int, int]:
    """A file's size and time of change."""
    try:
        status = os.stat(_without_hdu(path))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {reason(error)}. Every rank must see it.") from None
    return status.st_size, status.st_mtime_ns


def _content(path: Path) -> object:
    if stamp(path)[0] > LARGEST_READ:
        return stamp(path)
    try:
        return hashlib.sha256(Path(_without_hdu(path)).read_bytes()).hexdigest()
    except OSError:  # the run says so if it needs the file
        return None


def _rounded(*values: float) -> str:
    return " ".join(f"{value:.9g}" for value in values)


def _detectors(timelines: Timelines) -> set[tuple[str, str, str]]:
    """For each noise model: the name, the angle and white noise, and the spectrum at a few frequencies."""
    probes = timelines.fsample * np.array([1e-4, 1e-2, 0.3])
    return {
        (
            each.name,
            _rounded(each.angle, each.efficiency, noise.sigma),
            _rounded(*noise.spectrum.as_given(probes)) if noise.spectrum else "",
        )
        for each in timelines.detectors
        for noise in each.noise
    }


def _of_files(timelines: Timelines, settings: Settings, team: Team) -> str:
    """Collective. The data are known by their stamps, wherever they lie."""
    paths = sorted(set(timelines.description.files) - {str(settings.simulation)}) if team.rank == 0 else []
    own = team.scatter([paths[rank :: team.size] for rank in range(team.size)])
    with team.together():
        stamps = [stamp(path) for path in own]
    everyones = team.gather_on_root(stamps)

    def of_all() -> str:
        section = {key: value for key, value in (as_plain(settings)["dataset"] or {}).items() if key != "folder"}
        listing = settings.simulation and _content(settings.simulation)
        return digest(sorted(itertools.chain(*everyones)), listing, sorted(section.items()))

    return team.on_root(of_all)


def _mixed_sum(values: np.ndarray, first: int, salt: str) -> int:
    """Of their bits and places. Sums of parts add up to that of the whole, modulo 2⁶⁴."""
    places = np.arange(first, first + values.size, dtype=np.uint64) + np.uint64(int(digest(salt), 16))
    mixed = values.astype(np.float64).reshape(-1).view(np.uint64) + places * np.uint64(0x9E3779B97F4A7C15)
    for shift in (32, 29):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(0xBF58476D1CE4E5B9)
    return int(mixed.sum())


def _of_arrays(timelines: Timelines, layout: Layout, settings: Settings, team: Team) -> str:
    """Collective: one pass, whose result does not depend on how the ranks share the samples."""
    total, samples = 0, int(timelines.period_edges[-1])
    with team.together():
        for (row, detector), start in itertools.product(
            enumerate(timelines.detectors), range(0, samples, CHUNK_SAMPLES)
        ):
            stop = min(start + CHUNK_SAMPLES, samples)
            pointing = timelines.pointing(row, start, stop, Healpix(settings.nside_map))
            weights = pointing.general_weights() * (pointing.pixels >= 0)[:, None] + 0.0  # without negative zeros
            columns = np.column_stack([timelines.signal(row, start, stop), pointing.pixels, weights])
            total += _mixed_sum(columns, (layout.origin + start) * columns.shape[1], detector.name)
    return digest(sum(team.gather(total)) % 2**64)


def _of_setup(detectors: Iterable[tuple], timelines: Timelines, layout: Layout, settings: Settings) -> str:
    """What all realisations have in common, whichever files hold them."""
    named = {key: path for key, path in named_files(settings).items() if key not in _JUDGED_OTHERWISE}
    periods = sorted((each.names, each.period_edges.tobytes()) for each in layout.groups if each.names)
    contents = {key: _content(path) for key, path in named.items()}
    return digest(sorted({each[:2] for each in detectors}), periods, _rounded(timelines.fsample), contents)


def input_cards(timelines: Timelines, layout: Layout, settings: Settings, team: Team) -> list[Card]:
    """Collective. A caller's arrays are worth a pass only if draws are made from them."""
    if timelines.shared:
        detectors = _detectors(timelines) if team.rank == 0 else set()
        data = _of_files(timelines, settings, team)
    elif settings.draws:
        detectors = set().union(*team.gather_on_root(_detectors(timelines)))
        data = _of_arrays(timelines, layout, settings, team)
    else:
        return []
    setup = team.on_root(lambda: _of_setup(detectors, timelines, layout, settings))
    cards: list[Card] = [
        ("SETUPSUM", setup, "Of the detectors, periods and mask"),
        ("INPUTSUM", digest(data, settings.realisation), "Of the data"),
    ]
    if settings.uses_stated_spectra:  # otherwise they are not read
        cards.append(("NOISESUM", team.from_root(digest(sorted(detectors))), "Of the stated noise spectra"))
    if settings.realisation:  # a job with other realisations reads other files
        cards.append(("INPUTOF", digest(settings.realisation), "Of the job's realisation_N keys"))
    return cards
