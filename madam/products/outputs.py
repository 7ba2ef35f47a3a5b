"""Which outputs were asked for, and what each is called."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from madam.config.keys import Settings
from madam.products.files import Target

# kind: the key that names it, the key that switches it on in libmadam's style, and its ending there
KINDS = {
    "destriped": ("file_map", "write_map", "map"),
    "binned": ("file_binmap", "write_binmap", "bmap"),
    "sum": ("file_summap", None, ""),
    "hits": ("file_hit", "write_hits", "hmap"),
    "matrix": ("file_matrix", "write_matrix", "wcov_inv"),
    "covariance": ("file_cov", "write_wcov", "wcov"),
    "mask": ("file_mask", "write_mask", "mask"),
    "leakage": ("file_leakmatrix", "write_leakmatrix", "leakmatrix"),
    "baselines": ("file_base", "write_base", "base"),
    "gains": ("file_gains", None, ""),
}
_DESTRIPED = frozenset({"destriped", "sum", "baselines", "gains"})
OF_POINTING = frozenset({"hits", "matrix", "covariance", "mask", "leakage"})  # the same for any signal


@dataclass(frozen=True)
class Variant:
    """What tells one set of outputs from another."""

    detset: str = ""
    survey: str = ""
    subchunk: int = 0  # of `nsubchunk`; 0 is the whole period
    realisation: int | None = None
    own_flags: bool = False  # this realisation cannot share the first one's hits and matrices

    @property
    def label(self) -> str:
        words = [self.detset, self.survey, f"part {self.subchunk}" if self.subchunk else ""]
        return ", ".join(filter(None, [*words, "" if self.realisation is None else f"realisation {self.realisation}"]))


def variants(settings: Settings) -> list[Variant]:
    """Those that are destriped in turn: the parts of each period, all the data, and each realisation."""
    subchunks = [Variant(subchunk=number) for number in range(settings.isubchunk + 1, settings.nsubchunk + 1)]
    numbers = [*(number for number, _ in settings.realisation), *settings.draws]
    return subchunks + [Variant()] * settings.maps_data + [Variant(realisation=number) for number in numbers]


def subset_names(settings: Settings) -> list[tuple[str, str]]:
    """Every combination of detector set and survey, but for the one that is all the data."""
    if not settings.bin_subsets:
        return []
    detsets = [each.name for each in (*settings.detset, *settings.detset_nopol) if each.detectors]
    surveys = [each.name for each in settings.survey if each.spans]
    return [(detset, survey) for survey in ["", *surveys] for detset in ["", *detsets] if detset or survey]


class Outputs:
    def __init__(self, settings: Settings, keep: Sequence[str] = (), seen_only: bool = False) -> None:
        """`keep` names the kinds to hold in memory, whether or not they are written; whole, or the seen pixels."""
        self.keeps_seen_only = seen_only
        self.settings, self.kept = settings, frozenset(keep)
        self.written = [
            kind
            for kind, (name, switch, _) in KINDS.items()
            if getattr(settings, name) or (switch and getattr(settings, switch))
        ]
        self.kinds = self.kept | set(self.written) | ({"destriped"} if "realisations" in self.kept else set())
        named = self.written or settings.write_tod or settings.file_covmat or settings.file_noise
        self.writes_noise = settings.estimate_noise and bool(named)
        self.need_baselines = settings.kfirst and (settings.write_tod or bool(self.kinds & _DESTRIPED))
        sets = (*settings.detset, *settings.detset_nopol)
        self._all_detectors = next((each.name for each in sets if not each.detectors), "")
        self._all_times = next((each.name for each in settings.survey if not each.spans), "")

    def _target(self, name: str) -> Target:
        return Target(self.settings.path_output / name.removeprefix("!"), name.startswith("!"))

    def target(self, kind: str, variant: Variant, detector: str = "") -> Target:
        key, _, ending = KINDS[kind]
        given, subchunks = getattr(self.settings, key), self.settings.nsubchunk
        width = len(str(subchunks))
        after = [
            detector.replace("/", "-"),
            f"sub{variant.subchunk:0{width}d}of{subchunks}" if variant.subchunk else "",
            ""
            if variant.realisation is None or (kind in OF_POINTING and not variant.own_flags)
            else f"mc{variant.realisation:04d}",
        ]
        if given:
            suffix = Path(given).suffix
            words = [given.removesuffix(suffix), variant.detset, variant.survey, *after]
        else:
            suffix = ".fits"
            words = [
                self.settings.file_root,
                variant.detset or self._all_detectors,
                variant.survey or self._all_times,
                ending,
                *after,
            ]
        return self._target("_".join(filter(None, words)) + suffix)

    def covariance_target(self, part: Literal["detector", "sum", "inverse"], detector: str = "") -> Target:
        stem = self.settings.file_covmat
        if part == "detector":
            return self._target(f"{stem}_{detector.replace('/', '-')}_inv_bin.dat")
        return self._target(stem.removesuffix(".fits") + ("_inv.fits" if part == "sum" else ".fits"))

    def first(self) -> Target:
        if self.written:
            return self.target(self.written[0], Variant())
        return (
            self.covariance_target("inverse")
            if self.settings.file_covmat
            else self._target(self.settings.file_root + ".fits")
        )

    def noise_target(self) -> Target:
        if self.settings.file_noise:
            return self._target(self.settings.file_noise)
        first = self.first()
        return Target(first.path.with_name(f"{first.path.stem}_noise.fits"), first.overwrite)

    def named(self, detectors: Sequence[str] = ()) -> list[tuple[str, Target]]:
        """The kinds and targets of all the data's outputs."""
        found = [(kind, self.target(kind, Variant(), "detector" if kind == "leakage" else "")) for kind in self.written]
        found += [("noise", self.noise_target())] * self.writes_noise
        if self.settings.file_covmat:
            found += [
                ("file_covmat", self.covariance_target("inverse")),
                ("inverse file_covmat", self.covariance_target("sum")),
            ]
            found += [(f"file_covmat {name!r}", self.covariance_target("detector", name)) for name in detectors]
        return found

    def summary(self, first_written: Path | None) -> Target:
        """Named after the first map, and so numbered along with it."""
        if self.settings.file_summary:
            return Target(self._target(self.settings.file_summary).path, True)
        return Target(self.summary_after(first_written or self.first().path), True)

    @staticmethod
    def summary_after(first: Path) -> Path:
        return first.with_name(f"{first.stem}_summary.yaml")

    def work_folder(self) -> Path:
        return self.settings.path_checkpoint or self.first().path.with_suffix(".checkpoint")
