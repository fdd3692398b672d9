"""The part of the data that a user chooses: without some species or individuals, one locus for each gene, the most complete loci."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace

from allopp_ppl.data.dataset import ANY_BASE, Locus, Sample
from allopp_ppl.data.formats.gene_names import linked_names
from allopp_ppl.data.formats.text import matches, name_key, suggestion
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError, listing

Names = str | Iterable[str]


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def excluded_individuals(table: Samples, species: Names, individuals: Names, notes: list[str]) -> set[tuple[str, str]]:
    """Pairs of individual and species. An individual may also be given as SPECIES/INDIVIDUAL."""
    everyone = {(sample.individual, sample.species) for sample in table.by_key.values()}
    excluded = set()
    for kind, given, place in (("species", species, 1), ("individual", individuals, 0)):
        for pattern in listed(given):
            names = {who: [who[place], *[f"{who[1]}/{who[0]}"] * ("/" in pattern)] for who in everyone}
            found = {who for who, own in names.items() if any(matches(name_key(name), pattern) for name in own)}
            if not found:
                hint = suggestion(pattern, [who[place] for who in everyone])
                raise InputError(
                    f"--exclude-{kind}: {table.source} has no {kind} {pattern!r}.{hint} Correct the name, or leave it out."
                )
            excluded |= found
    if excluded:
        notes.append(f"Excluded as asked: {listing([f'{species}/{name}' for name, species in sorted(excluded)])}.")
    return excluded


def split_table(table: Samples, patterns: Names, notes: list[str]) -> tuple[Samples, dict[str, list[str]]]:
    """The table with each individual of these species as a species of its own, and the new names of each."""
    chosen = set()
    for pattern in listed(patterns):
        if not (found := {name for name in table.ploidy if matches(name_key(name), pattern)}):
            hint = suggestion(pattern, table.ploidy)
            raise InputError(
                f"--split-species: {table.source} has no species {pattern!r}.{hint} Correct the name, or leave it out."
            )
        chosen |= found
    name_of = {x[1:]: f"{x.species}_{x.individual}" for x in table.by_key.values() if x.species in chosen}
    if taken := table.ploidy.keys() & name_of.values():
        raise InputError(f"--split-species: there is a species {min(taken)!r} already. Rename it, or that individual.")
    split = {species: sorted(name for who, name in name_of.items() if who[1] == species) for species in sorted(chosen)}
    notes += [
        f"The individuals of {species} count as the species {listing(names)}." for species, names in split.items()
    ]

    def for_each(values: dict[str, int]) -> dict[str, int]:
        return {name: value for species, value in values.items() for name in split.get(species, [species])}

    by_key = {key: x._replace(species=name_of.get(x[1:], x.species)) for key, x in table.by_key.items()}
    reads = {(name_of.get((name, species), species), name): word for (species, name), word in table.reads.items()}
    ploidy, subgenomes = map(for_each, (table.ploidy, table.subgenomes))
    return replace(table, by_key=by_key, reads=reads, ploidy=ploidy, subgenomes=subgenomes), split


def plastid_of(parts: list[Locus], species: Collection[str], notes: list[str]) -> Locus:
    """The organelle's loci as one, for the species that the nuclear loci have."""
    rows = []
    for part in parts:
        if twice := [who for who, count in Counter(sample[1:] for sample in part.samples).items() if count > 1]:
            raise InputError(
                f"--plastid: at {part.name}, the individual {twice[0][0]!r} has several sequences. Keep one."
            )
        rows += [sample for sample in part.samples if sample.species not in species]
    whole = _joined(listing([part.name for part in parts], 3), parts)
    kept = {
        sample: bases for sample, bases in zip(whole.samples, whole.sequences, strict=True) if sample.species in species
    }
    if len({sample.species for sample in kept}) < 3:
        raise InputError("--plastid: it needs the sequences of three species or more that the nuclear loci have too.")
    if rows:
        notes.append(
            f"The plastids of {listing(sorted({x.species for x in rows}))} were left out, as no nuclear locus has them."
        )
    return Locus.of(whole.name, kept)


def completeness(locus: Locus) -> tuple[int, int, float]:
    """Its individuals, its sequences, and the share of its cells that are known."""
    known = ((locus.patterns != ANY_BASE) * locus.weights).sum() / (len(locus.samples) * locus.sites)
    return len({sample[1:] for sample in locus.samples}), len(locus.samples), round(float(known), 2)


def most_complete(loci: list[Locus], count: int, notes: list[str]) -> list[Locus]:
    """Of equally complete ones, the longer. Choosing by variation would favour deep gene trees, and so inflate θ."""
    kept = {locus.name for locus in sorted(loci, key=lambda x: (completeness(x), x.sites), reverse=True)[:count]}
    if dropped := [locus.name for locus in loci if locus.name not in kept]:
        notes.append(f"Kept the {count} most complete loci, and left out {listing(dropped)}.")
    return [locus for locus in loci if locus.name in kept]


def _joined(gene: str, parts: list[Locus]) -> Locus:
    """An individual's only sequence goes with its only one in another part. Several must have the same names in all parts."""
    copies = [Counter(sample[1:] for sample in part.samples) for part in parts]
    pieces: dict[tuple[str, ...], tuple[Sample, list[str]]] = {}
    for place, part in enumerate(parts):
        for sample, bases in zip(part.samples, part.sequences, strict=True):
            is_alone = all(own[sample[1:]] <= 1 for own in copies)
            blank = ["?" * each.sites for each in parts]
            pieces.setdefault(sample[1:] if is_alone else sample, (sample, blank))[1][place] = bases
    for who, count in Counter(sample[1:] for sample, _ in pieces.values()).items():
        if count > max(own[who] for own in copies):
            raise InputError(
                f"--linked join: the copies of {who[0]!r} have other names in each of {listing([part.name for part in parts])}, so "
                "nothing says which go together. Give --linked one instead."
            )
    return Locus.of(gene, {sample: "".join(own) for sample, own in pieces.values()})


def unlinked(loci: list[Locus], joins: bool, notes: list[str]) -> list[Locus]:
    """One locus for each gene."""
    by_name = {locus.name: locus for locus in loci}
    for gene, names in linked_names(list(by_name)).items():
        parts = [by_name.pop(name) for name in names]
        kept = _joined(gene, parts) if joins else max(parts, key=lambda part: (completeness(part), part.sites))
        by_name[kept.name] = kept
        what = "were joined, by their sequences' names, as" if joins else "are of one gene, which keeps only"
        notes.append(f"The loci {listing(names)} {what} {kept.name}.")
    return [by_name[name] for name in sorted(by_name)]
