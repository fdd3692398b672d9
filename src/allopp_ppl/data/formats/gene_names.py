"""Which names of files or charsets stand for parts or versions of one gene."""

import re
from collections.abc import Sequence

PART = re.compile(
    r"(?i)(?:(?<![a-z])|(?-i:(?<=[a-z])(?=[A-Z])))(?:[35]'?)?(?:exons?|introns?|utrs?|cds|(?:non_?)?coding|codons?|pos(?:itions?)?|"
    r"(?:super)?contig|flanks?|left|right|core|cent(?:er|re)|1st|2nd|3rd|first|second|third|(?<=[_.-])(?:ex|part|frag(?:ment)?))"
    r"(?![a-z])[_. -]?\d*(?:[_-]\d+$)?"
)
RUNNING_NUMBER = re.compile(r"^p\d+_")  # which AMAS and HybPhyloMaker put before each partition
PROCESSED = re.compile(
    r"(?i)(?:[_.-](?:trim(?:med|al)?|gb|gblocks|clipkit|aligned|aln|mafft|clean(?:ed)?|mrbayes|raxml|copy|fa|fasta|nex|phy))+$"
)
# A gene's identifier, and then a small number, a letter or a range of sites.
NUMBERED_PART = re.compile(r"(.*\d\w*?)[_.@-]+(?:[A-Za-z]?\d{1,2}|[A-Za-z]|\d+(?:-|\.\.)\d+)")
CHROMOSOME = re.compile(r"(?i)(?:.*[_.-])?(?:chr(?:om(?:osome)?)?|lg|scaffold)[_-]?\d+")
MOST_PARTS = 0.5  # of all loci; more share the name of a study, not of a gene


def gene_of(name: str) -> str | None:
    """What is left of the name of a gene's part, or None if it is no part's."""
    return PART.sub("", RUNNING_NUMBER.sub("", name)).strip("_.- ") if PART.search(name) else None


def linked_names(names: Sequence[str]) -> dict[str, list[str]]:
    """The genes that have several of these names."""
    genes: dict[str, tuple[str, list[str]]] = {}
    by_number = set()
    for name in names:
        gene = gene_of(name) or PROCESSED.sub("", name)
        if (found := NUMBERED_PART.fullmatch(gene)) and not gene_of(name) and not CHROMOSOME.fullmatch(found[1]):
            gene = found[1]
            by_number.add(gene)
        genes.setdefault(gene.casefold(), (gene, []))[1].append(name)
    return {
        gene: own
        for gene, own in genes.values()
        if len(own) > 1 and (gene not in by_number or len(own) <= MOST_PARTS * len(names))
    }
