"""The detectors and components that the settings pick, so that a format opens no others."""

import itertools
from collections.abc import Sequence

from madam.config.keys import Settings
from madam.config.text import nearest
from madam.errors import Problems


def _chosen(wanted: Sequence[str], known: Sequence[str], what: str, origin: str, problems: Problems) -> list[str]:
    lookup = set(known)
    for name in wanted:
        if name not in lookup:
            problems.add(f"There is no {what} {name!r} in {origin}. {nearest(name, known)}")
    return [name for name in wanted if name in lookup] if wanted else list(known)


def chosen_detectors(settings: Settings, known: Sequence[str], origin: str, problems: Problems) -> list[str]:
    return _chosen(settings.detector, known, "detector", origin, problems)


def named_components(settings: Settings) -> list[str]:
    """Those of `tod` and of every realisation."""
    return list(dict.fromkeys(itertools.chain(settings.tod, *(names for _, names in settings.realisation))))


def chosen_components(settings: Settings, known: Sequence[str], origin: str, problems: Problems) -> list[str]:
    return _chosen(named_components(settings), known, "TOD component", origin, problems)


def first_sum(settings: Settings, chosen: Sequence[str]) -> list[str]:
    """The components to map; with realisations, those of the first."""
    return [*settings.tod, *(settings.realisation[0][1] if settings.realisation else ())] or list(chosen)
