"""Loci that hold the same sites: a trimmed version beside its original, or a concatenation beside its parts.

Whatever they are called, they share many words of their consensus sequences, which unrelated genes do not.
"""

from collections import Counter
from itertools import combinations

import numpy as np
from jaxtyping import UInt64

from allopp_ppl.data.dataset import encode
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.errors import listing

WORD = 20  # bases
ROWS = 12  # from which the consensus is taken
SITES_COMPARED = 2_000_000  # with more, only a sample of the words
REPEAT = 8  # a word in more loci tells nothing
FEWEST_SHARED = 8
SHARED = 0.3  # of the shorter one's words; trimming breaks many


def _words(alignment: Alignment, stride: int) -> UInt64[np.ndarray, " word"]:
    """Sampled by their own value, so that two loci keep the same ones."""
    codes = encode(tuple(row.bases for row in sorted(alignment.rows, key=lambda row: row.bases.count("-"))[:ROWS]))
    counts = np.stack([(codes == 1 << base).sum(0) for base in range(4)])
    consensus = counts.argmax(0)[3 * counts.sum(0) >= len(codes)].astype(np.uint64)
    if len(consensus) < WORD:
        return consensus[:0]
    words = np.lib.stride_tricks.sliding_window_view(consensus, WORD) @ 4 ** np.arange(WORD, dtype=np.uint64)
    return np.unique(words[words % 1_000_003 % stride == 0])


def overlapping(alignments: list[Alignment]) -> list[tuple[int, int]]:
    """Pairs of places in the list, the one with fewer words first."""
    if len(alignments) < 2:
        return []
    stride = min(1 + sum(len(each.rows[0].bases) for each in alignments) // SITES_COMPARED, 8)
    words = [_words(each, stride) for each in alignments]
    sizes = list(map(len, words))
    every = np.concatenate(words)
    order = np.argsort(every, kind="stable")
    owner = np.repeat(np.arange(len(words)), sizes)[order]
    _, starts, counts = np.unique(every[order], return_index=True, return_counts=True)
    tells = (counts > 1) & (counts <= REPEAT)
    shared = Counter(
        pair
        for start, count in zip(starts[tells], counts[tells], strict=True)
        for pair in combinations(sorted(owner[start : start + count].tolist(), key=sizes.__getitem__), 2)
    )
    return sorted(pair for pair, count in shared.items() if count >= max(FEWEST_SHARED, SHARED * sizes[pair[0]]))


def without_concatenations(alignments: list[Alignment], warnings: list[str]) -> list[Alignment]:
    """An alignment that holds several others, which are distinct, is left out. Any other overlap may be meant, and is named."""
    pairs = overlapping(alignments)
    holds: dict[int, list[int]] = {}
    for part, whole in pairs:
        holds.setdefault(whole, []).append(part)
    alike = {frozenset(pair) for pair in pairs}
    joined = {k for k, own in holds.items() if any(frozenset(pair) not in alike for pair in combinations(own, 2))}
    for whole, parts in holds.items():
        name = alignments[whole].locus
        others = listing([alignments[part].locus for part in parts if part not in joined or whole in joined])
        if whole in joined:
            warnings.append(
                f"{alignments[whole].source}: {name} is a concatenation of the loci {others}, so it was left out."
            )
        elif others:
            warnings.append(
                f"The locus {name} shares much of its sequence with {others}, so those sites count twice. If these are versions of "
                "one locus, leave out all but one with --exclude-locus."
            )
    return [each for k, each in enumerate(alignments) if k not in joined]
