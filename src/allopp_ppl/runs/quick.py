"""A first network without sampling: the chains' start, from each of several bootstrap replicates of the loci."""

import numpy as np

from allopp_ppl.runs.engine import Engine

REPLICATES = 20


def quick_draws(engine: Engine, seed: int) -> dict[str, np.ndarray]:
    """As if they were the draws of one chain."""
    rows = [engine.draw_of(chain) for chain in engine.independent_starts(seed, REPLICATES, to_sample=False)]
    return {name: np.stack([row[name] for row in rows])[None] for name in rows[0]} | {
        "sweep": np.arange(REPLICATES)[None]
    }
