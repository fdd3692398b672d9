"""The constraints that a user states: outgroups, clades and a backbone. Nothing here imports JAX."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import dendropy
import numpy as np

from allopp_ppl.data.formats.text import name_key, read_text, suggestion
from allopp_ppl.errors import InputError, listing
from allopp_ppl.settings import Settings
from allopp_ppl.trees.constraints import Split, in_words
from allopp_ppl.trees.taxa import Taxa

MOST_OUTGROUPS = 8  # the prior is summed over all trees of them
BACKBONE_BYTES = 1_000_000


def _several(given: Any) -> list[Any]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def _diploids(names: Sequence[str], species: list[str], diploids: int, flag: str) -> tuple[int, ...]:
    for name in names:
        if name not in species:
            raise InputError(
                f"{flag}: there is no species {name!r}.{suggestion(str(name), species)} The diploids are "
                f"{listing(species[:diploids], 20)}."
            )
        if species.index(name) >= diploids:
            raise InputError(f"{flag}: {name} is a polyploid, whose subgenomes may lie apart. Name only diploids.")
    return tuple(sorted({species.index(name) for name in names}))


def _read_backbone(path: Path) -> dendropy.Tree:
    if not path.is_file():
        raise InputError(f"--backbone: there is no file {path}.")
    text = read_text(path, [], BACKBONE_BYTES).strip()
    schema = "nexus" if text.upper().startswith("#NEXUS") else "newick"
    names = dendropy.TaxonNamespace(is_case_sensitive=True)
    try:
        trees = dendropy.TreeList.get(
            data=text.removesuffix(";") + ";",
            schema=schema,
            taxon_namespace=names,
            case_sensitive_taxon_labels=True,
            preserve_underscores=True,
        )
    except Exception as error:  # DendroPy raises many kinds
        cause = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
        raise InputError(f"{path}: not a tree in Newick or NEXUS, with each name once ({cause}).") from None
    if len(trees) != 1:
        raise InputError(f"{path}: it holds {len(trees)} trees. Give --backbone a file with one species tree.")
    return trees[0]


def _backbone(path: Path, species: list[str], diploids: int) -> tuple[list[Split], list[str]]:
    """Its splits of the diploids, and remarks on what it leaves out."""
    tree = _read_backbone(path)
    index = {name_key(name): k for k, name in enumerate(species[:diploids])}

    def diploid(leaf: dendropy.Node) -> int | None:
        return index.get(name_key(leaf.taxon.label)) if leaf.taxon else None

    def below(node: dendropy.Node) -> set[int]:
        return {k for k in map(diploid, node.leaf_iter()) if k is not None}

    present = below(tree.seed_node)
    unknown = [leaf.taxon.label for leaf in tree.leaf_node_iter() if leaf.taxon and diploid(leaf) is None]
    rooted = bool(tree.is_rooted)
    splits = set()
    for node in tree.postorder_node_iter():
        sides = [tuple(sorted(side)) for side in (below(node), present - below(node))]
        inside, outside = sides if rooted else sorted(sides, key=lambda side: (len(side), side))
        if len(inside) > 1 and outside:
            splits.add(Split(inside, outside, rooted))
    if not splits:
        raise InputError(
            f"{path}: this tree constrains nothing, as it has {len(present)} of the diploids and no split among them. Its tips must "
            f"be named as the species are: {listing(species[:diploids], 20)}. Start a rooted tree with [&R]."
        )
    remarks = [f"{path}: {listing(unknown, 20)}: not among the diploids, and left out of the backbone."] * bool(unknown)
    if free := [species[k] for k in range(diploids) if k not in present]:
        remarks.append(f"{path}: {listing(free, 20)}: not in this tree, and free to join anywhere.")
    return sorted(splits), remarks


def _contradictions(splits: Sequence[Split]) -> Iterator[tuple[Split, Split]]:
    """Two splits contradict each other if each side of one meets each side of the other. The root counts as outside."""
    for one, other in combinations(splits, 2):
        sides = [(set(split.inside), set(split.outside) | ({-1} if split.rooted else set())) for split in (one, other)]
        if all(side & others for side in sides[0] for others in sides[1]):
            yield one, other


def constrained(taxa: Taxa, species: list[str], settings: Settings) -> Taxa:
    outgroups = _diploids(_several(settings.outgroup), species, taxa.diploids, "--outgroup")
    if len(outgroups) > MOST_OUTGROUPS or np.delete(taxa.subgenomes, outgroups).sum() < 2:
        raise InputError(
            f"--outgroup: name at most {MOST_OUTGROUPS} species, and leave an ingroup of two tips or more."
        )

    splits = []
    for given in _several(settings.clade):
        names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
        inside = _diploids(names, species, taxa.diploids, "--clade")
        if not 1 < len(inside) < taxa.diploids:
            raise InputError(
                f"--clade {listing(names)}: this constrains nothing. Name two or more of the diploids, but not all."
            )
        splits.append(Split(inside, tuple(k for k in range(taxa.diploids) if k not in inside)))
    if settings.backbone is not None:
        splits += _backbone(Path(settings.backbone), species, taxa.diploids)[0]

    taxa = replace(taxa, outgroups=outgroups, splits=tuple(dict.fromkeys(splits)))
    for one, other in _contradictions(taxa.constraints):
        raise InputError(
            f"Two constraints contradict each other: {in_words(one, species)}; and {in_words(other, species)}. Drop one of them."
        )
    return taxa


def backbone_remarks(taxa: Taxa, species: list[str], settings: Settings) -> list[str]:
    return [] if settings.backbone is None else _backbone(Path(settings.backbone), species, taxa.diploids)[1]
