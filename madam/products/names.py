"""Which outputs were asked for, and what each is called."""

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
OF_POINTING = frozenset({"hits", "matrix", "covariance", "mask", "leakage"})  # the same for any signal


@dataclass(frozen=True)
class Variant:
    """What tells one set of outputs from another."""

    detset: str = ""
    survey: str = ""
    part: int = 0  # of `nsubchunk`; 0 is the whole period
    realisation: int | None = None
    own_flags: bool = False  # this realisation cannot share the first one's hits and matrices

    @property
    def label(self) -> str:
        words = [self.detset, self.survey, f"part {self.part}" if self.part else ""]
        return ", ".join(filter(None, [*words, "" if self.realisation is None else f"realisation {self.realisation}"]))


class Names:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.kinds = [
            kind
            for kind, (name, switch, _) in KINDS.items()
            if getattr(settings, name) or (switch and getattr(settings, switch))
        ]
        sets = (*settings.detset, *settings.detset_nopol)
        self._all_detectors = next((each.name for each in sets if not each.detectors), "")
        self._all_times = next((each.name for each in settings.survey if not each.spans), "")

    def _target(self, name: str) -> Target:
        return Target(self._settings.path_output / name.removeprefix("!"), name.startswith("!"))

    def target(self, kind: str, variant: Variant, detector: str = "") -> Target:
        key, _, ending = KINDS[kind]
        given, parts = getattr(self._settings, key), self._settings.nsubchunk
        width = len(str(parts))
        after = [
            detector.replace("/", "-"),
            f"sub{variant.part:0{width}d}of{parts}" if variant.part else "",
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
                self._settings.file_root,
                variant.detset or self._all_detectors,
                variant.survey or self._all_times,
                ending,
                *after,
            ]
        return self._target("_".join(filter(None, words)) + suffix)

    def _first(self) -> Path:
        return (
            self.target(self.kinds[0], Variant()).path
            if self.kinds
            else self._target(self._settings.file_root + ".fits").path
        )

    def summary(self, first_written: Path | None) -> Target:
        """Named after the first map, and so numbered along with it."""
        if self._settings.file_summary:
            return Target(self._target(self._settings.file_summary).path, True)
        first = first_written or self._first()
        return Target(first.with_name(f"{first.stem}_summary.yaml"), True)

    def work_folder(self) -> Path:
        return self._settings.path_checkpoint or self._first().with_suffix(".checkpoint")
