"""Choose the chains' starts among short runs from several times as many.

Many loci make walls between readings of the data that no move crosses, and chains that start on one side would agree on it. So
some scouts must at first do without strays, and bend the history in their place; but not where flows can explain a minority of
loci, since those grow from strays. The chains then go on from the scout with the highest density, and from the rivals that differ
most from it. Any start is valid, so this changes no posterior.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain
from allopp_ppl.runs.convergence import scalars
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.pooling import copies
from allopp_ppl.trees.clades import clade_codes, clade_shares

SWEEPS = 50  # the first two windows of warm-up
JUDGED = 15  # the last ones
STEP = 5  # sweeps in a call
FEWEST_SCOUTS = 6
# A scout is no rival if its log density is so many standard deviations behind the best one's, so that they never overlap.
BEHIND = 6.0


class Scout(NamedTuple):
    chain: Chain
    log_density: Float[np.ndarray, " draw"]
    clades: frozenset[int]  # the codes of those that it holds in most draws


def _scouts(engine: Engine, chains: list[Chain], draws: Mapping[str, np.ndarray]) -> list[Scout]:
    taxa = engine.model.spec.taxa
    # The density of the gene heights' logs. That of the heights swings by hundreds with the overall scale, which is free.
    height = draws["gene_height"]
    jacobian = np.log(np.where(height > 0, height, 1.0), dtype=float).sum((-2, -1))
    found = []
    for chain, log_density, parent in zip(chains, scalars(draws)["posterior"] + jacobian, draws["parent"], strict=True):
        codes, share = clade_shares(clade_codes(parent, taxa.species_of_tip))
        found.append(Scout(chain, log_density, frozenset(codes[share > 0.5].tolist())))
    return found


def choose(scouts: list[Scout], count: int) -> tuple[list[int], list[dict[str, Any]]]:
    """The places of the chosen scouts, and a record of all. Two differ, so that they can be compared. Further ones repeat those
    before them, rather than go on from a scout that is no rival and may be trapped."""
    mean = np.array([scout.log_density.mean() for scout in scouts])
    behind = mean.max() - mean
    is_rival = behind <= BEHIND * np.median([scout.log_density.std() for scout in scouts])
    apart = np.array([[len(one.clades ^ other.clades) for other in scouts] for one in scouts])

    chosen = [int(mean.argmax())]
    while len(chosen) < count:
        novelty = apart[chosen].min(0) * is_rival
        best = max(set(range(len(scouts))) - set(chosen), key=lambda k: (novelty[k], mean[k]))
        chosen.append(best if is_rival[best] or len(chosen) < 2 else chosen[-len(set(chosen))])
    record = [
        {"log_density_behind": float(behind[k]), "clades_apart": int(apart[chosen[0], k]), "chosen": k in chosen}
        for k in range(len(scouts))
    ]
    return chosen, record


def _without_strays(chain: Chain) -> Chain:
    """Until the first window of warm-up ends, and each move is given its share anew."""
    share: Any = np.array([float(not move.makes_strays) for move in MOVES.values()])
    return chain._replace(tuning=chain.tuning._replace(share=share))


def scouted(
    engine: Engine, seed: int, count: int, warmup: int, goes_on: Callable[[float], bool]
) -> tuple[list[Chain], list[dict[str, Any]]] | None:
    """`count` chains after `SWEEPS` sweeps, and a record of all scouts. `goes_on` is told the share that is done, and may give up.

    The scouts run in groups of `count`, for which the sweep is compiled. Many chains are their own scouts, and one is chosen
    for each superchain."""
    groups = 1 if engine.plan.pooled else max(2, -(-FEWEST_SCOUTS // count))
    starts = engine.start(seed, groups * count)
    if not engine.model.spec.flows:
        starts = [_without_strays(chain) if k // engine.together % 2 else chain for k, chain in enumerate(starts)]

    scouts = []
    for group in range(groups):
        chains = starts[group * count : (group + 1) * count]
        blocks: list[dict[str, np.ndarray]] = []
        for sweeps in range(0, SWEEPS, STEP):
            if not goes_on((group + sweeps / SWEEPS) / groups):
                return None
            chains, block = engine.advance(chains, warmup, STEP, 1)
            blocks = [*blocks, block][-JUDGED // STEP :]
        scouts += _scouts(engine, chains, {name: np.concatenate([each[name] for each in blocks], 1) for name in block})
    chosen, record = choose(scouts, count // engine.together)
    going_on = [
        copies(scouts[k].chain, place)[-1] if k in chosen[:place] else scouts[k].chain for place, k in enumerate(chosen)
    ]
    return engine.multiplied(going_on), record
