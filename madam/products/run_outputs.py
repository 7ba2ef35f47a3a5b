"""A run's outputs in a folder that earlier runs and other jobs write to as well."""

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from madam.parallel.log import Log
from madam.products.files import Target, link_if_free, numbered, writing
from madam.products.headers import Card
from madam.products.numbering import Numbering, set_aside
from madam.products.origin import add_cards, origin_of, read_origin
from madam.products.outputs import KINDS, OF_POINTING, Outputs, Variant, subset_names, variants
from madam.products.record import Record, file_entry
from madam.products.series import Series


def _first_realisation_in(summary: Path) -> int | None:
    """Of the job that wrote it, if it had any. Parsing all of a long summary would take seconds."""
    with contextlib.suppress(OSError):
        text = summary.read_text(errors="replace")
        if numbers := re.findall(r"^  realisation_([0-9]+):", text, re.MULTILINE):
            return min(map(int, numbers))
        if found := re.search(
            r"^  noise_realisations: [1-9].*\n  noise_first_realisation: ([0-9]+)", text, re.MULTILINE
        ):
            return int(found[1])
    return None


class RunOutputs(Outputs):
    """Its targets are published into their series. Only rank 0 may publish, or look into the folder."""

    def __init__(
        self, asked: Outputs, provenance: Sequence[Card], inputs: Sequence[Card], detectors: Sequence[str], log: Log
    ) -> None:
        super().__init__(asked.settings, sorted(asked.kept), asked.keeps_seen_only)
        self._asked, self._provenance, self._inputs = asked, provenance, inputs
        self._detectors, self._log = detectors, log
        self._components = dict(self.settings.realisation)
        self.origin = origin_of([*provenance, *inputs, *map(self._definition, self._components)])
        self.folder = asked.work_folder()  # until the job has chosen its own
        self._series = dict(self._each_series())
        self._numbering = Numbering(list(dict.fromkeys(self._series.values())), self.origin, self.settings, log)

    def _paths_of(self, kinds: Sequence[str]) -> Iterator[Path]:
        subsets = [("", ""), *subset_names(self.settings)]
        for kind, (detset, survey), variant in itertools.product(kinds, subsets, variants(self.settings)):
            for detector in self._detectors if kind == "leakage" else [""]:
                yield self._asked.target(kind, replace(variant, detset=detset, survey=survey), detector).path

    def _each_series(self) -> Iterator[tuple[str, Series]]:
        """By kind of file. Those in libmadam's style are one series."""
        settings, asked = self.settings, self._asked
        rooted = [kind for kind in self.written if not getattr(settings, KINDS[kind][0])]
        endings = [KINDS[kind][2] for kind in rooted]
        root = Series("file_root", self._target(settings.file_root + ".fits"), lambda: self._paths_of(rooted), endings)
        for kind in self.written:
            key, own = KINDS[kind][0], functools.partial(self._paths_of, [kind])
            yield kind, root if kind in rooted else Series(key, self._target(getattr(settings, key)), own)
        if settings.file_covmat:
            paths = [target.path for kind, target in asked.named(self._detectors) if "file_covmat" in kind]
            yield "file_covmat", Series("file_covmat", asked.covariance_target("inverse"), lambda: paths)
        if self.writes_noise:
            yield "noise", Series("file_noise", asked.noise_target(), lambda: [asked.noise_target().path])

    def _definition(self, realisation: int) -> Card:
        return "HISTORY", f"realisation_{realisation} = {list(self._components[realisation])}", ""

    def cards(self, realisation: int | None = None) -> list[Card]:
        """What a file needs beside its provenance, to be known as one of this set."""
        number = next(iter(self._components), None) if realisation is None else realisation
        return [*self._inputs, *([self._definition(number)] if number in self._components else [])]

    def _publish(self, kind: str, target: Target, partial: Path) -> Path:
        if kind == "noise":
            add_cards(partial, [*self._provenance, *self.cards()])
        if target.overwrite:
            return partial.replace(target.path)
        return self._numbering.publish(self._series[kind], partial, target.path)

    def _in_series(self, kind: str, target: Target) -> Target:
        return replace(target, publish=functools.partial(self._publish, kind, target))

    def target(self, kind: str, variant: Variant, detector: str = "") -> Target:
        return self._in_series(kind, self._asked.target(kind, variant, detector))

    def covariance_target(self, part: Literal["detector", "sum", "inverse"], detector: str = "") -> Target:
        return self._in_series("file_covmat", self._asked.covariance_target(part, detector))

    def noise_target(self) -> Target:
        return self._in_series("noise", self._asked.noise_target())

    def work_folder(self) -> Path:
        return self.folder

    def summary(self, first_written: Path | None) -> Target:
        """A job does not replace the summary of one that has other realisations. It adds its first one's number."""
        target = self._asked.summary(first_written)
        first = next(itertools.chain(self._components, self.settings.draws), None)

        def publish(partial: Path) -> Path:
            if link_if_free(partial, target.path):
                return target.path
            if _first_realisation_in(target.path) in (None, first):
                return partial.replace(target.path)
            return partial.replace(target.path.with_stem(f"{target.path.stem}_mc{first:04d}"))

        return target if first is None else replace(target, publish=publish)

    def announce(self, kind: str, label: str, path: Path) -> Record:
        was_there = path in self._numbering.kept
        self._log.say(f"  Kept {path}, which has the same settings and inputs" if was_there else f"  Wrote {path}")
        return Record(files=[file_entry(kind, label, path)])

    def common_number(self, paths: Sequence[Path]) -> int:
        """For files that are named after the inputs: none if all are free, and otherwise that of the maps if it is."""
        numbers = itertools.chain([0], itertools.count(max([1, *self._numbering.settled.values()])))
        return next(n for n in numbers if not any(os.path.lexists(numbered(path, n)) for path in paths))

    def resume(self, finished: Record) -> bool:
        """Go on under the numbers of files that an earlier start wrote. False if those no longer do for this run."""
        self._numbering.resumed, still_do = True, True
        for each in finished.files:
            if series := self._series.get(each["kind"]):
                path = series.target.path.with_name(Path(each["path"]).name)
                self._numbering.settle(series, series.identify(path).number)
                theirs = series.origin(path)
                still_do &= bool(theirs and self.origin.is_met_by(theirs))
        return still_do

    def existing_maps(self, each_variant: Sequence[Variant]) -> dict[Variant, Path]:
        """Those that `skip_existing` leaves as they are: never some of one set, with the rest made for another."""
        series = self._series["destriped"]
        is_alone = list(each_variant) == [Variant()]
        number = 0 if is_alone else self._numbering.number(series)
        paths = {each: numbered(self._asked.target("destriped", each).path, number) for each in each_variant}
        existing = {variant: path for variant, path in paths.items() if path.exists()}
        for variant, path in list(existing.items()):
            theirs = series.origin(path)
            difference = theirs and self.origin.difference(theirs)
            if difference and is_alone:
                self._log.warn(f"skip_existing keeps {path}, which comes from {difference}. Delete it to map anew.")
            elif difference and not (self._numbering.resumed and theirs and self.origin.is_met_by(theirs)):
                del existing[variant]
            elif not theirs and len(existing) < len(paths):
                self._log.warn(f"skip_existing keeps maps that do not tell their settings, under {series.target.path}.")
        if existing:
            self._numbering.settle(series, number)
        return existing

    def other_jobs_flags(self, variant: Variant) -> list[float] | None:
        """The checksums in the hits or matrices that a job with other `realisation_N` keys has written for this set."""
        for kind in OF_POINTING.intersection(self.written):
            series, target = (
                self._series[kind],
                self._asked.target(kind, variant, self._detectors[0] * (kind == "leakage")),
            )
            theirs = series.origin(numbered(target.path, self._numbering.number(series)))
            if theirs and self._numbering.is_other_jobs(theirs) and not self.origin.difference(theirs):
                return theirs.flag_sums
        return None

    def _clear_series(self, series: Series, written: set[Path]) -> None:
        """`!` replaced some files of another set. The rest must not pass for this run's, and must not be lost."""
        moved, difference = list[Path](), ""
        for file in series.by_number().get(0, []):
            theirs = None if file.path.absolute() in written else series.origin_if_member(file)
            if not theirs or not self.origin.difference(theirs):
                continue
            if self._numbering.resumed and self.origin.is_met_by(theirs):
                continue
            with writing(file.path), contextlib.suppress(FileNotFoundError):  # another job has moved it
                path = set_aside(file.path, series)
                if (now := read_origin(path)) and not self.origin.difference(now):  # or has just replaced it
                    path.replace(file.path)
                    continue
                moved.append(path)
                difference = self.origin.difference(theirs)
                set_aside(self._asked.summary_after(file.path), series)
        if moved:
            more = f" and {len(moved) - 1} more" if len(moved) > 1 else ""
            self._log.warn(
                f"{moved[0].name}{more} came from {difference}. This run does not replace such files, so it has moved "
                f"them to {moved[0].parent}."
            )

    def finish(self, record: Record) -> None:
        """When all files are written."""
        written = {Path(each["path"]) for each in record.files}
        for kind in self.written:
            series = self._series[kind]
            if series.target.overwrite and any(each["kind"] == kind for each in record.files):
                self._clear_series(series, written)
        self._numbering.warn_of_unequal_numbers()
