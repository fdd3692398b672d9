"""The arrays by node of the MUL-tree that results carry beside the network's own."""

from collections.abc import Mapping

import numpy as np

from allopp_ppl.trees.taxa import Taxa


def twins_from_segments(taxa: Taxa, new: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With the one leading axis draw. A node's twin is the next strand of its lineage, and its hybridization the first above."""
    up = new["up"]
    theta = new["segment_theta"]
    node = np.arange(taxa.nodes)
    every = np.arange(len(up))[:, None]
    twin, latest = np.zeros((2, len(up), taxa.nodes), np.int16)
    latest[:] = node
    for each in node[::-1]:
        lineage = new["lineage"][:, each, None]
        twin[:, each] = latest[every, lineage][:, 0]
        latest[every, lineage] = each
    top, foot = np.tile(node, (2, len(up), 1))
    for _ in range(max(taxa.subgenomes) - 1):
        top = np.where(up[every, top] >= taxa.nodes, up[every, top], top)
    while ((step := np.where(up[every, foot] < taxa.nodes, up[every, foot], foot)) != foot).any():
        foot = step
    crosses = up[every, foot] >= taxa.nodes
    rootward = theta[every, top]
    rootward[:, -1] = (rootward * (new["parent"] == taxa.nodes - 1))[:, :-1].sum(1)
    return {
        "twin": twin,
        "hybrid_height": crosses * new["segment_height"][every, up[every, foot]],
        "theta_rootward": rootward,
        "theta_hybrid": crosses * theta[every, foot],
    }
