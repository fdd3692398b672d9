"""What a user states of ages. Nothing here imports JAX."""

import math
import tomllib
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from allopp_ppl.errors import InputError

Statement = dict[str, Any]  # `of` (root, clade, origin or rate), `low` and `high`, and perhaps `species` and `step`
Ages = Mapping[str, Any] | str | PathLike[str]
KINDS = ("root", "rate", "clade", "origin")


def _interval(what: str, bounds: Any) -> dict[str, float]:
    is_pair = isinstance(bounds, Sequence) and len(bounds) == 2 and all(isinstance(x, Real) for x in bounds)
    if not is_pair or not 0 < bounds[0] <= bounds[1] < math.inf:
        raise InputError(
            f"{what} is {bounds!r}. Give two positive numbers, the lower first, between which lies 95% of the prior."
        )
    return {"low": float(bounds[0]), "high": float(bounds[1])}


def _of_node(kind: str, row: Any) -> Statement:
    species = row.get("species") if isinstance(row, Mapping) else None
    names: Any = [species] if isinstance(species, str) else species
    is_named = isinstance(names, Sequence) and names and all(isinstance(name, str) for name in names)
    if not is_named or row.keys() - {"species", "age", "step"} or not isinstance(row.get("step", 0), int):
        raise InputError(f"each [[{kind}]] has `species` and `age = [LOW, HIGH]`, and an origin perhaps a `step`.")
    step = {"step": row.get("step", 0)} if kind == "origin" else {}
    return {"of": kind, "species": list(names), **step, **_interval(f"the age of a {kind}", row.get("age"))}


def _from_table(table: Mapping[str, Any]) -> list[Statement]:
    if unknown := table.keys() - set(KINDS):
        raise InputError(f"nothing called {min(unknown)!r} has an age. Choose from {', '.join(KINDS)}.")
    statements = [{"of": kind, **_interval(kind, table[kind])} for kind in KINDS[:2] if kind in table]
    for kind in KINDS[2:]:
        rows = table.get(kind, [])
        statements += [_of_node(kind, row) for row in (rows if isinstance(rows, list | tuple) else [rows])]
    return statements


def stated_ages(root_age: Any, rate_range: Any, ages: Ages | None) -> list[Statement]:
    """As results record them."""
    flags = ("root", "--root-age", root_age), ("rate", "--rate-range", rate_range)
    statements = [{"of": kind, **_interval(flag, bounds)} for kind, flag, bounds in flags if bounds is not None]
    try:
        table = ages if isinstance(ages, Mapping | None) else tomllib.loads(Path(ages).read_text("utf-8-sig"))
        if table is not None and not table:
            raise InputError("it states no age.")
        statements += _from_table(table or {})
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{'ages' if isinstance(ages, Mapping) else ages}: {error} See docs/ages.md.") from None
    if twice := [kind for kind in KINDS[:2] if sum(each["of"] == kind for each in statements) > 1]:
        raise InputError(f"The {twice[0]} is given both by a flag and under --ages. Give it once.")
    return statements


def check_species(statements: list[Statement], subgenomes: Mapping[str, int], is_network: bool) -> None:
    known: Collection[str] = subgenomes.keys()
    for each in statements:
        names = each.get("species", [])
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"--ages: there is no species {unknown[0]!r}. The data have {', '.join(known)}.")
        if each["of"] == "clade" and sum(subgenomes[name] for name in set(names)) < 2:
            raise InputError(f"--ages: a clade of the diploid {names[0]!r} alone has no age. Name two species or more.")
        if each["of"] == "origin" and not (
            is_network and len(names) == 1 and 0 <= each["step"] < subgenomes[names[0]] - 1
        ):
            raise InputError(
                f"--ages: {', '.join(names)} has no origin of step {each['step']}. Name one polyploid, under AlloppNET; with k "
                "subgenomes it has the steps 0 to k − 2."
            )


def in_words(statement: Statement) -> str:
    span = f"{statement['low']:g} to {statement['high']:g}"
    if statement["of"] == "rate":
        return f"a rate of {span} substitutions for each site and year at the average locus"
    names = ", ".join(statement.get("species", ()))
    node = {"root": "the root", "clade": f"the ancestor of {names}", "origin": f"the origin of {names}"}[
        statement["of"]
    ]
    return f"an age of {span} million years for {node}" + (
        f", step {statement['step']}" if statement.get("step") else ""
    )
