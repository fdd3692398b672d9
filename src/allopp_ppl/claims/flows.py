"""What each draw says of flows. A lineage is named by the diploids below it, or else by its polyploids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.network import Flow, Network
from allopp_ppl.trees.taxa import Taxa

FLOW_ARRAYS = ("flow_tips", "flow_height", "flow_share")
LISTED = 0.05
STATED = 0.3  # the answer names a flow from this probability
LIKELY = 0.5  # and from this one it is drawn

Ends = tuple[tuple[str, ...], tuple[str, ...]]  # the donor's species, and the receiver's


class NamedFlow(NamedTuple):
    """Of two in one draw that have the same name, the one with the larger share stands for both."""

    ends: Ends
    slot: Int[np.ndarray, " draw"]  # -1 where a draw lacks it

    @property
    def holds(self) -> Bool[np.ndarray, " draw"]:
        return self.slot >= 0

    def of(self, values: np.ndarray) -> np.ndarray:
        """From an array with the axes chain, draw and flow, the values in the draws that have it."""
        return values.reshape(-1, *values.shape[2:])[self.holds, self.slot[self.holds]]


def naming_species(taxa: Taxa, tips: Bool[np.ndarray, "... tip"]) -> Bool[np.ndarray, "... species"]:
    below = np.logical_or.reduceat(tips, taxa.first_tip, -1)
    is_diploid = np.arange(len(taxa.subgenomes)) < taxa.diploids
    return below & (is_diploid | ~(below & is_diploid).any(-1, keepdims=True))


def _named(species: Sequence[str], sides: Bool[np.ndarray, "2 species"]) -> Ends:
    donor, receiver = (tuple(species[k] for k in np.flatnonzero(side).tolist()) for side in sides)
    return donor, receiver


def ends_of(taxa: Taxa, species: Sequence[str], network: Network, flow: Flow) -> Ends:
    tips = [np.isin(np.arange(taxa.tips), network.tips_below(network.segment_at(tip, flow.height))) for tip in flow[:2]]
    return _named(species, naming_species(taxa, np.array(tips)))


def named_flows(taxa: Taxa, species: Sequence[str], draws: Mapping[str, np.ndarray]) -> list[NamedFlow]:
    """The most probable first."""
    if "flow_share" not in draws:
        return []
    share: Float[np.ndarray, "draw flow"] = np.nan_to_num(
        draws["flow_share"].reshape(-1, draws["flow_share"].shape[-1]), nan=-1
    )
    draw, slot = np.nonzero(share > 0)
    order = np.argsort(share[draw, slot])
    names = naming_species(taxa, draws["flow_tips"].reshape(*share.shape, 2, -1)[draw, slot] > 0)
    distinct, kind = np.unique(names, axis=0, return_inverse=True) if len(draw) else ((), draw)
    found = []
    for number, sides in enumerate(distinct):
        own = order[kind.ravel()[order] == number]
        slots = np.full(len(share), -1)
        slots[draw[own]] = slot[own]
        found.append(NamedFlow(_named(species, sides), slots))
    return sorted(found, key=lambda flow: -flow.holds.sum())


def joins_sisters(
    taxa: Taxa, species: Sequence[str], parent: Int[np.ndarray, "draw node"], ends: Ends
) -> Bool[np.ndarray, " draw"]:
    named = np.isin(species, ends[0] + ends[1])
    return (naming_species(taxa, tips_below(parent)) == named).all(2).any(1)


def pictures(
    taxa: Taxa, species: Sequence[str], parent: Int[np.ndarray, "draw node"], flows: Sequence[NamedFlow]
) -> list[list[NamedFlow]]:
    """Each listed flow alone, or with its other description: in which the donor is the receiver's sister, and the sister is the donor.

    Where a share is near a half, some draws have the one and some the other. The more probable comes first."""

    def mostly_sisters(flow: NamedFlow, where: NamedFlow) -> bool:
        return bool(joins_sisters(taxa, species, parent[where.holds], flow.ends).mean() > 0.5)

    def is_exchange(one: NamedFlow, other: NamedFlow) -> bool:
        return one.ends[1] == other.ends[1] and mostly_sisters(one, other) and mostly_sisters(other, one)

    found: list[list[NamedFlow]] = []
    for flow in (flow for flow in flows if flow.holds.mean() >= LISTED):
        if (alike := next((each for each in found if len(each) == 1 and is_exchange(each[0], flow)), None)) is None:
            found.append([flow])
        else:
            alike.append(flow)
    return sorted(found, key=lambda picture: -either_holds(picture).sum())


def either_holds(picture: Sequence[NamedFlow]) -> Bool[np.ndarray, " draw"]:
    return picture[0].holds | picture[-1].holds


def lineage_in_words(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"the ancestor of {', '.join(names[:-1])} and {names[-1]}"


def flow_in_words(ends: Sequence[Sequence[str]]) -> str:
    donor, receiver = map(lineage_in_words, ends)
    return f"between two subgenomes of {donor}" if donor == receiver else f"from {donor} to {receiver}"
