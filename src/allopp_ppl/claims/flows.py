"""What each draw says of flows. A lineage is named by the diploids below it, or else by its polyploids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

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


def flow_in_words(ends: Sequence[Sequence[str]]) -> str:
    donor, receiver = (
        names[0] if len(names) == 1 else f"the ancestor of {', '.join(names[:-1])} and {names[-1]}" for names in ends
    )
    return f"from {donor} to {receiver}"
