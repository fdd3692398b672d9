"""The folders import one way, and what users see is described."""

import ast
from pathlib import Path

import allopp_ppl as allopp

PACKAGE = Path(allopp.__file__).parent
LAYERS = """errors files settings execution trees data model configuration moves sampler runs results simulation analysis
arguments cli __main__"""


def test_folders_import_only_those_below_them():
    layers = LAYERS.split()
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = layers.index(Path(file.relative_to(PACKAGE).parts[0]).stem)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("allopp_ppl."):
                assert layers.index(node.module.split(".")[1]) <= own, f"{file.name} imports {node.module}"
