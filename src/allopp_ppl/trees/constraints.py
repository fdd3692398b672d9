"""Constraints on the topology of a species history. Nothing here imports JAX, but it serves JAX's arrays too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from allopp_ppl.errors import listing


class Split(NamedTuple):
    """Among these species, those `inside` are a clade. If it is not `rooted`, those `outside` may be the clade instead.

    Any other species is free to join either side."""

    inside: tuple[int, ...]
    outside: tuple[int, ...]
    rooted: bool = True


def named(split: Split, species: Sequence[str]) -> dict[str, Any]:
    """As results record it."""
    inside, outside = ([species[index] for index in side] for side in split[:2])
    return {"inside": inside, "outside": outside, "rooted": split.rooted}


def numbered(record: dict[str, Any], species: Sequence[str]) -> Split:
    """The inverse of `named`."""
    inside, outside = (tuple(map(species.index, record[side])) for side in ("inside", "outside"))
    return Split(inside, outside, record["rooted"])


def in_words(split: Split, species: Sequence[str]) -> str:
    inside, outside = (listing([species[index] for index in side]) for side in split[:2])
    return f"a clade of {inside} without {outside}" if split.rooted else f"a split of {inside} from {outside}"


def breaks(
    splits: Sequence[Split], species_of_tip: Int[np.ndarray, " tip"], clades: Bool[Any, "*clade tip"]
) -> Bool[Any, "*clade split"]:
    """Whether a tree with this clade cannot have that split. A binary tree has every split that none of its clades breaks."""
    shape = len(splits), len(species_of_tip)
    inside = np.array([np.isin(species_of_tip, split.inside) for split in splits], bool).reshape(shape)
    outside = np.array([np.isin(species_of_tip, split.outside) for split in splits], bool).reshape(shape)
    rooted = np.array([split.rooted for split in splits], bool)
    held = clades[..., None, :]
    mixes = (held & inside).any(-1) & (held & outside).any(-1)
    return mixes & (~held & inside).any(-1) & (rooted | (~held & outside).any(-1))
