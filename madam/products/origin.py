"""The settings and inputs that an output came from, as its header tells them."""

import ast
import contextlib
import functools
import itertools
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from madam.config.keys import KEYS, Settings
from madam.products import headers
from madam.products.headers import Card

CARD = 80  # bytes
_OTHER_GROUPS = ("Running", "Convergence", "Outputs by name", "Outputs in libmadam's style")
_CHOOSE_FILES = {
    "bin_subsets", "detset", "detset_nopol", "survey", "nsubchunk", "isubchunk", "realisation", "noise_realisations",
    "noise_first_realisation", "mcmode",
}  # fmt: skip
_JUDGED_APART = {"simulation", "dataset", "tod", "noise_seed", "prior_ends", "spectrum_ends"}
_ALWAYS_COMPARED = [
    *(
        name
        for name, key in KEYS.items()
        if key.group not in _OTHER_GROUPS and name not in _CHOOSE_FILES | _JUDGED_APART
    ),
    *("cglimit", "file_base_apply", "write_cut"),
]
_SUMS = {"SETUPSUM": "other detectors, periods or mask", "NOISESUM": "other noise spectra"}
_DATA = "other input files"


def _default(key: str) -> str:
    """For a key that is not in the header: it was empty, or the release did not have it."""
    value = getattr(Settings, key)
    return "" if value in (None, ()) else str(value)


@dataclass(frozen=True)
class Origin:
    """Values are text, as in the header."""

    settings: Mapping[str, str]
    cards: Mapping[str, str]

    def subsets(self, key: str) -> dict[str, str]:
        """The definitions under `detset`, `detset_nopol` or `survey`, by name."""
        with contextlib.suppress(ValueError, SyntaxError, TypeError, AttributeError):  # an edited header
            return {each.partition(":")[0]: each for each in ast.literal_eval(self.settings.get(key, "[]"))}
        return {}

    @property
    def realisations(self) -> dict[str, str]:
        """The `realisation_N` keys. A file has its own alone."""
        return {key: value for key, value in self.settings.items() if key.startswith("realisation_")}

    @property
    def has_draws(self) -> bool:
        return self.settings.get("noise_realisations", "0") != "0"

    @property
    def flag_sums(self) -> list[float]:
        """Only the hits and matrices of a realisation have them."""
        return [float(value) for key, value in self.cards.items() if key.startswith("FLAGSUM")]

    @functools.cached_property
    def compared(self) -> dict[str, str]:
        """Two origins belong to one set if they agree on each of these that both have."""
        found = {key: self.settings.get(key, _default(key)) for key in _ALWAYS_COMPARED}
        for key in found:
            if KEYS[key].kind == "file":  # a set may move, and SETUPSUM tells the content
                found[key] = os.path.basename(found[key])
        if found["kfilter"] == "True":
            found["prior_ends"] = self.settings.get("prior_ends", "pinned")
        if found["file_spectrum"]:
            found["spectrum_ends"] = self.settings.get("spectrum_ends", "flat")
        if self.has_draws:
            found["noise_seed"] = self.settings.get("noise_seed", "0")
        if self.has_draws or self.realisations:
            found["each realisation"] = "a draw of noise" if self.has_draws else "a sum of components"
        found["the tod of all realisations" if self.realisations else "tod"] = self.settings.get("tod", "")
        for key in ("detset", "detset_nopol", "survey"):
            found |= {f"the subset {name}": f"{key} {each}" for name, each in self.subsets(key).items()}
        found |= {name: self.cards[card] for card, name in _SUMS.items() if card in self.cards}
        if "INPUTSUM" in self.cards:
            found[f"{_DATA}:{self.cards.get('INPUTOF', '')}"] = self.cards["INPUTSUM"]
        return found | self.realisations

    def difference(self, theirs: "Origin", but_for_cglimit: bool = False) -> str:
        """What they came from, if it is another set. Otherwise empty."""
        keys = [key for key, value in self.compared.items() if theirs.compared.get(key, value) != value]
        keys = [key for key in keys if not (but_for_cglimit and key == "cglimit")]
        changed = [f"{key} was {theirs.compared[key] or 'not set'}" for key in keys if not key.startswith("other ")]
        if changed:
            return f"other settings ({'; '.join(changed)})"
        return keys[0].partition(":")[0] if keys else ""

    def has_same_data(self, theirs: "Origin") -> bool:
        """Only a checksum can show that."""
        return "INPUTSUM" in self.cards and self.cards["INPUTSUM"] == theirs.cards.get("INPUTSUM")

    def is_met_by(self, theirs: "Origin") -> bool:
        """They are of this set, and were solved at least as far."""
        if self.difference(theirs, but_for_cglimit=True):
            return False
        return float(theirs.compared["cglimit"]) <= float(self.compared["cglimit"])


def _parse(header: Iterable[str]) -> Origin:
    settings, cards, key = dict[str, str](), dict[str, str](), ""
    for card in header:
        if not card.startswith("HISTORY "):
            cards[card[:8].strip()] = card[10:].partition(" /")[0].strip(" '")
        elif start := re.match(r"([a-z_0-9]+) = ", card[8:]):
            key = start[1]
            settings[key] = card[8 + start.end() :]
        elif key and not settings[key].endswith("  "):  # a full card goes on in the next
            settings[key] += card[8:]
    return Origin({key: unquote(value.rstrip(), errors="surrogateescape") for key, value in settings.items()}, cards)


def _cards_in(content: bytes) -> list[str]:
    text = content.decode("ascii", "replace")
    return [text[at : at + CARD] for at in range(0, len(text), CARD)]


def _is_end(card: str) -> bool:
    return card.rstrip() == "END"


def origin_of(cards: Iterable[Card]) -> Origin:
    return _parse(_cards_in(headers.header(cards)))


def read_origin(path: Path) -> Origin | None:
    """None for a file that is not ours. Maps have their settings in the second header, which follows at once."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        cards = _cards_in(file.read(headers.BLOCK))
        if not cards or not cards[0].startswith("SIMPLE  ="):
            return None
        for _ in range(2):
            while not any(map(_is_end, cards[-headers.BLOCK // CARD :])) and (block := file.read(headers.BLOCK)):
                cards += _cards_in(block)
            origin = _parse(cards)
            if origin.cards.get("CREATOR") != "madam-mapmaker":
                return None
            if "cglimit" in origin.settings:
                return origin
            cards = _cards_in(file.read(headers.BLOCK))
    return None


def split_at_primary_end(path: Path) -> tuple[bytes, bytes]:
    """Of a small FITS file: the cards of its primary header without END, and what follows that header."""
    content = path.read_bytes()
    cards = (content[at : at + CARD].decode("ascii", "replace") for at in range(0, len(content), CARD))
    size = CARD * len(list(itertools.takewhile(lambda card: not _is_end(card), cards)))
    return content[:size], content[headers.padded(size + CARD) :]


def add_cards(path: Path, cards: Iterable[Card]) -> None:
    """To the primary header of a small FITS file. It keeps its own value of a card that it has."""
    own, rest = split_at_primary_end(path)
    present = _parse(_cards_in(own)).cards
    header = own + headers.header(card for card in cards if card[0] not in present).rstrip()
    path.write_bytes(header.ljust(headers.padded(len(header))) + rest)
