"""A subgenome gets a base only where the draws agree on it."""

import numpy as np

import allopp_ppl as allopp
from allopp_ppl.data.dataset import ANY_BASE, encode
from allopp_ppl.data.packing import NO_READ
from allopp_ppl.data.reads.haplotypes import with_haplotypes
from allopp_ppl.results.summaries.subgenome_bases import called, tallied
from allopp_ppl.trees.taxa import Taxa


def subgenomes(reading, read, draws, tip_of):
    sequences = {"a": "ACCA", "b": "ATCA", "z": read}
    data = allopp.load({"locus": sequences}, [(name, name, name, 4 if name == "z" else 2) for name in sequences])
    held = np.array([encode(("ACCA", "ATCA", *draw)) for draw in draws])
    held = np.where(held == ANY_BASE, NO_READ << 4 | ANY_BASE, held).astype(np.uint8)
    tips = np.array([[0, 1, *own] for own in tip_of])
    group = tallied(Taxa((1, 1, 2), 1), with_haplotypes(data, {("z", "z"): reading}), held[:, None], tips[:, None])
    return called(group["percent"].values.reshape(2, 4, 4) / 100, 0.95), group["sources"].values.tolist()


def test_a_site_that_no_relative_settles_keeps_its_code():
    """The haplotypes trade their names in the second draw."""
    assert subgenomes("consensus", "AYSN", [("ACCN", "ATGN"), ("ATCN", "ACGN")], [(2, 3), (3, 2)]) == (
        ("ACSN", "ATSN"),
        [],
    )


def test_a_mosaic_gives_its_bases_to_the_subgenomes_that_it_follows():
    assert subgenomes("mosaic", "ACGA", [("ACGN", "NNNA"), ("NCNN", "ANGA")], [(2, 3)] * 2) == (
        ("ACNN", "ANNA"),
        [0.5, 0.5],
    )
