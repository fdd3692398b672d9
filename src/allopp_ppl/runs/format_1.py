"""Format 1 held a network of tetraploids as a MUL-tree whose nodes have *twins*."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import Taxa

Arrays = dict[str, np.ndarray]
BY_NODE = ("parent", "twin", "height", "hybrid_height", "theta_rootward", "theta_hybrid")


def segments_from_twins(taxa: Taxa, old: Mapping[str, np.ndarray]) -> Arrays:
    """For any leading axes. Each leg gets a passage, in the order of the nodes."""
    shape = old["parent"].shape[:-1]
    node = np.arange(taxa.nodes)
    parent, twin, height, hybrid, rootward, theta_hybrid = (old[name].reshape(-1, taxa.nodes) for name in BY_NODE)
    tied = twin != node
    draw, leg = np.nonzero(is_leg := tied & ~np.take_along_axis(tied, parent, 1))
    passage = taxa.nodes - 1 + is_leg.cumsum(1)[draw, leg]
    up, lineage = np.tile(np.arange(taxa.segments, dtype=np.int16), (2, len(parent), 1))
    up[:, : taxa.nodes] = parent
    lineage[:, : taxa.nodes] = np.minimum(node, twin)
    height, theta = (np.pad(values, ((0, 0), (0, taxa.passages))) for values in (height, rootward))
    up[draw, leg] = passage
    up[draw, passage] = parent[draw, leg]
    height[draw, passage] = hybrid[draw, leg]
    theta[draw, leg] = theta_hybrid[draw, leg]
    theta[draw, passage] = rootward[draw, leg]
    origins = hybrid[:, taxa.first_tip[taxa.diploids :] if taxa.is_network else []]
    new = {"up": up, "lineage": lineage, "segment_height": height, "segment_theta": theta, "origin_height": origins}
    return {name: values.reshape(*shape, values.shape[1]) for name, values in new.items()}


def history_of_state(taxa: Taxa, stored: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The fields of `History`, from the arrays of one chain's state in a checkpoint."""
    old = {name: stored[f"topology/{name}"] for name in ("parent", "twin")}

    def by_node(site: str, slots: str) -> np.ndarray:
        values = stored.get(f"sites/{site}")
        return np.zeros(taxa.nodes) if values is None else values[stored[f"topology/{slots}/of_node"]]

    old |= {name: by_node(name, "hybrids") for name in ("hybrid_height", "theta_hybrid")}
    old["height"] = by_node("node_height", "heights") * (np.arange(taxa.nodes) >= taxa.tips)
    new = segments_from_twins(taxa, {**old, "theta_rootward": by_node("theta_rootward", "rootward")})
    tips = stored["sites/theta_tip"][taxa.species_of_tip if taxa.is_network else slice(None)]
    return new["up"].astype(int), new["lineage"].astype(int), new["segment_height"], new["segment_theta"], tips


def with_released_model(settings: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew one rule for the root, and no strays. Format 2 knew no lineage rates, constraints, unphased reads or flows."""
    root = "diploids" if settings["model"] == "net" else None
    unconstrained: dict[str, list] = {"outgroup": [], "splits": []}
    phased = {"reads": "phased", "unphased": []}
    return {
        "root": root,
        "strays": "off",
        "lineage_rates": "off",
        "gene_flow": "off",
        **unconstrained,
        **phased,
        **settings,
    }


def as_started(settings: Settings, stored: dict[str, Any]) -> Settings:
    """A run goes on under the model that it was started with, whatever the defaults are now."""
    stored = with_released_model(stored)
    root = stored["root"] if settings.model == stored["model"] else None
    switches = {name: getattr(settings, name) or stored[name] for name in ("strays", "lineage_rates")}
    switches["gene_flow"] = stored["gene_flow"] if settings.gene_flow is None else settings.gene_flow
    return replace(settings, root=settings.root or root, **switches)
