"""The tutorial's own commands print what it shows, and bear out what it says."""

import re
import runpy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pytest
from launching import ENVIRONMENT

TUTORIAL = runpy.run_path(str(Path(__file__).parents[1] / "scripts/manual/tutorial.py"))
NUMBER = re.compile(r"(\d+(?:[.,]\d+)*(?:e-\d+)?)")
OF_THE_MACHINE = re.compile(r"\[ *[\d.]+ s\]|(?<=Memory: ).*")
TOLERANCE = 2e-3  # relative; other processors round differently
STEP_TOLERANCE = 0.05  # of the solver's residuals and number of steps


def is_close(shown: str, printed: str, tolerance: float) -> bool:
    """A rounded figure may also be off by one in its last digit. Counts with commas are exact."""
    if "," in shown + printed:
        return shown == printed
    decimals = len(shown.partition(".")[2])
    last_digit = 10.0**-decimals if "e" not in shown and float(shown) and len(shown) > 2 else 0
    return float(printed) == pytest.approx(float(shown), rel=tolerance, abs=1.01 * last_digit)


def line_matches(shown: str, printed: str) -> bool:
    """`...` stands for any text."""
    parts = NUMBER.split(OF_THE_MACHINE.sub("", shown))
    texts = [".*".join(map(re.escape, each.split("..."))) for each in parts[::2]]
    found = re.fullmatch(NUMBER.pattern.join(texts), OF_THE_MACHINE.sub("", printed))
    tolerance = STEP_TOLERANCE if "step" in shown else TOLERANCE
    return bool(found) and all(is_close(*pair, tolerance) for pair in zip(parts[1::2], found.groups(), strict=True))


def matches(shown: Sequence[str], printed: Sequence[str]) -> bool:
    """A line of `...` stands for any lines."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(matches(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and line_matches(shown[0], printed[0]) and matches(shown[1:], printed[1:])


@pytest.mark.parametrize(
    "printed, agrees",
    [
        ("[   61.0 s] Solving\n  step 1\n  Converged in 35 steps\nI  198 in /a/b", True),
        ("[    0.8 s] Solving\n  Converged in 50 steps\nI  197 in /a/b", False),
        ("[    0.8 s] Solving\n  Converged in 34 steps\nI  210 in /a/b", False),
        ("[    0.8 s] Solving\n  Converged in 34 steps\nI  197 in /a/b\nwarning", False),
    ],
)
def test_outputs_may_differ_only_in_time_and_rounding(printed: str, agrees: bool) -> None:
    shown = ["[    0.8 s] Solving", "...", "  Converged in 34 steps", "I  197 in .../b"]
    assert matches(shown, printed.splitlines()) == agrees


@pytest.mark.slow
def test_the_tutorial(tmp_path: Path) -> None:
    everything = ""
    for step, printed in TUTORIAL["follow"](tmp_path, ENVIRONMENT):
        assert matches(step.shown.splitlines(), printed.splitlines()), f"{step.code}printed:\n{printed}"
        everything += printed

    rows = re.findall(r"^(.+?) +I +(\d+) +Q +(\d+) +U +(\d+) µK$", everything, re.MULTILINE)
    rms = {label: np.array(values, float) for label, *values in rows}
    np.testing.assert_allclose(rms["destriped"], rms["white noise"], rtol=0.05)
    np.testing.assert_allclose(rms["half-ring"], rms["destriped"], rtol=0.03)
    assert rms["no prior"][0] > 2 * rms["destriped"][0]
    assert everything.count("warning") == 1

    report = (tmp_path / "demo/maps/destriped_report.html").read_text(encoding="utf-8")
    assert '<p class="good">Converged' in report
    assert sum(each.stat().st_size for each in tmp_path.rglob("*")) < 150e6
