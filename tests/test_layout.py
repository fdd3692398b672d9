"""The folders import one way, and what users see is described."""

import argparse
import ast
import inspect
import json
import re
from functools import cached_property
from pathlib import Path

import pytest
from helpers import ROOT

import allopp_ppl as allopp
from allopp_ppl.arguments import build_parser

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


def test_every_public_name_has_a_docstring():
    for name in allopp.__all__:
        if callable(public := getattr(allopp, name)):
            own = vars(public).items() if inspect.isclass(public) else ()
            members = {
                f"{name}.{key}": member
                for key, member in own
                if not key.startswith("_")
                and (inspect.isfunction(member) or isinstance(member, property | cached_property))
            }
            for label, each in {name: public, **members}.items():
                assert each.__doc__, label


@pytest.mark.parametrize("name", ["run", "simulate", "study", "AlloppKernel"])
def test_keywords_are_typed_and_described(name):
    public = getattr(allopp, name)
    for keyword, parameter in inspect.signature(public).parameters.items():
        assert parameter.annotation is not parameter.empty and re.search(rf"\b{keyword}\b", public.__doc__), keyword


def test_every_flag_has_a_help_text():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        assert [action.dest for action in command._actions if not action.help] == [], name


def test_notebooks_are_stored_with_their_outputs():
    for file in (ROOT / "notebooks").glob("*.ipynb"):
        outputs = [output for cell in json.loads(file.read_text())["cells"] for output in cell.get("outputs", ())]
        assert outputs and all(output["output_type"] != "error" for output in outputs), file.name
