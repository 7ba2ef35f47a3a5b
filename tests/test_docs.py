"""The manual stays true to the code."""

import re
import runpy
from pathlib import Path

import madam

ROOT = Path(__file__).parents[1]


def test_parameter_page_is_current():
    script = runpy.run_path(str(ROOT / "scripts/write_parameter_docs.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run scripts/write_parameter_docs.py"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_python_examples_run(survey, monkeypatch):
    monkeypatch.chdir(survey.folder)
    (survey.folder / "run.par").rename("params.par")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL)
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
