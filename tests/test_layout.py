"""The folders import one way, and what users see is described."""

import argparse
import ast
import inspect
import json
import re
from functools import cached_property
from importlib import metadata
from pathlib import Path

import pytest
from helpers import DATA, ROOT
from packaging.requirements import Requirement

import allopp_ppl as allopp
from allopp_ppl.cli import build_parser
from allopp_ppl.settings import Settings

PACKAGE = Path(allopp.__file__).parent
LAYERS = """thresholds errors files ledger machine options dating settings trees claims data spec plan model configuration moves sampler
runs results simulation analysis arguments commands cli __main__"""


def test_folders_import_only_those_below_them():
    layers = LAYERS.split()
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = layers.index(Path(file.relative_to(PACKAGE).parts[0]).stem)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("allopp_ppl."):
                assert layers.index(node.module.split(".")[1]) <= own, f"{file.name} imports {node.module}"


def test_unrelated_values_get_a_statement_each():
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if (
                isinstance(node, ast.Assign)
                and isinstance(node.targets[0], ast.Tuple)
                and isinstance(node.value, ast.Tuple)
            ):
                assigned, read = (
                    {x.id for x in ast.walk(side) if isinstance(x, ast.Name)} for side in (node.targets[0], node.value)
                )
                is_spread = any(isinstance(x, ast.Starred) for x in (*node.targets[0].elts, *node.value.elts))
                assert assigned & read or is_spread, f"{file.name}, line {node.lineno}"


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


def commands():
    (found,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return found.choices


def test_the_released_interface_is_still_there():
    released = json.loads((DATA / "released-interface.json").read_text())
    for name, flags in released["flags"].items():
        actions = {flag: action for action in commands()[name]._actions for flag in action.option_strings}
        forms = {flag: "repeated" if isinstance(x, argparse._AppendAction) else x.nargs for flag, x in actions.items()}
        assert flags.items() <= forms.items(), name
    for name, keywords in released["keywords"].items():
        parameters = inspect.signature(getattr(allopp, name)).parameters
        defaults = {key: None if each.default is each.empty else repr(each.default) for key, each in parameters.items()}
        if defaults.get("chains") == "None":  # which a GPU fills in
            defaults["chains"] = repr(Settings().chain_count)
        assert keywords.items() <= defaults.items(), name
    for name, members in released["members"].items():
        assert set(members) <= set(dir(getattr(allopp, name))), name


def test_every_flag_of_a_run_is_a_keyword():
    flags = {action.dest for action in commands()["run"]._actions} - {"help"}
    assert flags == inspect.signature(allopp.run).parameters.keys()


def test_jax_is_held_to_the_versions_whose_xla_the_hints_suit():
    needs = [Requirement(each) for each in metadata.requires("allopp-ppl") if re.match(r"jax\b(?!t)", each)]
    assert needs and not any(need.specifier.contains("0.13.0") for need in needs)


def test_every_flag_has_a_help_text():
    for name, command in commands().items():
        assert [action.dest for action in command._actions if not action.help] == [], name


def test_the_manual_has_every_public_name_and_only_messages_that_are_given():
    entries = re.findall(r"^\.\. auto\w+:: (\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(entries) == sorted(allopp.__all__)
    source = "".join(file.read_text() for file in PACKAGE.rglob("*.py"))
    messages = re.findall(r"^\| `(.+?)`", (ROOT / "docs" / "troubleshooting.md").read_text(), re.M)
    assert messages and [message for message in messages if message not in source] == []


def test_notebooks_are_stored_with_their_outputs():
    for file in (ROOT / "notebooks").glob("*.ipynb"):
        outputs = [output for cell in json.loads(file.read_text())["cells"] for output in cell.get("outputs", ())]
        assert outputs and all(output["output_type"] != "error" for output in outputs), file.name
