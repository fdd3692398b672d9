"""Find the alignments among what a user gave, and tell their formats apart."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from allopp_ppl.data import limits
from allopp_ppl.data.formats import phylip
from allopp_ppl.data.formats.alignment import Alignment, Row, checked
from allopp_ppl.data.formats.beast_xml import read_beast
from allopp_ppl.data.formats.fasta import read_fasta
from allopp_ppl.data.formats.nexml import read_nexml
from allopp_ppl.data.formats.nexus import read_nexus
from allopp_ppl.data.formats.partitions import Charset, read_partitions, split
from allopp_ppl.data.formats.text import bare_name, read_text, size_after_gunzip, tidy
from allopp_ppl.data.formats.xml import parse_xml
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError

ALIGNMENT_SUFFIXES = [
    ".fasta",
    ".fa",
    ".fas",
    ".fna",
    ".fsa",
    ".fst",
    ".afa",
    ".mfa",
    ".aln",
    ".nex",
    ".nexus",
    ".nxs",
    ".phy",
    ".phylip",
    ".xml",
    ".nexml",
]
TABLE_SUFFIXES = (".tsv", ".csv", ".txt", ".xlsx", ".xls", ".tab")
PARTITION_NAME = re.compile(r"partitions?(\.(txt|nex|nexus|raxml))?|.*\.(partitions?|part)(\.txt)?", re.I)


@dataclass
class Sources:
    """All that has been read so far, and all that went wrong, so that every error can be reported in one go."""

    alignments: list[Alignment] = field(default_factory=list)
    samples: Samples | None = None  # from a BEAST file
    tables: list[Path] = field(default_factory=list)
    partitions: list[tuple[str, list[Charset]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    size: int = 0  # in bytes

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems += error.problems

    def add(self, alignment: Alignment, charsets: list[Charset] | None = None) -> None:
        with self.collecting():
            alignment = checked(alignment)
            self.alignments += split(alignment, charsets, alignment.source, self.notes) if charsets else [alignment]

    def add_text(self, text: str, source: str, stem: str, in_folder: bool = False, use_charsets: bool = True) -> None:
        start = text[:2000].lstrip()
        if start.startswith("<"):
            self._add_xml(text, source, stem, in_folder)
        elif re.match(r"#nexus|begin\s|\[", start, re.I):
            self._add_nexus(text, source, stem, use_charsets)
        elif phylip.HEADER.match(start):
            self.add(Alignment(stem, source, tuple(phylip.read_phylip(text, source))))
        elif not text.strip() or start.startswith(">") or "\n>" in start:
            self.add(Alignment(stem, source, tuple(read_fasta(text, source)), has_descriptions=True))
        else:
            raise InputError(
                f"{source}, line 1: not FASTA, NEXUS, PHYLIP, NeXML or BEAST XML. Save the alignment as FASTA."
            )

    def _add_nexus(self, text: str, source: str, stem: str, use_charsets: bool) -> None:
        matrices, charsets = read_nexus(text, source)
        if not matrices and charsets:
            self.partitions.append((source, charsets))
        elif not matrices:
            raise InputError(f"{source}: there is no matrix of sequences in it. Remove the file, or export it again.")
        elif len(matrices) == 1:
            self.add(Alignment(stem, source, tuple(matrices[0][1])), charsets if use_charsets else None)
        else:
            for number, (title, rows) in enumerate(matrices, 1):
                self.add(Alignment(tidy(title or f"{stem}_{number}"), source, tuple(rows)))

    def _add_xml(self, text: str, source: str, stem: str, in_folder: bool) -> None:
        root, alignments = parse_xml(text, source), []
        if root.tag == "nexml":
            alignments = read_nexml(root, source, stem, self.notes)
        elif root.tag == "beast":
            alignments, self.samples = read_beast(root, source, self.notes)
        elif not in_folder:
            raise InputError(f"{source}: XML, but neither NeXML nor BEAST 1. Save the alignments as FASTA.")
        for alignment in alignments:
            self.add(alignment)

    def add_partitions(self, path: Path) -> None:
        with self.collecting():
            self.partitions.append((str(path), read_partitions(read_text(path, self.notes), str(path))))

    def add_path(self, path: Path, find_partitions: bool) -> None:
        in_folder = path.is_dir()
        try:
            files = sorted(x for x in path.iterdir() if x.is_file() and x.name[0] not in ".~") if in_folder else [path]
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
        wanted = []
        for file in files:
            name = bare_name(file)
            if PARTITION_NAME.fullmatch(name.name):
                if find_partitions:
                    self.add_partitions(file)
            elif name.suffix.lower() in TABLE_SUFFIXES and name.stem.lower() == "samples":
                self.tables.append(file)
            elif not in_folder or name.suffix.lower() in ALIGNMENT_SUFFIXES:
                wanted.append(file)
        limits.check_loci(str(path), len(wanted))
        if in_folder and not wanted:
            raise InputError(
                f"{path}: there is no alignment in it. Their names must end in {', '.join(ALIGNMENT_SUFFIXES)}."
            )
        for file in wanted:  # before any is parsed, which takes far longer
            self.size += size_after_gunzip(file)
            limits.enforce(str(path), "bytes in all", self.size, limits.TOTAL_BYTES, "Analyse a subset of the loci.")
        for file in wanted:
            with self.collecting():
                self.add_text(
                    read_text(file, self.notes), str(file), tidy(bare_name(file).stem), in_folder, find_partitions
                )

    def add_object(self, locus: str, matrix: Any) -> None:
        """A DendroPy matrix, or a dictionary from names to strings."""
        if hasattr(matrix, "taxon_namespace"):
            matrix = {taxon.label: sequence.symbols_as_string() for taxon, sequence in matrix.items()}
        if not isinstance(matrix, Mapping) or not all(isinstance(bases, str) for bases in matrix.values()):
            raise InputError(f"locus {locus}: give a DendroPy matrix, or a dictionary from sequence names to strings.")
        self.add(
            Alignment(tidy(locus), f"locus {locus}", tuple(Row(str(name), bases) for name, bases in matrix.items()))
        )


def _items(data: Any) -> list[Any]:
    if hasattr(data, "char_matrices"):  # a DendroPy DataSet
        return list(data.char_matrices)
    return list(data) if isinstance(data, list | tuple | Iterator) else [data]


def read_sources(data: Any, partitions: str | PathLike[str] | None = None) -> Sources:
    sources, items = Sources(), _items(data)
    limits.check_loci("the data", len(items))
    for number, item in enumerate(items, 1):
        with sources.collecting():
            if isinstance(item, str | PathLike):
                if partitions is None or Path(item) != Path(partitions):
                    sources.add_path(Path(item), find_partitions=partitions is None)
            elif isinstance(item, Mapping):
                for locus, matrix in item.items():
                    with sources.collecting():
                        sources.add_object(str(locus), matrix)
            else:
                sources.add_object(getattr(item, "label", None) or f"locus{number}", item)
    if partitions is not None:
        sources.add_partitions(Path(partitions))
    if sources.partitions and not sources.problems:
        (source, charsets), *others = sources.partitions
        with sources.collecting():
            if len(sources.alignments) == 1 and not others:
                sources.alignments = split(sources.alignments[0], charsets, source, sources.notes)
            elif (
                partitions is None and not others and {x[0] for x in charsets} >= {x.locus for x in sources.alignments}
            ):
                sources.notes.append(f"{source}: passed over, since the loci are already apart.")
            else:
                raise InputError(
                    f"{source}: one partition file goes with one concatenated alignment. Give only those two."
                )
    if not sources.alignments and not sources.problems:
        sources.problems.append("No alignment was given. Give a folder of alignments, or the files themselves.")
    limits.check_loci("the data", len(sources.alignments))
    return sources
