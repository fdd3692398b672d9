"""MPAllopp's network for a folder of alignments, from IQ-TREE's gene trees. It prints extended Newick.

usage: python benchmarks/peer_mpallopp.py FOLDER [--seed N]

It needs `phynetpy` from PyPI and `iqtree2`, and nothing of this package. The gene trees are rooted at their midpoints, and the
answer is the best of several searches.
"""

import argparse
import csv
import io
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

from Bio import Phylo
from phynetpy.infer import MDC, Allopolyploid, GeneTrees, infer

SEARCHES = 3


def gene_tree(alignment: Path, labels: dict[str, str], seed: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        command = ["iqtree2", "-s", alignment, "-m", "HKY", "-T", "1", "--seed", str(seed), "--prefix", f"{scratch}/x"]
        subprocess.run([*command, "--keep-ident"], check=True, capture_output=True)
        tree = Phylo.read(f"{scratch}/x.treefile", "newick")
    tree.root_at_midpoint()
    for tip in tree.get_terminals():
        tip.name = labels[tip.name]
    Phylo.write(tree, text := io.StringIO(), "newick")
    return text.getvalue()


def main(folder: Path, seed: int) -> None:
    copies: dict[str, list[str]] = defaultdict(list)
    labels = {}
    for row in csv.DictReader((folder / "samples.tsv").read_text().splitlines(), delimiter="\t"):
        own = copies[row["species"]]
        own.append(f"{row['species']}_{len(own)}")
        labels[row["sequence"]] = own[-1]
    trees = [gene_tree(path, labels, seed) for path in sorted(folder.glob("*.fasta"))]
    results = [
        infer(GeneTrees.from_newick(trees), Allopolyploid(dict(copies)), MDC(), seed=SEARCHES * seed + k)
        for k in range(SEARCHES)
    ]
    print(min(results, key=lambda result: result.score).best.newick())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    main(**vars(parser.parse_args()))
