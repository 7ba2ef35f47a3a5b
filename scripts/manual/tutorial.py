"""Read the steps of docs/tutorial.md, and take them as a reader would. The test and the pictures both use this.

A step is a block of `sh` or `python`. The install is a block of `bash`, and is left out.
"""

import contextlib
import io
import re
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCKS = re.compile(r"^```(sh|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)


class Step(NamedTuple):
    language: str
    code: str
    shown: str  # the output on the page; empty if the step is to print nothing


def steps() -> list[Step]:
    return [Step(*found) for found in BLOCKS.findall(PAGE.read_text(encoding="utf-8"))]


def _in_shell(code: str, environment: Mapping[str, str]) -> str:
    process = subprocess.run(
        ["bash", "-e", "-c", code],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=700,
    )
    if process.returncode:
        raise RuntimeError(f"{code} ended with exit code {process.returncode}:\n{process.stdout}")
    return process.stdout


def _in_python(code: str, names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def follow(folder: Path, environment: Mapping[str, str]) -> Iterator[tuple[Step, str]]:
    """Take each step in `folder`, and give it with what it printed. The Python steps share their names."""
    names: dict[str, Any] = {}
    for step in steps():
        with contextlib.chdir(folder):
            printed = _in_shell(step.code, environment) if step.language == "sh" else _in_python(step.code, names)
        yield step, printed
