"""Direct draws of flows from their prior, in NumPy."""

import numpy as np

from allopp_ppl.trees.network import Flow, Network


def draw_flow(rng: np.random.Generator, network: Network, share: float) -> Flow:
    """All heights, donors of one strand and receivers are alike."""
    node = np.flatnonzero(network.up != np.arange(len(network.up)))
    low = np.maximum.outer(network.height[node], network.height[node])
    high = np.minimum.outer(network.height[network.up[node]], network.height[network.up[node]])
    gives = np.array([len(network.strands(each)) == 1 for each in node.tolist()])
    room = np.maximum(high - low, 0) * gives[:, None] * (1 - np.eye(len(node)))
    pair = np.unravel_index(rng.choice(room.size, p=room.ravel() / room.sum()), room.shape)
    donor, receiver = (int(rng.choice(network.tips_below(int(node[end])))) for end in pair)
    return Flow(donor, receiver, rng.uniform(low[pair], high[pair]), share)
