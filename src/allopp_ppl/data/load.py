"""Match alignments with the samples table."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from allopp_ppl.data import choosing
from allopp_ppl.data.clones import distinct_copies
from allopp_ppl.data.dataset import Dataset, Locus, Sample
from allopp_ppl.data.folders import TABLE_SUFFIXES
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.text import bare_name, shorten, suggestion
from allopp_ppl.data.selection import selected
from allopp_ppl.data.sources import Sources, read_sources
from allopp_ppl.data.table.cells import read_samples
from allopp_ppl.data.table.matching import Matcher, spellings
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError, listing
from allopp_ppl.options import Option, check_choice, check_number, described
from allopp_ppl.trees.taxa import subgenomes_for

SUGGESTIONS = 30  # misspelt names for which the nearest is looked up


def _table(sources: Sources, data: Any, samples: Any) -> Samples:
    known = {key for each in sources.alignments[:50] for row in each.rows for key in spellings(row.name, each)}
    if samples is not None:
        return read_samples(samples, sources.notes, known)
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
    return read_samples(tables[0], sources.notes, known)


def _match(
    alignment: Alignment, matcher: Matcher, unlisted: dict[str, list[str]], sources: Sources
) -> dict[Sample, str]:
    found: dict[Sample, str] = {}
    for row in alignment.rows:
        if not row.bases.strip("-?N"):  # a placeholder for a missing sequence
            continue
        with sources.collecting():
            sample = matcher.sample_for(row.name, alignment, alignment.place(row))
            if sample is None:
                unlisted.setdefault(row.name, []).append(alignment.place(row))
            elif sample in found:
                raise InputError(
                    f"{alignment.place(row)}: the sequence {shorten(sample.sequence)} occurs twice. Rename or remove one."
                )
            else:
                found[sample] = row.bases
    return found


def _fit_copies(
    alignment: Alignment, found: dict[Sample, str], table: Samples, alleles: bool, thin: bool, sources: Sources
) -> None:
    """Refuse, or thin, the individuals that have more sequences than their subgenomes hold."""
    for (individual, species), copies in Counter(sample[1:] for sample in found).items():
        subgenomes = table.subgenomes.get(species) or subgenomes_for(table.ploidy[species])
        room = table.ploidy[species] if subgenomes == 1 else subgenomes * (1 + alleles)
        if copies > room and thin:
            own = {sample: bases for sample, bases in found.items() if sample[1:] == (individual, species)}
            if dropped := {clone: kept for clone, kept in distinct_copies(own, room).items() if clone != kept}:
                pairs = ", ".join(f"{clone.sequence} (for {kept.sequence})" for clone, kept in sorted(dropped.items()))
                sources.notes.append(f"At {alignment.locus}, {pairs} of {shorten(individual)} were dropped as clones.")
            for clone in dropped:
                del found[clone]
            copies -= len(dropped)
        if copies > room and subgenomes > 1:
            remedies = ["If they are alleles, give --alleles."] if not alleles and copies <= 2 * room else []
            remedies += [] if thin else ["If they are clones of fewer copies, give --thin-clones."]
            sources.problems.append(
                f"{alignment.source}: at the locus {alignment.locus}, the individual {shorten(individual)} of {species} has {copies} "
                f"sequences but {subgenomes} subgenomes. "
                f"{' '.join([*remedies, 'Else check its ploidy, or keep'])} one sequence for each subgenome."
            )


CHOICES = {"exclude_locus", "exclude_species", "exclude_individual", "max_loci", "linked", "plastid", "split_species"}
LINKED = ("join", "one")
PARTITIONS = Option("RAxML or NEXUS partitions of one concatenated alignment", "FILE", "data")
EXCLUDE_LOCUS = Option("leave out a locus; takes *", "NAME", "data", repeated=True)


@described()
def load(
    data: Any,
    samples: Annotated[
        Any, Option("the samples table; by default samples.* beside the alignments", "TABLE", "data")
    ] = None,
    *,
    ignore_unlisted: Annotated[bool, Option("leave out sequences that the table does not list", None, "data")] = False,
    alleles: Annotated[bool, Option("allow two sequences of an individual in one subgenome", None, "data")] = False,
    partitions: Annotated[str | PathLike[str] | None, PARTITIONS] = None,
    exclude_locus: Annotated[str | Iterable[str], EXCLUDE_LOCUS] = (),
    exclude_species: Annotated[
        str | Iterable[str], Option("leave out a species; takes *", "NAME", "data", repeated=True)
    ] = (),
    exclude_individual: Annotated[
        str | Iterable[str], Option("leave out an individual; takes *", "NAME", "data", repeated=True)
    ] = (),
    max_loci: Annotated[
        int | None, Option("keep so many loci: the most complete, however much they vary", "N", "data")
    ] = None,
    linked: Annotated[
        str | None,
        Option("join the loci that are named as parts of one gene, or keep one of them", None, "data", LINKED),
    ] = None,
    plastid: Annotated[
        str | Iterable[str],
        Option("a plastid or mitochondrial locus, to name the mothers; takes *", "LOCUS", "data", repeated=True),
    ] = (),
    split_species: Annotated[
        str | Iterable[str],
        Option(
            "take each individual of a polyploid for a species, to count its origins; takes *",
            "NAME",
            "data",
            repeated=True,
        ),
    ] = (),
    thin_clones: Annotated[
        bool, Option("where an individual has too many sequences, keep one of each group of clones", None, "data")
    ] = False,
) -> Dataset:
    """Read and check a data set. An `InputError` lists everything that is wrong with it.

    `data` is a folder, a file, or a list of these; DendroPy matrices; or `{locus: {sequence name: bases}}`. `samples` is a
    file, a pandas table, or rows of sequence, individual, species and ploidy.
    """
    if max_loci is not None:
        check_number("max_loci", max_loci, 1)
    if linked is not None:
        check_choice("linked", linked, LINKED)

    # Read the files. Problems are collected, so that one message lists them all.
    sources = read_sources(data, partitions, exclude_locus)
    notes = sources.notes
    problems = sources.problems
    table = None
    if sources.alignments or sources.tables or samples is not None:
        with sources.collecting():
            table = _table(sources, data, samples)
    if table is None:
        raise InputError(*problems)

    # Match each alignment's sequences to the table.
    loci = []
    origin = dict[str, Alignment]()
    excluded = choosing.excluded_individuals(table, exclude_species, exclude_individual, notes)
    table, split = choosing.split_table(table, split_species, notes)
    excluded |= {(individual, f"{species}_{individual}") for individual, species in excluded if species in split}
    matcher = Matcher(table)
    organellar = choosing.listed(plastid)
    unlisted: dict[str, list[str]] = {}
    for alignment in sorted(sources.alignments, key=lambda each: each.locus):
        if origin.setdefault(alignment.locus, alignment) is not alignment:
            problems.append(
                f"{alignment.source}: the locus {alignment.locus} is also in {origin[alignment.locus].source}. Rename or remove one."
            )
        matched = _match(alignment, matcher, unlisted, sources)
        found = {sample: bases for sample, bases in matched.items() if sample[1:] not in excluded}
        if selected(alignment.locus, organellar):
            _fit_copies(alignment, found, table, alleles, thin_clones, sources)
        if len(found) < 2:
            notes.append(
                f"{alignment.source}: the locus {alignment.locus} has fewer than two sequences and was dropped."
            )
        else:
            loci.append(Locus.of(alignment.locus, found))

    # Refuse what cannot be matched.
    unused = [sample.sequence for key, sample in table.by_key.items() if key not in matcher.used]
    if unlisted and ignore_unlisted:
        count = sum(map(len, unlisted.values()))
        notes.append(
            f"Left out {count} sequence{'s' * (count > 1)} that the table does not list: {listing(list(unlisted))}."
        )
    elif unlisted:
        listed = [sample.sequence for sample in table.by_key.values()][:20_000]
        for number, (name, places) in enumerate(unlisted.items()):
            nearest = (suggestion(name, unused[:20_000]) or suggestion(name, listed)) if number < SUGGESTIONS else ""
            problems.append(
                f"{places[0]}{f' (and {len(places) - 1} more loci)' * (len(places) > 1)}: the sequence {shorten(name)} is not in "
                f"{table.source}.{nearest} Correct the name, add a row for it, or give --ignore-unlisted."
            )
    for pattern in organellar:
        if all(selected(locus.name, [pattern]) for locus in loci):
            hint = suggestion(pattern, [locus.name for locus in loci])
            problems.append(f"--plastid: there is no locus {pattern!r}.{hint} Correct the name, or leave it out.")
    parts = [locus for locus in loci if not selected(locus.name, organellar)]
    loci = [locus for locus in loci if selected(locus.name, organellar)]
    if parts and not loci:
        problems.append("--plastid takes every locus, and the network needs a nuclear one. Narrow it.")
    if not loci and not problems:
        problems.append(
            f"{table.source}: no locus has two of the sequences that it lists. Check the names in its first column."
        )
    if problems:
        raise InputError(*dict.fromkeys(problems))

    # Choose among the loci, and note what was left out or altered.
    loci = choosing.unlinked(loci, linked == "join", notes) if linked else loci
    loci = choosing.most_complete(loci, max_loci, notes) if max_loci else loci
    present = {sample.species for locus in loci for sample in locus.samples}
    if unused:
        notes.append(f"{table.source} lists sequences that no locus has: {listing(unused)}.")
    if matcher.altered:
        examples = listing([f"{name} as {key}" for name, key in matcher.altered.items()], 3)
        notes.append(f"Matched without a mark, a version or the locus's name: {examples}.")
    for name, pattern in matcher.overreached.items():
        sources.warnings.append(
            f"{table.source}: the pattern {shorten(pattern)} takes {shorten(name)}, whose number goes on. If that is another "
            "individual, give it a row of its own."
        )
    if absent := sorted({x.species for x in table.by_key.values() if x[1:] not in excluded} - present):
        notes.append(f"Species without any sequence were left out: {listing(absent)}.")
    ploidy = {name: table.ploidy[name] for name in sorted(present)}
    stated = {
        name: count
        for name, count in sorted(table.subgenomes.items())
        if name in present and count != subgenomes_for(ploidy[name])
    }
    warnings = tuple(dict.fromkeys(table.warnings + sources.warnings))
    whole = choosing.plastid_of(parts, present, notes) if parts else None
    split = {species: [name for name in names if name in present] for species, names in split.items()}
    return Dataset(
        ploidy, tuple(loci), tuple(dict.fromkeys(notes)), alleles, stated, warnings, whole, split, table.reads
    )


def chosen_from(data: Dataset, **choices: Any) -> Dataset:
    """Data that have been read, with the keywords in `CHOICES`."""
    if data.plastid or data.split:
        raise InputError(f"{' and '.join(choices)}: give this to `load`, together with plastid and split_species.")
    rows = {
        (
            *sample,
            data.species[sample.species],
            data.subgenomes[sample.species],
            data.stated_reads.get(sample[:0:-1], ""),
        )
        for x in data.loci
        for sample in x.samples
    }
    alignments = {
        x.name: {sample.sequence: bases for sample, bases in zip(x.samples, x.sequences, strict=True)}
        for x in data.loci
    }
    chosen = load(alignments, sorted(rows), alleles=data.alleles, **choices)
    return replace(chosen, notes=data.notes + chosen.notes, warnings=data.warnings)
