"""A first flow, from the loci at which two diploids are nearer than the starting history lets them be.

It starts empty, and those loci take it within a few sweeps. Without it they would pull the backbone down to suit them, and large θ
would then cover for a flow so well that none is born."""

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.sampler.starts.joining import SHRINK
from allopp_ppl.sampler.starts.phasing import Distances, between
from allopp_ppl.sampler.starts.suspicion import USUAL_NEARNESS, at_own_scale, nearness_of
from allopp_ppl.trees.network import Flow
from allopp_ppl.trees.taxa import Taxa

# Fewer loci are left to the strays, from which a flow can be born. More speak of unequal rates.
FEWEST_LOCI = 3
SHARES_OF_LOCI = 0.1, 0.75


def suggested_flow(
    taxa: Taxa, floor: Float[np.ndarray, "tip tip"], tip_of: Int[np.ndarray, "locus sequence"], distances: Distances
) -> Flow | None:
    """`floor` has the heights at which the tips meet."""
    loci = len(tip_of)
    tips = taxa.tips
    pairs = np.arange(loci)[:, None, None], tip_of[:, :, None], tip_of[:, None, :]
    expected = at_own_scale(distances, 2 * np.maximum(floor, floor[floor > 0].min())[pairs[1:]])
    nearness = np.full((loci, tips, tips), -np.inf)
    np.maximum.at(nearness, pairs, np.where(distances.weight > 0, nearness_of(distances, SHRINK * expected), -np.inf))

    # The pair whose nearness is the most surprising.
    is_near = nearness > USUAL_NEARNESS
    share = is_near.sum(0) / np.maximum(np.isfinite(nearness).sum(0), 1)
    is_diploid = np.array(taxa.subgenomes)[taxa.species_of_tip] == 1
    could = np.triu(np.outer(is_diploid, is_diploid), 1) & (is_near.sum(0) >= FEWEST_LOCI)
    could &= (share >= SHARES_OF_LOCI[0]) & (share <= SHARES_OF_LOCI[1])
    if not could.any():
        return None
    surprise = (np.where(is_near, nearness, 0.0) ** 2).sum(0)
    one, other = divmod(int((could * surprise).argmax()), tips)

    # At those loci the receiver is further than elsewhere from its relatives, and the donor is not.
    near = is_near[:, one, other]
    there, elsewhere = (between(tip_of[own], tips, *(x[own] for x in distances[:2]))[0] for own in (near, ~near))
    change = np.delete(np.maximum(np.log(there / elsewhere), 0), [one, other], 1) ** 2
    donor, receiver = sorted((one, other), key=lambda tip: change[tip].sum())
    height = SHRINK * min(there[one, other] / 2, floor[one, other])
    return Flow(donor, receiver, height, min(share[one, other], 0.45))
