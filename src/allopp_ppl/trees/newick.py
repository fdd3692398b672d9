"""Newick text for the many sampled trees, where building a DendroPy tree for each would take longer than the run."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from string import ascii_uppercase

import numpy as np
from jaxtyping import Int

DELIMITERS = r"""()[]{}:;,='"`\\/*<>&#"""  # of Newick, extended Newick and NEXUS


def _in_quotes(name: str) -> str:
    return "'" + name.replace("'", "''") + "'"


def quoted(name: str) -> str:
    """For a topology that is printed."""
    return name if re.fullmatch(r"[\w.-]+", name) else _in_quotes(name)


def tree_labels(names: Sequence[str]) -> list[str]:
    """For a tree file. R's ape and PhyloNetworks take quotes for part of a name, so only what cannot do without gets them.
    A space becomes an underscore, as is Newick's way, unless that makes two names alike. NEXUS reads a number as an index."""
    spellings = Counter(name.replace(" ", "_") for name in set(names))

    def label(name: str) -> str:
        bare = name.replace(" ", "_")
        is_plain = bare.isprintable() and not set(bare) & set(DELIMITERS) and not bare.isdecimal()
        return bare if is_plain and spellings[bare] == 1 else _in_quotes(name)

    return list(map(label, names))


def nexus_header(labels: Sequence[str]) -> str:
    """All of a NEXUS file that comes before its first tree."""
    listed = "".join(f"\t\t{label}\n" for label in labels)
    return (
        f"#NEXUS\n\nBegin taxa;\n\tDimensions ntax={len(labels)};\n\tTaxlabels\n{listed}\t\t;\nEnd;\n\nBegin trees;\n"
    )


def tip_names(species: Sequence[str], subgenomes: Sequence[int]) -> list[str]:
    """SPECIES, or SPECIES_A, SPECIES_B, ... A further underscore keeps them apart from any diploid's name."""
    diploids = {name.replace(" ", "_").casefold() for name, k in zip(species, subgenomes, strict=True) if k == 1}
    names = []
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
