"""The loci within one alignment. A locus is what shares a gene tree, so codon positions and the parts of a gene go together."""

import re
from collections import Counter
from dataclasses import replace
from os.path import commonprefix

import numpy as np

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.charsets import Charset, Resolver, Scheme, Sites
from allopp_ppl.data.formats.gene_names import gene_of
from allopp_ppl.data.formats.nexus import read_nexus
from allopp_ppl.data.formats.text import shorten
from allopp_ppl.errors import InputError, listing

Sets = dict[str, Sites]
RAXML_LINE = re.compile(r"\s*+(?:[^=,\n]++,)?[^=,\n]++=\s*+\d++\s*+-\s*+\d")
TILED = 0.8  # a charset that several others cover so far only groups them


def looks_like_partitions(start: str) -> bool:
    return bool(
        re.search(r"(?<!\S)char(set|partition)\s", start, re.I) or RAXML_LINE.match(re.sub(r"(?m)^#.*", "", start))
    )


def read_partitions(text: str, source: str, notes: list[str]) -> Scheme:
    if re.search(r"(?<!\S)char(set|partition)\s", text, re.I):
        matrices, scheme = read_nexus(text, source, notes)
        scheme = matrices[0].scheme if matrices else scheme
    else:
        scheme = Scheme(source)
        for number, line in enumerate(text.split("\n"), 1):
            if line := line.split("#")[0].strip().rstrip(";"):
                head, equals, definition = line.partition("=")
                if not equals or not (name := head.rpartition(",")[2].strip()):
                    raise InputError(f"{source}, line {number}: write a partition as 'DNA, name = 1-500'.")
                scheme.charsets.append(Charset(name, definition, number))
                limits.check_loci(source, len(scheme.charsets))
    if not scheme:
        raise InputError(f"{source}: there is no partition in it. Write one a line, as 'DNA, name = 1-500'.")
    return scheme


def _is_by_codon(sites: Sites) -> bool:
    """Every third site, or two of every three."""
    steps = np.diff(sites)
    return len(steps) > 1 and bool(
        (steps == 3).mean() > 0.5 or (len(steps) > 3 and (steps[1:] + steps[:-1] == 3).mean() > 0.8)
    )


def _named_sets(scheme: Scheme, resolver: Resolver) -> Sets:
    sets = dict[str, Sites]()
    seen = set[bytes]()
    for charset in scheme.charsets + scheme.subsets:
        sites = resolver.sites_of(charset)
        if sites.tobytes() not in seen and charset.name in sets and charset not in scheme.subsets:
            raise InputError(
                f"{scheme.source}, line {charset.line}: the charset {shorten(charset.name)} is defined twice. Rename one."
            )
        if sites.tobytes() not in seen:
            sets[charset.name + f"_{len(sets) + 1}" * (charset.name in sets)] = sites
        seen.add(sites.tobytes())
    return sets


def _without_overlaps(sets: Sets, parts: set[str], length: int, source: str, notes: list[str]) -> Sets:
    """From the smallest up, whole genes before parts. A set that holds smaller ones either groups them, or is their gene."""
    owner = np.full(length, -1, np.int32)
    kept = dict[str, np.ndarray]()
    names = sorted(sets, key=lambda name: (name in parts, len(sets[name])))
    for index, name in enumerate(names):
        owners = owner[sets[name]]
        inside = Counter(
            {names[k]: count for k, count in zip(*np.unique(owners[owners >= 0], return_counts=True), strict=True)}
        )
        holds = all(count == len(sets[other]) for other, count in inside.items())
        if inside and (
            (name in parts and (not holds or inside.total() == len(owners)))
            or (len(inside) > 1 and holds and inside.total() >= TILED * len(owners))
        ):
            why = "cuts across the loci or lies within one" if name in parts else "groups other charsets"
            notes.append(f"{source}: the charset {shorten(name)} {why}, so it is not a locus.")
            continue
        if not holds:
            raise InputError(
                f"{source}: the charsets {shorten(next(iter(inside)))} and {shorten(name)} overlap, but a site can be in only "
                "one locus. Keep one charset for each locus, or give --partitions FILE."
            )
        for other in inside:
            del kept[other]
            notes.append(f"{source}: the charset {shorten(other)} lies within {shorten(name)}, so it is not a locus.")
        owner[sets[name]] = index
        kept[name] = sets[name]
    return kept


def _genes(sets: Sets, stem: str, source: str, notes: list[str]) -> Sets:
    """Join the sets that lie in among each other, and neighbours that are named as parts of one gene."""
    groups: list[list[str]] = []
    end = -1
    has_introns = any("intron" in name.lower() for name in sets)
    for name in sorted(sets, key=lambda name: sets[name][0]):
        last = groups[-1][-1] if groups else None
        genes = [each if (gene := gene_of(each)) is None else gene for each in (name, last or "")]
        is_named_alike = genes[0].casefold() == genes[1].casefold() and (genes[0] or has_introns)
        if last and (sets[name][0] < end or is_named_alike):
            groups[-1].append(name)
        else:
            groups.append([name])
        end = max(end, int(sets[name][-1]))
    genes_found: Sets = {}
    for group in groups:
        name = group[0]
        if len(group) > 1:
            stems = [each if (gene := gene_of(each)) is None else gene for each in group]
            shared = commonprefix(stems) if len(set(stems)) > 1 else stems[0]
            name = stem if len(groups) == 1 and len(shared) < 2 else shared.rstrip("_.- ") or group[0]
            name = group[0] if name in genes_found or (name in sets and name not in group) else name
            kind = "codon positions" if all(_is_by_codon(sets[each]) for each in group) else "parts"
            notes.append(
                f"{source}: the charsets {listing(group)} are {kind} of one gene. They are linked, "
                f"so they make the one locus {shorten(name)}."
            )
        genes_found[name] = np.sort(np.concatenate([sets[each] for each in group]))
    return genes_found


def split(alignment: Alignment, scheme: Scheme, notes: list[str]) -> list[Alignment]:
    """The loci of a checked alignment, without the sites that are excluded."""
    rows = alignment.rows
    source = scheme.source
    letters = np.frombuffer("".join(row.bases for row in rows).encode(), np.uint8).reshape(len(rows), -1)
    length = letters.shape[1]
    resolver = Resolver(scheme, length)
    used = np.ones(length, bool)
    for exclusion in scheme.exclusions:
        used[resolver.sites_of(exclusion)] = exclusion.name == "include"
    if not used.all():
        reasons = ", ".join(dict.fromkeys(each.name for each in scheme.exclusions if each.name != "include"))
        notes.append(f"{source}: {length - used.sum()} of {length} sites ({reasons}) were left out.")
    if not used.any():
        raise InputError(f"{source}: all its sites are excluded. Remove the file, or the exclusion.")
    named = _named_sets(scheme, resolver)
    parts = {name for name, sites in named.items() if gene_of(name) is not None or _is_by_codon(sites)}
    sets = {name: sites[used[sites]] for name, sites in named.items() if used[sites].any()}
    loci = _genes(_without_overlaps(sets, parts, length, source, notes), alignment.locus, source, notes)
    if len(loci) == 1 and sets.keys() <= parts:  # only parts of the one gene are named, so the rest belongs to it too
        loci = {}
    if loci and (unused := used.sum() - sum(map(len, loci.values()))):
        notes.append(f"{source}: {unused} of {length} sites are in no locus and were left out.")
    return [
        replace(
            alignment,
            locus=name,
            rows=tuple(
                row._replace(bases=part.tobytes().decode()) for row, part in zip(rows, letters[:, sites], strict=True)
            ),
        )
        for name, sites in (loci or {alignment.locus: np.flatnonzero(used)}).items()
    ]
