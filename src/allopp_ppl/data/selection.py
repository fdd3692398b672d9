"""Leave out the loci that the user excludes, and those that are there twice."""

from collections.abc import Collection, Iterable
from hashlib import sha256

from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.text import matches, name_key

UNKNOWN = str.maketrans("", "", "-?N")


def selected(locus: str, excluded: Iterable[str]) -> bool:
    return not any(matches(name_key(locus), pattern) for pattern in excluded)


def without_repeats(
    alignments: list[Alignment], warnings: list[str], preferred: Collection[Alignment] = ()
) -> list[Alignment]:
    """Two files repeat a locus if they hold the same sequences, whatever the names and the gaps. The one that says more about
    its sites is kept, or else the one with the shorter name."""
    first: dict[bytes, Alignment] = {}
    repeats = set()
    for alignment in sorted(alignments, key=lambda each: (each not in preferred, len(each.locus))):
        sequences = sorted(filter(None, (row.bases.translate(UNKNOWN) for row in alignment.rows)))
        kept = first.setdefault(sha256(" ".join(sequences).encode()).digest(), alignment)
        if (
            kept.source.split(" (")[0] != alignment.source.split(" (")[0]
            and len(set(sequences)) > 1
            and not alignment.source.startswith("locus ")
        ):
            repeats.add(id(alignment))
            warnings.append(
                f"{alignment.source} repeats the locus {kept.locus} of {kept.source}, so it was read only once."
            )
    return [alignment for alignment in alignments if id(alignment) not in repeats]
