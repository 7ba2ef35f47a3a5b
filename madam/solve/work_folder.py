"""The folder where a run keeps what it needs to resume, and the notes that tie those files to their settings."""

import contextlib
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.outputs import Outputs

VERSION = 1
OWN_FILES = re.compile(r"state-[\w-]*\.fits|done-[\w-]*\.json|split-(first|total)\.fits|\.madam-\w+\.part")


def work_file(folder: Path, kind: str, label: str, suffix: str) -> Path:
    return folder / f"{kind}-{re.sub(r'[^a-z0-9]+', '-', label) or 'main'}{suffix}"


def refusal(path: Path, difference: str) -> InputError:
    return InputError(
        f"The checkpoint {path} comes from {difference}. Restore them to resume, or delete the folder {path.parent} "
        "to start again."
    )


def parse_notes(path: Path, text: str, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        notes = json.loads(text)
        version, theirs = notes["version"], dict(notes["settings"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The checkpoint {path} is damaged. Delete the folder {path.parent} to start again.") from None
    if version > VERSION:
        raise InputError(f"The checkpoint {path} was written by a later release of madam. Upgrade to resume.")
    theirs.setdefault("prior_ends", "pinned" if theirs.get("kfilter") else settings.get("prior_ends"))
    changed = [f"{key} was {theirs[key]}" for key, value in settings.items() if theirs.get(key, value) != value]
    if changed:
        raise refusal(path, f"other settings ({'; '.join(changed)})")
    return notes


def _has_pinned_ends(folder: Path) -> bool:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, InputError):  # loading it will say what is wrong
        for path in sorted(folder.glob("*")):
            if path.name.startswith(("state-", "done-")) and OWN_FILES.fullmatch(path.name):
                notes = path.read_text() if path.suffix == ".json" else baseline_file.open_file(path).notes
                return json.loads(notes)["settings"].get("prior_ends", "pinned") == "pinned"
    return False


def as_checkpointed(settings: Settings, team: Team) -> Settings:
    """Collective. Work from before the key `prior_ends` had pinned ends, and goes on with them."""
    free_by_default = settings.kfilter and settings.prior_ends == "free" and "prior_ends" in settings.derived
    if not (
        settings.checkpoint
        and free_by_default
        and team.on_root(lambda: _has_pinned_ends(Outputs(settings).work_folder()))
    ):
        return settings
    derived = tuple(key for key in settings.derived if key != "prior_ends")
    notes = (*settings.notes, "The checkpoint has prior_ends = pinned, so this run goes on with that.")
    return replace(settings, prior_ends="pinned", derived=derived, notes=notes)


def clear_work_folder(folder: Path) -> None:
    """On one rank. Anything else in the folder is the user's, and stays."""
    with contextlib.suppress(OSError):
        for path in sorted(folder.iterdir()):  # the marks go before the baselines that they vouch for
            if OWN_FILES.fullmatch(path.name):
                path.unlink()
        folder.rmdir()
