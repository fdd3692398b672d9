"""Limits on input, far above real studies. Past them, reading stops at once with a clear error."""

from allopp_ppl.errors import InputError

FILE_BYTES = 200_000_000  # after gunzip
TABLE_BYTES = 20_000_000
TOTAL_BYTES = 500_000_000  # of all alignments, after gunzip
LOCI = 20_000
SEQUENCES = 5_000  # in one alignment
SITES = 20_000_000  # in one alignment
NESTING = 100  # of XML elements, NEXUS comments and charsets, and Newick groups
PLOIDY = 16
SUBGENOMES = 400  # of all species together


def enforce(where: str, what: str, count: int, limit: int, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{where}: more than the limit of {limit:,} {what}. {remedy}")


def check_sequences(where: str, count: int) -> None:
    enforce(where, "sequences", count, SEQUENCES, "Keep only the samples that you need.")


def check_sites(where: str, count: int) -> None:
    enforce(where, "sites", count, SITES, "Split the alignment into a file for each locus.")


def check_loci(where: str, count: int) -> None:
    enforce(where, "loci", count, LOCI, "Analyse a subset of the loci.")


def check_nesting(where: str, depth: int) -> None:
    enforce(where, "levels of nesting", depth, NESTING, "The file is probably damaged: export it again.")


def check_subgenomes(count: int) -> None:
    if not 2 <= count <= SUBGENOMES:
        raise InputError(f"The species have {count} subgenomes in all. An analysis needs from 2 to {SUBGENOMES}.")
