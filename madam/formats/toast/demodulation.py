"""The streams into which TOAST's Demodulate splits each detector, and the frame of their Q and U."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats.readings import DEMODULATED, likeliest
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset, Observation

HORIZON = "boresight_azel"
OBSERVATIONS_TRIED = 16
# By the prefix of a stream's name. The sky has no signal at twice the plate's frequency.
_STOKES = {"0": "I", "4r": "Q", "4i": "U", "2r": "", "2i": ""}


def stream_of(name: str) -> str | None:
    """I, Q or U; empty for a stream without sky, and None for a detector that is not demodulated."""
    match = re.match("demod(0|[24][ri])_", name)
    return _STOKES[match[1]] if match else None


def require_fitting_settings(settings: Settings) -> None:
    """For a run with Q or U streams."""
    if settings.recompute_pointing == "always":
        raise InputError("recompute_pointing = always does not work with demodulated Q and U streams. Remove the key.")
    for detset in settings.detset_nopol if settings.bin_subsets and not settings.force_pol else ():
        for name in (name for name in detset.detectors if stream_of(name) in ("Q", "U")):
            raise InputError(
                f"detset_nopol {detset.name!r} is a map of I, and the demodulated stream {name!r} holds none. "
                "List only demod0 streams there."
            )


def _tried(observations: Sequence[Observation]) -> list[int]:
    """At random, since an even stride could fall in step with the schedule, and miss the crossing scans."""
    numbers = [k for k, each in enumerate(observations) if any(detector.demodulated for detector in each.detectors)]
    return sorted(np.random.default_rng(0).permutation(numbers)[:OBSERVATIONS_TRIED].tolist())


def frame_from_data(read_in: Callable[[str], Dataset], settings: Settings, team: Team) -> tuple[str, str, bool]:
    """Collective. On the ground Q and U are as often the horizon's as the sky's, and the files do not say.

    Returns HORIZON or nothing, what to tell the user, and whether that is a warning.
    """
    readings = [read_in(""), read_in(HORIZON)]
    verdict = likeliest(readings, _tried(readings[0].description.observations), DEMODULATED, settings, team)
    if not verdict.is_clear:
        doubt = (
            "Neither the files nor the data show in which frame Q and U were demodulated. It is taken to be the "
            f"boresight's. If Demodulate's weights were from {HORIZON}, Q and U are wrong: set "
            f"dataset.demodulated_in = {HORIZON}. demodulated_in = equatorial ends this warning."
        )
        return "", doubt, True
    frame = HORIZON if verdict.best else "the boresight"
    finding = f"Q and U were demodulated in the frame of {frame}, as the data show at {verdict.significance:.0f} sigma."
    return HORIZON * verdict.best, finding, False
