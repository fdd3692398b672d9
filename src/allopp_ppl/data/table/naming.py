"""Learn from a whole folder which part of a sequence's name is the species, the individual, the copy and the locus."""

import re
from collections import Counter
from typing import NamedTuple

from allopp_ppl.data.formats.alignment import Alignment, Row
from allopp_ppl.data.formats.text import name_key
from allopp_ppl.data.table.matching import without_locus, without_marks

SEPARATOR = r"[_.|@:;=-]"
ALLELE_MARK = rf"{SEPARATOR}+(?:(?i:allele|haplotype|hap|phase){SEPARATOR}?\w{{1,3}}|[ah][0-9])$"
WORD_MARK = re.compile(
    rf"{ALLELE_MARK}|_to_\w+$|__\d\d$|{SEPARATOR}+(?i:(?:clone|copy|cluster|paralog(?:ue)?|homo?eolog(?:ue)?|contig|seq){SEPARATOR}?\w{{1,3}}|main|[a-z])$"
)
GLUED_MARK = re.compile(r"(?<=\d)[A-Za-z]$")
NUMBER_MARK = re.compile(rf"{SEPARATOR}+c?[0-9]{{1,2}}$")
NOISE = re.compile(r";size=\d+;?|^[A-Z]{2}[0-9]{6}(?:\.\d)?[_|]+|_(?:voucher|isolate|specimen|strain)(?=_)")
BINOMIAL = re.compile(r"(?:^|(?<=[_.|-]))[A-Z][a-z]{2,}_(?:x_)?[a-z]{3,}(?=$|[_.|-])")
GENBANK = re.compile(  # a definition line
    r"[A-Z]{1,6}_?\d{5,9}(?:\.\d+)?[ |]+(?:UNVERIFIED: )?(?P<species>[A-Z][a-z]+ (?:[x×] ?)?[a-z-]+(?: (?:subsp|var)\. [a-z-]+)?)"
    r"(?:.*? (?:voucher|isolate|specimen|strain|cultivar) (?P<plant>(?:[^\s\d]+ ){0,3}?\S*\d\S*|\S+))?"
)
MOST_COPIES = 8
RECURRING = 0.8  # of the sequences must bear a name that other loci have too, if names are to stay from locus to locus


class Guess(NamedTuple):
    individual: str
    species: str
    has_alleles: bool  # whether the name calls the sequence an allele


def filled_rows(alignment: Alignment) -> list[Row]:
    return [row for row in alignment.rows if row.bases.strip("-?N")]


def names_in(alignment: Alignment) -> list[str]:
    return [row.name for row in filled_rows(alignment)]


def _recurs(keys: list[list[str]]) -> bool:
    loci = Counter(key for own in keys for key in set(own))
    return sum(loci[key] > 1 for own in keys for key in own) >= RECURRING * sum(map(len, keys))


def listed_names(alignments: list[Alignment]) -> list[list[str]]:
    """As the table will list them: without marks, and by the first word of a header if that is enough."""
    names = [[without_marks(name) for name in names_in(each)] for each in alignments]
    words = [
        [name.split()[0] if each.has_descriptions else name for name in own]
        for each, own in zip(alignments, names, strict=True)
    ]
    are_apart = all(len(set(own)) == len(own) for own in words)
    stripped = [
        [without_locus(name_key(word), each.locus) for word in own] for each, own in zip(alignments, words, strict=True)
    ]
    early = [name for own in names for name in own[:5]]
    tell_species = _recurs(stripped) or not any(BINOMIAL.search(name_key(x)) and not GENBANK.match(x) for x in early)
    return words if are_apart and tell_species else names


def _ends(key: str, count: int) -> str:
    """The first `count` words, or the last if it is negative."""
    words = re.split(f"({SEPARATOR}+)", key)
    return "".join(words[: 2 * count - 1] if count > 0 else words[2 * count + 1 :])


def _lasting_parts(keys: list[list[str]]) -> list[list[str]]:
    """Where names are new at each locus: the shortest end that recurs and tells the individuals apart, widened while that
    parts no individual."""
    best = keys
    for side in (-1, 1):
        for count in range(1, 8):
            parts = [[_ends(key, side * count) for key in own] for own in keys]
            kinds = len({part for own in parts for part in own})
            copies = sorted(max(Counter(own).values(), default=0) for own in parts)
            if not _recurs(parts):
                break
            if kinds > 2 and copies[len(copies) // 2] <= MOST_COPIES:
                known = len({part for own in best for part in own})
                if best is keys or kinds == known or (kinds > known and count == 1):
                    best = parts
    return best


def _without_copies(keys: list[list[str]]) -> dict[str, str]:
    """A bare number or a letter after a digit may as well name an individual, so it is a copy's only if somewhere it has a fellow."""
    every = {key for own in keys for key in own}
    stems = {key: WORD_MARK.sub("", key) or key for key in every}
    for mark in (GLUED_MARK, NUMBER_MARK):
        shorter = {key: mark.sub("", key) for key in every if stems[key] == key and mark.search(key)}
        fellows = Counter(shorter.values())
        shorter = {key: stem for key, stem in shorter.items() if re.search(r"\d", stem)}
        marks = {key.removeprefix(stem) for key, stem in shorter.items() if fellows[stem] > 1}
        stems |= {key: stem for key, stem in shorter.items() if key.removeprefix(stem) in marks}
    return stems


def _species(individual: str) -> str:
    """A binomial; or the words before the first that has a digit in it, at most two; or else the letters at the start."""
    words = BINOMIAL.search(individual) or re.match(r"[^\W\d_]+(?:[_.-][^\W\d_]{2,}(?![^_.-]))?", individual)
    return (
        words[0]
        if words and (len(words[0]) > 1 or len(individual) < 4 or not individual[1:].isdecimal())
        else individual
    )


def _stated(header: str) -> Guess | None:
    """Where the format itself says which part is which: GenBank's definition line, and BPP's name^individual."""
    if found := GENBANK.match(header):
        species = name_key(found["species"])
        return Guess(name_key(found["plant"] or species).rstrip(",;"), species, " allele" in header)
    individual = name_key(header).rpartition("^")[2]
    return Guess(individual, _species(individual), False) if "^" in header and individual else None


def guess_samples(alignments: list[Alignment], names: list[list[str]], species_of: dict[str, str]) -> list[list[Guess]]:
    """`species_of` holds the headers whose species a file has stated."""

    def best(header: str, learned: Guess) -> Guess:
        guess = _stated(header) or learned
        return guess._replace(species=species_of.get(header, guess.species))

    learned = _learned(alignments, names)
    return [list(map(best, names_in(each), own)) for each, own in zip(alignments, learned, strict=True)]


def _learned(alignments: list[Alignment], names: list[list[str]]) -> list[list[Guess]]:
    keys = [
        [NOISE.sub("", without_locus(name_key(name), each.locus)) or name for name in own]
        for each, own in zip(alignments, names, strict=True)
    ]
    stems = _without_copies(keys)
    individuals = [[stems[key] for key in own] for own in keys]
    if len(alignments) > 1 and not _recurs(individuals):
        individuals = _lasting_parts(individuals)

    def short(individual: str) -> str:
        """What comes before a binomial is a plate or a well, if a code follows it."""
        found = BINOMIAL.search(individual)
        return individual[found.start() :] if found and re.search(r"\d", individual[found.end() :]) else individual

    return [
        [
            Guess(short(individual), _species(individual), bool(re.search(ALLELE_MARK, key)))
            for individual, key in zip(*pair, strict=True)
        ]
        for pair in zip(individuals, keys, strict=True)
    ]
