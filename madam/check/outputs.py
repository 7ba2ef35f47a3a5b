"""Can every output be written, without replacing an input or another output?"""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from madam.config.keys import Settings, named_files
from madam.errors import Problems
from madam.products.files import check_writable, starts_with
from madam.products.outputs import Outputs


def _replaces_input(path: Path, kind: str, inputs: Iterable[str | Path], settings: Settings) -> bool:
    """A first guess may be replaced by the better baselines."""
    guess = settings.file_base_guess if kind == "baselines" else None
    return path.exists() and any(os.path.exists(each) and path.samefile(each) for each in inputs if each is not guess)


def check_outputs(
    outputs: Outputs,
    settings: Settings,
    problems: Problems,
    data_files: Iterable[str] = (),
    detectors: Sequence[str] = (),
) -> None:
    """On one rank; needs no data."""
    paths: dict[Path, str] = {}
    inputs: list[str | Path] = [*data_files, *named_files(settings).values()]
    for kind, target in outputs.named(detectors):
        if paths.setdefault(target.path, kind) != kind:
            problems.add(f"The {paths[target.path]} and {kind} outputs are both called {target.path}. Rename one.")
        if target.overwrite and _replaces_input(target.path, kind, inputs, settings):
            problems.add(f"The {kind} output {target.path} would overwrite an input. Rename it.")
        if target.path.suffix == ".gz":
            problems.add(
                f"The {kind} output {target.path} would not be compressed. Name it .fits, and gzip it afterwards."
            )
    others = [outputs.summary(None).path] if paths or settings.write_tod or settings.file_summary else []
    if others and others[0] in paths:
        problems.add(f"file_summary and the {paths[others[0]]} output are both called {others[0]}. Rename one.")
    if others and others[0].is_file() and not starts_with(others[0], b"madam_summary:"):
        problems.add(
            f"The summary would replace {others[0]}, which is not a summary. Set file_summary to another name."
        )
    if settings.checkpoint or settings.noloops_time > 1 or settings.ksecond:
        others += [outputs.work_folder() / "state"] if settings.path_checkpoint or not others else []
    for path in [*paths, *others]:
        with problems.collect():
            check_writable(path)
