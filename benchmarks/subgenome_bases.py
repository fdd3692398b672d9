"""How many of the exported bases of a run on `field_consensus` are right, at the polyploids' heterozygous sites.

usage: python benchmarks/subgenome_bases.py RUN [--data FOLDER]

The truth is the same genus read as phased. A base is right if one of its subgenome's two alleles has it. Which exported sequence is
which subgenome is settled once for each plant, over all loci.
"""

import argparse
import json
import tempfile
from itertools import permutations
from pathlib import Path

import dendropy
import numpy as np
from data_sets import RECIPES, STORED, made

import allopp_ppl as allopp
from allopp_ppl.data.dataset import encode


def codes_in(file: Path) -> dict[str, np.ndarray]:
    matrix = dendropy.DnaCharacterMatrix.get(path=file, schema="fasta")
    return {taxon.label: encode((str(row),))[0] for taxon, row in matrix.items()}


def main(run: Path, data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        phased = made(RECIPES["field_consensus"].replace("consensus", "phased"), data, Path(scratch, "phased"))
        subgenome_of = json.loads((phased / "truth.json").read_text())["subgenome_of"]
        files = allopp.load_result(run).export_alignments(Path(scratch, "exported"))
        loci = [(codes_in(file), codes_in(phased / file.name), subgenome_of[file.stem]) for file in files]

    total = np.zeros(3, int)
    for species in sorted({name.split(".")[0] for name in loci[0][2]}):
        counts = np.zeros((2, 2, 3), int)  # by exported and true subgenome: right, called, all
        for exported, true, subgenome in loci:
            alleles = [[true[name] for name, own in subgenome.items() if own == f"{species}_{k}"] for k in range(2)]
            held = np.bitwise_or.reduce(alleles, 1)
            is_mixed = np.bitwise_count(held[0] | held[1]) > 1
            for row, letter in enumerate("AB"):
                ours = exported.get(f"{species}_{species}.1_{letter}", np.zeros_like(held[0]))[is_mixed]
                called = np.bitwise_count(ours) == 1
                counts[row] += [[(called & (ours & own[is_mixed] > 0)).sum(), called.sum(), len(ours)] for own in held]
        total += max((counts[[0, 1], order].sum(0) for order in permutations(range(2))), key=lambda each: each[0])
    right, called, mixed = total
    print(f"Of {mixed} bases {called / mixed:.1%} have no code, and of those {right / called:.1%} are right.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--data", type=Path, default=STORED)
    main(**vars(parser.parse_args()))
