"""The `dataset` keys of formats that describe themselves: each replaces what the files say."""

import fnmatch
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from madam.config import text, values
from madam.config.keys import Settings
from madam.config.sections import Section
from madam.errors import InputError, Problems
from madam.formats.noise_models import StatedNoise
from madam.pointing.frames import frame_of
from madam.timelines.dataset import ANY_BIT
from madam.timelines.selection import named_components

KEYS = ("format", "folder", "files", "fsample", "frame", "convention", "detectors", "flag_mask", "common_flag_mask")
_NOISE = ("sigma", "slope", "fknee", "fmin")

efficiency = values.within(values.real, 0, 1)


def flag_mask(word: str) -> int:
    if word.strip().lower() == "any":
        return ANY_BIT
    try:
        mask = int(word, 10 if word.strip().isdecimal() else 0)
    except ValueError:
        mask = -1
    if not 0 <= mask < 1 << 64:
        raise ValueError("write the sum of the bits that mean bad, such as 5 or 0x0f; 0 for none, or any")
    return mask


def frame(word: str) -> str:
    if not frame_of(word):
        raise ValueError("write ecliptic, galactic or equatorial")
    return frame_of(word)


def is_iau(word: str) -> bool:
    if word.strip().upper() not in ("IAU", "COSMO"):
        raise ValueError("write COSMO or IAU")
    return word.strip().upper() == "IAU"


@dataclass(frozen=True)
class Stated:
    """What is known of a detector beside its pointing."""

    noise: StatedNoise
    efficiency: float
    psi_offset: float = 0.0  # degrees


class Overrides:
    def __init__(self, section: Section, settings: Settings) -> None:
        self._section, self._settings = section, settings
        self._patterns: list[tuple[int, str, dict[str, float]]] = []
        self._exact: dict[str, list[tuple[int, str, dict[str, float]]]] = {}
        self._where: dict[str, str] = {}
        parsers = dict.fromkeys((*_NOISE, "psi_offset"), values.real) | {"efficiency": efficiency}
        for order, item in enumerate(section.items("detectors", [])):
            each = Section(item, "dataset.detectors", ("name", *parsers))
            name = each.get("name", text.normal)
            given = {key: each.get(key, parse) for key, parse in parsers.items() if each.raw(key, None) is not None}
            same = self._patterns if set(name) & set("*?") else self._exact.setdefault(name.lower(), [])
            same.append((order, name.lower(), given))
            self._where[name] = each.where("name")
        self.iau = section.get("convention", is_iau, False)

    def frame(self, in_files: str) -> str:
        return self._section.get("frame", frame, in_files)

    def fsample(self, in_files: float) -> float:
        rate, key = self._section.get("fsample", values.frequency, in_files), self._settings.fsample
        if key and not math.isclose(key, rate, rel_tol=1e-5):
            raise InputError(f"fsample = {key:g} differs from the data's {rate:g}. Remove it, or set dataset.fsample.")
        return rate

    def _of(self, name: str) -> dict[str, float]:
        """Of several entries that fit the name, the later wins."""
        name = name.lower()
        fitting = [each for each in self._patterns if fnmatch.fnmatchcase(name, each[1])] + self._exact.get(name, [])
        return {key: value for *_, own in sorted(fitting) for key, value in own.items()}

    def needs_stored_sigma(self, name: str) -> bool:
        """Does the scale of the sigma in the files reach any output?"""
        settings = self._settings
        if not settings.uses_stated_noise or "sigma" in self._of(name):
            return False
        return not settings.file_spectrum if settings.uses_stated_spectra else settings.mode_detweight != 1

    def applied(self, stated: Stated) -> Stated:
        given = self._of(stated.noise.name)
        if not given:
            return stated
        noise = {key: given.pop(key) for key in _NOISE if key in given}
        return replace(stated, noise=stated.noise.with_values(noise), **given)

    def require_known(self, names: Collection[str], problems: Problems) -> None:
        lower = {name.lower() for name in names}
        for name, where in self._where.items():
            if name.lower() not in lower and not (set(name) & set("*?") and fnmatch.filter(lower, name.lower())):
                problems.add(f"{where}: the files have no detector {name!r}. {text.nearest(name, names)}")


def component_weights(section: Section, settings: Settings, usual: Sequence[str]) -> dict[str, float]:
    """Those to read: what `tod` and the realisations name, or else `components`, or else the format's usual ones."""
    weights = {}
    for item in section.items("components", []):
        each = Section(item if isinstance(item, dict) else {"name": item}, "dataset.components", ("name", "weight"))
        weights[each.get("name", text.normal)] = each.get("weight", values.real, 1.0)
    return {name: weights.get(name, 1.0) for name in named_components(settings) or weights or usual}
