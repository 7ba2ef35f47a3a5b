"""The folder where a run keeps what it needs to resume, and the notes that tie those files to their settings."""

import contextlib
import json
import os
import re
from collections.abc import Container
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from madam.config.keys import KEYS, Settings
from madam.config.load import as_plain
from madam.errors import InputError
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.input_sums import digest
from madam.products.outputs import Outputs, variants

VERSION = 1
WORK_FILE = re.compile(r"(state|done)-([\w-]*)\.(fits|json)")
OF_SPLIT_MODE = r"chunk-[0-9]+-of-[0-9]+|second-destriping"
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, InputError)  # loading the file will say what is wrong


class JobNote(NamedTuple):
    """An empty file that shows a job to be at work here, or to have stopped."""

    path: Path
    outputs: str  # checksums
    set: str
    label: str  # of the job's first solve


def notes_in(folder: Path) -> list[JobNote]:
    names = (re.fullmatch(r"job-([0-9a-f]{16})-([0-9a-f]{16})-(.+)", path.name) for path in folder.glob("job-*"))
    return [JobNote(folder / name[0], *name.groups()) for name in names if name]


def outputs_tag(outputs: Outputs) -> str:
    """The same if the work folder and the outputs move together."""
    return digest(os.path.relpath(outputs.first().path, outputs.work_folder()))


def _in_file_name(label: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", label) or "main"


def work_file(folder: Path, kind: str, label: str, suffix: str) -> Path:
    return folder / f"{kind}-{_in_file_name(label)}{suffix}"


def own_labels(settings: Settings) -> list[str]:
    """Of a job's parts and realisations, as they are in the names of files."""
    return [_in_file_name(each.label) for each in variants(settings)]


def is_of_job(path: Path, labels: Container[str], settings: Settings) -> bool:
    """Is it a mark or a state under a name that this job uses?"""
    name = WORK_FILE.fullmatch(path.name)
    return bool(name and (name[2] in labels or (settings.in_stages and re.fullmatch(OF_SPLIT_MODE, name[2]))))


def refusal(path: Path, difference: str) -> InputError:
    return InputError(
        f"The checkpoint {path} comes from {difference}. Restore them to resume, or delete the folder {path.parent} "
        "to start again. If other jobs still need that folder, give this one its own path_checkpoint."
    )


def parse_notes(path: Path, text: str, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        notes = json.loads(text)
        version = notes["version"]
        theirs = dict(notes["settings"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The checkpoint {path} is damaged. Delete the folder {path.parent} to start again.") from None
    if version > VERSION:
        raise InputError(f"The checkpoint {path} was written by a later release of madam. Upgrade to resume.")

    # Earlier releases did not save these two keys.
    theirs.setdefault("prior_ends", "pinned" if theirs.get("kfilter") else settings.get("prior_ends"))
    theirs.setdefault("spectrum_ends", settings.get("spectrum_ends") and "flat")
    changed = [f"{key} was {theirs[key]}" for key, value in settings.items() if theirs.get(key, value) != value]
    if changed:
        raise refusal(path, f"other settings ({'; '.join(changed)})")
    return notes


def _settings_in(path: Path) -> dict[str, Any]:
    notes = path.read_text() if path.suffix == ".json" else baseline_file.open_file(path).notes
    return dict(json.loads(notes)["settings"])


def _settings_of_own_work(outputs: Outputs) -> dict[str, Any] | None:
    folder = outputs.work_folder()
    labels = set(own_labels(outputs.settings))
    with contextlib.suppress(*_UNREADABLE):
        if all(each.outputs == outputs_tag(outputs) for each in notes_in(folder)):
            for path in sorted(folder.glob("*")):
                if is_of_job(path, labels, outputs.settings):
                    return _settings_in(path)
    return None


def as_checkpointed(settings: Settings, team: Team) -> Settings:
    """Collective. Work from before a key existed goes on as it began, unless the key is given."""
    former: dict[str, Any] = {}
    if settings.kfilter and settings.prior_ends == "free":
        former["prior_ends"] = "pinned"
    if settings.spectrum_ends == "sloped":
        former["spectrum_ends"] = "flat"
    former = {key: value for key, value in former.items() if key in settings.derived}
    if not (settings.checkpoint and former):
        return settings

    theirs = team.on_root(lambda: _settings_of_own_work(Outputs(settings)))
    kept = {key: value for key, value in former.items() if theirs is not None and theirs.get(key, value) == value}
    derived = tuple(key for key in settings.derived if key not in kept)
    notes = [f"The checkpoint has {key} = {value}, so this run goes on with that." for key, value in kept.items()]
    return replace(settings, **kept, derived=derived, notes=(*settings.notes, *notes))


def remove_if_of(path: Path, settings: Settings) -> None:
    """A mark or a state, unless a job with other settings has put its own under that name."""
    if not path.exists():
        return
    with contextlib.suppress(*_UNREADABLE):
        ours = as_plain(settings)
        theirs = _settings_in(path)
        keys = [name for name, key in KEYS.items() if key.changes_baselines and name != "prior_ends"]
        if any(theirs.get(key, ours[key]) != ours[key] for key in keys):
            return
    path.unlink(missing_ok=True)


def forget_split_mode(folder: Path) -> None:
    for path in folder.glob("*-*"):
        if (name := WORK_FILE.fullmatch(path.name)) and re.fullmatch(OF_SPLIT_MODE, name[2]):
            path.unlink(missing_ok=True)
