"""Sort the files of a pipeline's folder: alignments, partitions, the table, and what is passed over."""

import gzip
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from allopp_ppl.data import limits
from allopp_ppl.data.formats import clustal, phylip
from allopp_ppl.data.formats.partitions import looks_like_partitions
from allopp_ppl.data.formats.text import bare_name, decode
from allopp_ppl.errors import InputError

ALIGNMENT_SUFFIXES = ".fasta .fa .fas .fna .fsa .fst .afa .mfa .aln .nex .nexus .nxs .phy .phylip .xml .nexml".split()
TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx", ".xls", ".tab")
PARTITION_NAME = re.compile(r"partitions?(\.(txt|nex|nexus|raxml))?|.*\.(partitions?|part)(\.txt)?", re.I)
BY_PRODUCT = re.compile(  # of IQ-TREE, RAxML and MrBayes, some of which look like alignments or partitions
    r"RAxML_.*|.*\.(best_scheme(\.nex)?|best_model\.nex|splits\.nex|uniqueseq\.phy|varsites\.phy|reduced|raxml\.\w+(\.\w+)?|"
    r"iqtree|log|mldist|ckp|model|treefile|contree|tre|trees?|trprobs|[pt]|bak)",
    re.I,
)
DEPTH = 3  # of folders within the folder


@dataclass
class Listing:
    alignments: list[Path] = field(default_factory=list)
    unsure: list[Path] = field(default_factory=list)  # they begin as alignments do, but end in another way
    partitions: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)


def format_of(start: str) -> str | None:
    start = start.lstrip()
    if start.startswith("<"):
        return "xml"
    if re.match(r"#nexus|begin\s|\[", start, re.I):
        return "nexus"
    if phylip.HEADER.match(start):
        return "phylip"
    if clustal.HEADER.match(start):
        return "clustal"
    return "fasta" if start.startswith(">") or "\n>" in start else None


def _start(file: Path) -> str:
    with suppress(OSError, EOFError, zlib.error, InputError), file.open("rb") as stream:
        return decode(
            (gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream).read(4000), "", []
        )
    return ""


def sort_file(file: Path, listing: Listing, was_named: bool) -> None:
    name = bare_name(file)
    if PARTITION_NAME.fullmatch(name.name):
        listing.partitions.append(file)
    elif name.suffix.lower() in TABLE_SUFFIXES and name.stem.lower() == "samples":
        listing.tables.append(file)
    elif BY_PRODUCT.fullmatch(name.name) and not was_named:
        listing.others.append(file)
    elif name.suffix.lower() in ALIGNMENT_SUFFIXES or not file.is_file():
        listing.alignments.append(file)
    elif looks_like_partitions(start := _start(file)) and not re.search(r"(?i)\bmatrix\b|^>", start):
        listing.partitions.append(file)
    elif was_named:
        listing.alignments.append(file)
    else:
        is_alignment = format_of(start) in ("phylip", "clustal") or re.match(r"(?i)\s*(>|#nexus)", start)
        (listing.unsure if is_alignment else listing.others).append(file)


def list_folder(folder: Path, depth: int = 0) -> Listing:
    """Its folders are searched only if it holds no alignment itself. Hidden files and a run's results are passed over."""
    try:
        entries = sorted(entry for entry in folder.iterdir() if entry.name[0] not in ".~" and entry.name != "__MACOSX")
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}). Check its permissions.") from None
    listing = Listing(folders=[entry for entry in entries if entry.is_dir() and not (entry / "checkpoint").is_dir()])
    for file in filter(Path.is_file, entries):
        sort_file(file, listing, False)
    if not listing.alignments and not listing.unsure and depth < DEPTH:
        folders = listing.folders
        listing.folders = []
        for each in folders:
            for kind, files in vars(list_folder(each, depth + 1)).items():
                getattr(listing, kind).extend(files)
            limits.check_loci(str(folder), len(listing.alignments) + len(listing.unsure))
    return listing
