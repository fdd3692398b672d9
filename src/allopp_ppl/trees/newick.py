"""Newick text for the many sampled trees, where building a DendroPy tree for each would take longer than the run."""

import re
from collections.abc import Callable, Sequence
from string import ascii_uppercase

import numpy as np
from jaxtyping import Int


def quoted(name: str, plain: str = r"[\w.-]+") -> str:
    return name if re.fullmatch(plain, name) else "'" + name.replace("'", "''") + "'"


def tree_label(name: str) -> str:
    """In a tree file an unquoted underscore means a space, so it is quoted too."""
    return quoted(name, "[A-Za-z][A-Za-z0-9]*")


def nexus_header(labels: Sequence[str]) -> str:
    """All of a NEXUS file that comes before its first tree."""
    listed = "".join(f"\t\t{label}\n" for label in labels)
    return (
        f"#NEXUS\n\nBegin taxa;\n\tDimensions ntax={len(labels)};\n\tTaxlabels\n{listed}\t\t;\nEnd;\n\nBegin trees;\n"
    )


def tip_names(species: Sequence[str], subgenomes: Sequence[int]) -> list[str]:
    """SPECIES, or SPECIES_A, SPECIES_B, ... A further underscore keeps them apart from any diploid's name."""
    diploids, names = (
        {name.replace(" ", "_").casefold() for name, k in zip(species, subgenomes, strict=True) if k == 1},
        [],
    )
    for name, count in zip(species, subgenomes, strict=True):
        stem = name + "_"
        while any((stem + letter).replace(" ", "_").casefold() in diploids for letter in ascii_uppercase[:count]):
            stem += "_"
        names += [stem + letter for letter in ascii_uppercase[:count]] if count > 1 else [name]
    return names


def fold_tree(
    parent: Sequence[int], labels: Sequence[str], finish: Callable[[int, str], str], ordered: bool = False
) -> str:
    """Build Newick from the tips up. `finish(node, text)` may add to each node's text."""
    below: list[list[str]] = [[] for _ in parent]
    for node, above in enumerate(parent):
        text = labels[node] if node < len(labels) else f"({','.join(sorted(below[node]) if ordered else below[node])})"
        below[above].append(text := finish(node, text))
    return text


def with_lengths(parent: Int[np.ndarray, " node"], height: np.ndarray, labels: Sequence[str]) -> str:
    length = (height[parent] - height).tolist()
    return fold_tree(parent.tolist(), labels, lambda node, text: f"{text}:{length[node]:.10g}").rpartition(":")[0] + ";"


def topology(parent: Int[np.ndarray, " node"], labels: Sequence[str], crossings: Sequence[int] = ()) -> str:
    """Children sorted as strings, and no lengths. A node gets a pair of braces for each of its `crossings`."""
    pairs = list(crossings) or [0] * len(parent)
    return fold_tree(
        parent.tolist(), labels, lambda node, text: "{" * pairs[node] + text + "}" * pairs[node], ordered=True
    )
