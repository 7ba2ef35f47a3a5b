"""The manual stays true to the code."""

import dataclasses
import inspect
import re
import runpy
import types
from pathlib import Path

import contaminated
import dense
import healpy
import numpy as np
import pytest
import yaml

import madam
from madam import analysis
from madam.config.keys import Settings
from madam.formats import opening
from madam.templates import kinds

ROOT = Path(__file__).parents[1]


def examples_in(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def test_parameter_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write_parameter_docs.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run scripts/write_parameter_docs.py"


@pytest.mark.parametrize("name", ["api.md", "commands.md"])
def test_interface_page_is_current(name: str) -> None:
    pages = runpy.run_path(str(ROOT / "scripts/write_interface_docs.py"))["PAGES"]
    path = ROOT / "docs" / name
    assert path.read_text(encoding="utf-8") == pages[path](), "run scripts/write_interface_docs.py"


def test_docstrings_describe_every_public_argument_and_field() -> None:
    public = [getattr(module, name) for module in (madam, analysis) for name in module.__all__]
    for each in public:
        if inspect.isfunction(each) or dataclasses.is_dataclass(each):
            described = re.findall(r"^    (\w+): ", inspect.getdoc(each), re.MULTILINE)
            assert described == list(inspect.signature(each).parameters), each.__name__


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_readme_lists_every_page() -> None:
    listed = re.findall(r"\]\(docs/(\w+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert set(listed) == {each.name for each in (ROOT / "docs").glob("*.md")}


def test_the_citation_is_of_this_release() -> None:
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == madam.__version__


def test_python_examples_run(survey, monkeypatch):
    monkeypatch.chdir(survey.folder)
    (survey.folder / "run.par").rename("params.par")
    examples = examples_in("python.md")
    names = {}
    for example in examples:
        exec(example, names)
    assert len(examples) == 3 and names["result"].converged


def test_public_names():
    """A released name must stay; a new one is a promise."""
    assert set(madam.__all__) == {
        "InputError",
        "MadamError",
        "Result",
        "__version__",
        "make_maps",
        "read_baselines",
        "run",
    }
    assert all(getattr(madam, name) for name in madam.__all__)


def test_the_format_on_the_architecture_page_works(tmp_path, monkeypatch):
    (tmp_path / "archive_format.py").write_text(examples_in("architecture.md")[0], encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(opening.FORMATS, "archive", "archive_format")
    data, psi = dense.random_data(periods=[0])
    theta, phi = healpy.pix2ang(1, data.pixels, nest=True)
    flags = np.arange(4 * 420).reshape(4, -1) % 7
    np.savez(tmp_path / "a.npz", signal=data.signal, flags=flags, theta=theta, phi=phi, psi=psi)
    dataset = {"format": "archive", "file": tmp_path / "a.npz", "fsample": 1}
    result = madam.run(dataset=dataset, nside_map=1, base_first=20, cglimit=1e-22, keep="maps", info=0)
    data.pixels[flags % 2 == 1], data.sigma[:] = -1, 1
    dense.assert_close(result.destriped, dense.solve(data, 20)[2])


def test_the_template_on_the_architecture_page_works(monkeypatch):
    module = {}
    exec(examples_in("architecture.md")[1], module)
    monkeypatch.setattr(kinds, "KINDS", [*kinds.KINDS, types.SimpleNamespace(**module)])
    monkeypatch.setattr(Settings, "line_frequency", 1.4, raising=False)
    line = 50 * np.sin(2 * np.pi * 1.4 / contaminated.FSAMPLE * np.arange(contaminated.SCAN.plate.size))
    result = contaminated.mapped(contaminated.noise() + line)
    np.testing.assert_allclose(result.templates["line"]["det1"] - [0, 50], 0, atol=0.1)
    assert result.chi2_per_dof == pytest.approx(1, abs=0.02)


def test_the_ground_page_shows_its_parameter_file():
    shown = yaml.safe_load(examples_in("ground.md", "yaml")[0])
    assert shown.items() <= yaml.safe_load((ROOT / "params/ground.yaml").read_text(encoding="utf-8")).items()
