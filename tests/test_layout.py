"""Imports run one way: each folder or module may import only from those before it."""

import ast
from pathlib import Path

import madam

ORDER = [
    *("version", "limits", "errors", "kernels", "pointing", "parallel", "config", "noise", "simulate", "destripe"),
    *("templates", "model"),
    *("timelines", "joint", "formats", "products", "maps", "check", "diagnosis", "solve", "estimate", "covariance"),
    *("prepared_run", "variants", "pipeline"),
    *("commands", "api", "libmadam", "analysis", "compile_all", "report", "cli", "__main__"),
]


def test_imports_run_one_way():
    package = Path(madam.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("madam"):
                for name in node.module.split(".")[1:2] or [each.name for each in node.names]:
                    assert ORDER.index(name) <= ORDER.index(own), f"{path} imports {name}"
