"""Which outputs were asked for, and what each is called."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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
}
_DESTRIPED = frozenset({"destriped", "sum", "baselines"})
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
    """Those that are destriped one after another: the parts of each period, then all the data or each realisation."""
    subchunks = [Variant(subchunk=number) for number in range(settings.isubchunk + 1, settings.nsubchunk + 1)]
    return subchunks + ([Variant(realisation=number) for number, _ in settings.realisation] or [Variant()])


class Outputs:
    def __init__(self, settings: Settings, keep: Sequence[str] = ()) -> None:
        """`keep` names the kinds to hold in memory, whether or not they are written."""
        self.settings, self.kept = settings, frozenset(keep)
        self.written = [
            kind
            for kind, (name, switch, _) in KINDS.items()
            if getattr(settings, name) or (switch and getattr(settings, switch))
        ]
        self.kinds = self.kept | set(self.written)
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

    def _first(self) -> Path:
        return (
            self.target(self.written[0], Variant()).path
            if self.written
            else self._target(self.settings.file_root + ".fits").path
        )

    def summary(self, first_written: Path | None) -> Target:
        """Named after the first map, and so numbered along with it."""
        if self.settings.file_summary:
            return Target(self._target(self.settings.file_summary).path, True)
        first = first_written or self._first()
        return Target(first.with_name(f"{first.stem}_summary.yaml"), True)

    def work_folder(self) -> Path:
        return self.settings.path_checkpoint or self._first().with_suffix(".checkpoint")
