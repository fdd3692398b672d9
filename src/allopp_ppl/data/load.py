"""Match alignments with the samples table."""

from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

from allopp_ppl.data.dataset import Dataset, Locus, Sample
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.text import bare_name, name_key, shorten, suggestion
from allopp_ppl.data.sources import TABLE_SUFFIXES, Sources, read_sources
from allopp_ppl.data.table.cells import read_samples
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError

SUGGESTIONS = 30  # misspelt names for which the nearest is looked up


def _table(sources: Sources, data: Any, samples: Any) -> Samples:
    if samples is not None:
        return read_samples(samples, sources.notes)
    if sources.samples is not None and not sources.tables:
        return sources.samples
    paths = [
        Path(item) for item in (data if isinstance(data, list | tuple) else [data]) if isinstance(item, str | PathLike)
    ]
    tables = sources.tables or [
        file
        for folder in sorted({path.parent for path in paths if path.is_file()})
        for file in sorted(folder.glob("[Ss]amples.*"))
        if bare_name(file).suffix.lower() in TABLE_SUFFIXES
    ]
    if len(tables) > 1:
        raise InputError(
            f"There are several samples tables ({', '.join(map(str, tables))}). Choose one with --samples."
        )
    if not tables:
        raise InputError(
            f"{paths[0] if paths else 'the data'}: found no samples table. Put samples.tsv beside the alignments, or give "
            "--samples TABLE. `allopp init` drafts one."
        )
    return read_samples(tables[0], sources.notes)


def _match(
    alignment: Alignment, table: Samples, alleles: bool, unlisted: dict[str, list[str]], problems: list[str]
) -> dict[Sample, str]:
    found: dict[Sample, str] = {}
    for row in alignment.rows:
        if not row.bases.strip("-?N"):  # a placeholder for a missing sequence
            continue
        sample = table.by_key.get(name_key(row.name))
        if sample is None and alignment.has_descriptions:
            sample = table.by_key.get(row.name.split()[0])
        if sample is None:
            unlisted.setdefault(row.name, []).append(alignment.place(row))
        elif sample in found:
            problems.append(
                f"{alignment.place(row)}: the sequence {shorten(sample.sequence)} occurs twice. Rename or remove one."
            )
        else:
            found[sample] = row.bases
    for (individual, species), copies in Counter(sample[1:] for sample in found).items():
        ploidy = table.ploidy[species]
        if ploidy > 2 and copies > (ploidy if alleles else ploidy // 2):
            remedy = (
                "If they are alleles, give --alleles; if not, keep"
                if copies <= ploidy
                else "Even with --alleles that is too many: keep"
            )
            problems.append(
                f"{alignment.source}: at the locus {alignment.locus}, the individual {shorten(individual)} of {species} has "
                f"{copies} sequences but {ploidy // 2} subgenomes. {remedy} one sequence for each subgenome."
            )
    return found


def _listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def load(
    data: Any,
    samples: Any = None,
    *,
    ignore_unlisted: bool = False,
    alleles: bool = False,
    partitions: str | PathLike[str] | None = None,
) -> Dataset:
    """Read and check a data set. An `InputError` lists everything that is wrong with it.

    `data` is a folder, a file, or a list of these; DendroPy matrices; or `{locus: {sequence name: bases}}`. `samples` is a
    file, a pandas table, or rows of sequence, individual, species and ploidy; by default, the folder's `samples.*`.
    `alleles` allows a polyploid individual up to two sequences in each subgenome.
    """
    sources = read_sources(data, partitions)
    notes, problems, table = sources.notes, sources.problems, None
    if sources.alignments or sources.tables or samples is not None:
        with sources.collecting():
            table = _table(sources, data, samples)
    if table is None:
        raise InputError(*problems)

    loci, origin = [], dict[str, Alignment]()
    unlisted: dict[str, list[str]] = {}
    for alignment in sorted(sources.alignments, key=lambda each: each.locus):
        if origin.setdefault(alignment.locus, alignment) is not alignment:
            problems.append(
                f"{alignment.source}: the locus {alignment.locus} is also in {origin[alignment.locus].source}. Rename or remove one."
            )
        found = _match(alignment, table, alleles, unlisted, problems)
        if len(found) < 2:
            notes.append(
                f"{alignment.source}: the locus {alignment.locus} has fewer than two sequences and was dropped."
            )
        else:
            order = sorted(found, key=lambda sample: sample[::-1])
            loci.append(Locus(alignment.locus, tuple(order), tuple(found[sample] for sample in order)))

    used = {sample for locus in loci for sample in locus.samples}
    unused = [sample.sequence for sample in table.by_key.values() if sample not in used]
    if unlisted and ignore_unlisted:
        count = sum(map(len, unlisted.values()))
        notes.append(
            f"Left out {count} sequence{'s' * (count > 1)} that the table does not list: {_listing(list(unlisted))}."
        )
    elif unlisted:
        listed = [sample.sequence for sample in table.by_key.values()][:20_000]
        for number, (name, places) in enumerate(unlisted.items()):
            nearest = (suggestion(name, unused[:20_000]) or suggestion(name, listed)) if number < SUGGESTIONS else ""
            problems.append(
                f"{places[0]}{f' (and {len(places) - 1} more loci)' * (len(places) > 1)}: the sequence {shorten(name)} is not in "
                f"{table.source}.{nearest} Correct the name, add a row for it, or give --ignore-unlisted."
            )
    if not loci and not problems:
        problems.append(
            f"{table.source}: no locus has two of the sequences that it lists. Check the names in its first column."
        )
    if problems:
        raise InputError(*dict.fromkeys(problems))

    present = {sample.species for sample in used}
    if unused:
        notes.append(f"{table.source} lists sequences that no locus has: {_listing(unused)}.")
    if absent := sorted(table.ploidy.keys() - present):
        notes.append(f"Species without any sequence were left out: {_listing(absent)}.")
    return Dataset(
        {name: table.ploidy[name] for name in sorted(present)}, tuple(loci), tuple(dict.fromkeys(notes)), alleles
    )
