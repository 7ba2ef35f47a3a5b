"""What MkDocs needs to make a site of pages that are written to be read in the checkout too.

README.md and CONTRIBUTING.md become pages. A link to any other file of the checkout leads to a page that shows that
file. Formulas become MathML, which browsers draw without a script or a network.
"""

import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
OUTSIDE_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
LINKED_PATH = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
FORMULA = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".yml": "yaml", ".toml": "toml", ".slurm": "sh"}


def place_in_site(path: Path) -> str:
    if path in OUTSIDE_PAGES:
        return OUTSIDE_PAGES[path]
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"source/{os.path.relpath(path, ROOT)}.md"


def linked_from(page: Path) -> set[Path]:
    return {(page.parent / each).resolve() for each in LINKED_PATH.findall(page.read_text(encoding="utf-8"))}


def files_in(path: Path) -> list[Path]:
    """Empty if it is no folder."""
    return sorted(each for each in path.glob("*") if each.is_file())


def source_page(path: Path) -> str:
    """A file's text, or links to a folder's files. The search leaves it out."""
    if path.is_dir():
        body = "\n".join(f"- [`{each.name}`]({path.name}/{each.name}.md)" for each in files_in(path))
    else:
        language = LANGUAGES.get(path.suffix, "text")
        body = f"````{language}\n{path.read_text(encoding='utf-8', errors='replace')}\n````"
    return f"---\nsearch: {{exclude: true}}\n---\n# `{path.relative_to(ROOT)}`\n\n{body}\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """A link to a file that does not exist gets no page, and so fails the build."""
    for path, place in OUTSIDE_PAGES.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))

    pages = [*OUTSIDE_PAGES, *DOCS.rglob("*.md")]
    linked = {path for page in pages for path in linked_from(page)}
    in_linked_folders = {each for path in linked for each in files_in(path)}
    for path in sorted(linked | in_linked_folders):
        if path.exists() and path not in OUTSIDE_PAGES and not path.is_relative_to(DOCS):
            files.append(File.generated(config, place_in_site(path), content=source_page(path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    if page.file.abs_src_path is None:  # a source page
        return markdown
    folder = Path(page.file.abs_src_path).parent
    folder_in_site = Path(page.file.src_uri).parent

    def relinked(link: re.Match[str]) -> str:
        return os.path.relpath(place_in_site((folder / link[0]).resolve()), folder_in_site)

    def typeset(formula: re.Match[str]) -> str:
        return f'<div class="formula">{convert(formula[1], display="block")}</div>'

    return FORMULA.sub(typeset, LINKED_PATH.sub(relinked, markdown))
