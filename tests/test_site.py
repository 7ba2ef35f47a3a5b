"""The manual builds as a site whose links all lead somewhere, and which needs no network."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def build(checkout: Path, site: Path) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", str(site)]
    return subprocess.run(command, cwd=checkout, capture_output=True, text=True, timeout=300)


def test_the_site_builds(tmp_path: Path) -> None:
    process = build(ROOT, tmp_path)
    assert process.returncode == 0, process.stderr

    formulas = (ROOT / "docs/method.md").read_text(encoding="utf-8").count("```math")
    assert (tmp_path / "method.html").read_text(encoding="utf-8").count("<math ") == formulas > 0
    for page in tmp_path.rglob("*.html"):
        html = page.read_text(encoding="utf-8")
        assert not re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//[^"]*', html), page.name
        assert not any("\\" in each for each in re.findall(r"<math .*?</math>", html)), f"unknown TeX in {page.name}"


def test_a_broken_link_or_anchor_fails_the_build(tmp_path: Path) -> None:
    checkout = tmp_path / "checkout"
    for name in ("docs", "scripts"):
        shutil.copytree(ROOT / name, checkout / name)
    for name in ("mkdocs.yml", "README.md", "CONTRIBUTING.md"):
        shutil.copy(ROOT / name, checkout)
    (checkout / "docs/stray.md").write_text("[a](absent.md) [b](fit.md#no-such-part) [c](../scripts/absent.py)\n")

    process = build(checkout, tmp_path / "site")
    warnings = "".join(process.stderr.split("WARNING")[1:])
    assert process.returncode == 1
    for complaint in ("'absent.md'", "#no-such-part", "absent.py", "- stray.md"):
        assert complaint in warnings
