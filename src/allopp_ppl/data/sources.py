"""Find the alignments among what a user gave, and tell their formats apart."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from os.path import commonpath
from pathlib import Path
from typing import Any

from allopp_ppl.data import folders, limits
from allopp_ppl.data.formats.alignment import Alignment, Row, blanked, checked, coded_columns
from allopp_ppl.data.formats.beast_xml import read_beast, taxon_sets
from allopp_ppl.data.formats.charsets import Charset, Scheme, resolved_exclusions
from allopp_ppl.data.formats.clustal import read_clustal
from allopp_ppl.data.formats.fasta import by_locus, read_fasta
from allopp_ppl.data.formats.nexml import read_nexml
from allopp_ppl.data.formats.nexus import read_nexus
from allopp_ppl.data.formats.partitions import looks_like_partitions, read_partitions, split
from allopp_ppl.data.formats.phylip import phylip_blocks, read_phylip
from allopp_ppl.data.formats.text import bare_name, read_text, size_after_gunzip, suggestion, tidy
from allopp_ppl.data.formats.xml import parse_xml
from allopp_ppl.data.overlaps import without_concatenations
from allopp_ppl.data.selection import selected, without_repeats
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError, listing


def _locus_names(files: list[Path]) -> list[str]:
    """Where files in several folders have one name, the first folder in which their paths part names the locus."""
    homes: dict[str, set[Path]] = {}
    for file in files:
        homes.setdefault(bare_name(file).stem, set()).add(file.parent)
    common = {stem: commonpath(list(own)) for stem, own in homes.items() if len(own) > 1}
    stems = (bare_name(file).stem for file in files)
    return [
        tidy(file.relative_to(common[stem]).parts[0] if stem in common else stem)
        for file, stem in zip(files, stems, strict=True)
    ]


@dataclass
class Sources:
    """All that has been read so far, and all that went wrong, so that every error can be reported in one go."""

    alignments: list[Alignment] = field(default_factory=list)
    samples: Samples | None = None  # from a BEAST file
    species_of: dict[str, str] = field(default_factory=dict)  # of the sequences in a BEAST file's taxon sets
    tables: list[Path] = field(default_factory=list)
    partitions: list[Scheme] = field(default_factory=list)
    own_schemes: dict[Alignment, Scheme] = field(default_factory=dict)  # what an alignment's file says about its sites
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)  # why a file that only began as an alignment was passed over
    left_out: list[str] = field(default_factory=list)  # the loci that the user excluded
    size: int = 0  # in bytes

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.problems += error.problems

    def add(self, alignment: Alignment, scheme: Scheme | None = None) -> None:
        if coded := coded_columns(alignment.rows):
            alignment = replace(alignment, rows=tuple(blanked(alignment.rows, coded)))
            scheme = scheme or Scheme(alignment.source)
            scheme.exclusions.append(Charset("digits, as of coded indels", " ".join(str(k + 1) for k in coded), 1))
        with self.collecting():
            self.alignments.append(checked(alignment))
            if scheme:
                self.own_schemes[self.alignments[-1]] = scheme

    def add_text(self, text: str, source: str, stem: str, in_folder: bool = False) -> None:
        format = folders.format_of(text[:2000]) if text.strip() else "fasta"
        if format == "xml":
            self._add_xml(text, source, stem, in_folder)
        elif format == "nexus":
            self._add_nexus(text, source, stem, in_folder)
        elif format == "phylip":
            blocks = phylip_blocks(text, source)
            for number, block in enumerate(blocks, 1):
                name = f"{stem}_{number:0{len(str(len(blocks)))}}" if len(blocks) > 1 else stem
                place = f"{source} (alignment {number})" if len(blocks) > 1 else source
                self.add(Alignment(name, place, tuple(read_phylip(block, place, self.notes))))
        elif format == "clustal":
            self.add(Alignment(stem, source, tuple(read_clustal(text, source))))
        elif format == "fasta":
            self._add_fasta(text, source, stem)
        elif looks_like_partitions(text[:2000]):
            self.partitions.append(read_partitions(text, source, self.notes))
        else:
            raise InputError(
                f"{source}, line 1: not FASTA, NEXUS, PHYLIP, Clustal, NeXML or BEAST XML. Save the alignment as FASTA."
            )

    def _add_fasta(self, text: str, source: str, stem: str) -> None:
        rows = read_fasta(text, source)
        if loci := by_locus(rows):
            self.notes.append(f"{source}: its names give {len(loci)} loci, which were read apart.")
        for name, own in (loci or {stem: rows}).items():
            place = f"{source} ({name})" if loci else source
            self.add(Alignment(name, place, tuple(own), has_descriptions=True))

    def _add_nexus(self, text: str, source: str, stem: str, in_folder: bool) -> None:
        matrices, scheme = read_nexus(text, source, self.notes)
        if not matrices and scheme:
            self.partitions.append(scheme)
        elif (
            not matrices
            and in_folder
            and any(f"begin {block}" in text.lower() for block in ("trees", "splits", "mrbayes", "paup"))
        ):
            self.notes.append(f"{source}: it holds no sequences, and was passed over.")
        elif not matrices:
            raise InputError(f"{source}: there is no matrix of sequences in it. Remove the file, or export it again.")
        for number, (title, rows, own, _) in enumerate(matrices, 1):
            self.add(
                Alignment(tidy(title or f"{stem}_{number}") if len(matrices) > 1 else stem, source, tuple(rows)), own
            )

    def _add_xml(self, text: str, source: str, stem: str, in_folder: bool) -> None:
        root = parse_xml(text, source)
        alignments = []
        if root.tag == "nexml":
            alignments = read_nexml(root, source, stem, self.notes)
        elif root.tag == "beast":
            alignments, self.samples = read_beast(root, source, self.notes)
            self.species_of |= taxon_sets(root)
        elif in_folder:
            self.notes.append(f"{source}: it holds no sequences, and was passed over.")
        else:
            raise InputError(f"{source}: XML, but neither NeXML nor BEAST. Save the alignments as FASTA.")
        for alignment, scheme in alignments:
            self.add(alignment, scheme)

    def add_partitions(self, path: Path) -> None:
        with self.collecting():
            self.partitions.append(read_partitions(read_text(path, self.notes), str(path), self.notes))

    def _add_file(self, file: Path, stem: str, in_folder: bool, is_sure: bool) -> None:
        before = len(self.problems)
        with self.collecting():
            self.add_text(read_text(file, self.notes), str(file), stem, in_folder)
        if not is_sure and len(self.problems) > before:
            self.unreadable.append(
                f"{self.problems[before]} The file has no alignment's ending, so it was passed over."
            )
            del self.problems[before:]

    def add_path(self, path: Path, find_partitions: bool, excluded: list[str]) -> None:
        if in_folder := path.is_dir():
            found = folders.list_folder(path)
        else:
            folders.sort_file(path, found := folders.Listing(), True)
        self.tables += found.tables
        for file in found.partitions if find_partitions else ():
            self.add_partitions(file)
        wanted = sorted(found.alignments + found.unsure)
        limits.check_loci(str(path), len(wanted))
        if in_folder and not wanted:
            archives = "".join(
                f" Unpack {file.name} first."
                for file in found.others
                if file.suffix.lower() in (".zip", ".tar", ".tgz")
            )
            raise InputError(
                f"{path}: there is no alignment in it.{archives} Give a folder of FASTA, NEXUS, PHYLIP or Clustal files."
            )
        if others := [
            str(x.relative_to(path)) + "/" * x.is_dir() for x in found.others + found.folders if x.name != "truth.json"
        ]:
            self.notes.append(f"{path}: not read as alignments: {listing(others)}.")
        for file in wanted:  # before any is parsed, which takes far longer
            self.size += size_after_gunzip(file)
            limits.enforce(str(path), "bytes in all", self.size, limits.TOTAL_BYTES, "Analyse a subset of the loci.")
        unsure = set(found.unsure)
        for file, stem in zip(wanted, _locus_names(wanted), strict=True):
            if selected(stem, excluded):
                self._add_file(file, stem, in_folder, file not in unsure)
            else:
                self.left_out.append(stem)

    def _outer_scheme(self, alignment: Alignment, was_given: bool) -> Scheme | None:
        """The partition file that goes with an alignment: the only one for the only one, or else by the files' names."""
        file = Path(alignment.source)
        for scheme in self.partitions:
            if own := [each for each in scheme.charsets if each.file and Path(each.file).name == file.name]:
                return replace(scheme, charsets=own, subsets=[])
        alike = [
            x for x in self.partitions if Path(x.source).name.split(".")[0] == file.name.split(".")[0] and not was_given
        ]
        fitting = self.partitions if len(self.alignments) == 1 else alike
        if len({repr([each.name for each in x.charsets or x.subsets]) for x in fitting}) > 1:
            raise InputError(
                f"{listing([x.source for x in fitting])}: these divide one alignment differently. Choose one with --partitions."
            )
        return fitting[0] if fitting else None

    def divide(self, was_given: bool) -> None:
        """Split the alignments into loci. A partition file takes the place of the charsets in the alignment's own file."""
        loci = []
        used = set()
        for alignment in self.alignments:
            with self.collecting():
                own = self.own_schemes.get(alignment)
                outer = self._outer_scheme(alignment, was_given)
                if outer and own:
                    outer = replace(
                        outer, exclusions=resolved_exclusions(own, len(alignment.rows[0].bases)) + outer.exclusions
                    )
                used |= {outer.source} if outer else set()
                loci += split(alignment, scheme, self.notes) if (scheme := outer or own) else [alignment]
        for scheme in self.partitions if len(self.alignments) > 1 else ():
            if scheme.source in used:
                continue
            if not was_given and {charset.name for charset in scheme.charsets} >= {locus.locus for locus in loci}:
                self.notes.append(f"{scheme.source}: passed over, since the loci are already apart.")
            else:
                self.problems.append(
                    f"{scheme.source}: one partition file goes with one concatenated alignment. Give only those two."
                )
        self.alignments = loci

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


def read_sources(
    data: Any, partitions: str | PathLike[str] | None = None, exclude_locus: str | Iterable[str] = ()
) -> Sources:
    sources = Sources()
    items = _items(data)
    excluded = [exclude_locus] if isinstance(exclude_locus, str) else list(exclude_locus)
    limits.check_loci("the data", len(items))
    for number, item in enumerate(items, 1):
        with sources.collecting():
            if isinstance(item, str | PathLike):
                if partitions is None or Path(item) != Path(partitions):
                    sources.add_path(Path(item), partitions is None, excluded)
            elif isinstance(item, Mapping):
                for locus, matrix in item.items():
                    with sources.collecting():
                        sources.add_object(str(locus), matrix)
            else:
                sources.add_object(getattr(item, "label", None) or f"locus{number}", item)
    if partitions is not None:
        sources.partitions.clear()
        sources.add_partitions(Path(partitions))
    sources.alignments = without_repeats(sources.alignments, sources.warnings, sources.own_schemes.keys())
    if not sources.problems:
        sources.divide(partitions is not None)
    sources.left_out += [each.locus for each in sources.alignments if not selected(each.locus, excluded)]
    sources.alignments = without_repeats(
        [each for each in sources.alignments if selected(each.locus, excluded)], sources.warnings
    )
    sources.alignments = without_concatenations(sources.alignments, sources.warnings)
    for pattern in excluded if not sources.problems else ():
        if all(selected(name, [pattern]) for name in sources.left_out):
            hint = suggestion(pattern, [each.locus for each in sources.alignments])
            sources.problems.append(
                f"--exclude-locus: there is no locus {pattern!r}.{hint} Correct the name, or leave it out."
            )
    if sources.left_out:
        sources.notes.append(f"Excluded as asked: {listing(sources.left_out)}.")
    (sources.warnings if sources.alignments else sources.problems).extend(sources.unreadable)
    if not sources.alignments and not sources.problems:
        sources.problems.append("No alignment was given. Give a folder of alignments, or the files themselves.")
    limits.check_loci("the data", len(sources.alignments))
    return sources
