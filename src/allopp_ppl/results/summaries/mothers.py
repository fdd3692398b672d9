"""Each polyploid's mother, and the plastids that fit neither parent, over a sample of the posterior's histories."""

from collections import defaultdict
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from allopp_ppl.claims.parentage import parentage
from allopp_ppl.data.dataset import Dataset, Locus
from allopp_ppl.data.packing import Loci, pack, packing_for
from allopp_ppl.moves.chance import fold
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.sampler.plastid import CYCLE, HOME, Given, Plastid, advance, best_start, fitted, legs_taken
from allopp_ppl.sampler.starts.clustering import gene_tree
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.segments import segments_of
from allopp_ppl.trees.species_tree import History, arrange
from allopp_ppl.trees.taxa import Taxa

HISTORIES = 32
STEPS_A_SEQUENCE = 300
FEWEST_STEPS = 3600
ROUNDS = 4  # into which those fall
RAREST = 0.05  # that is listed


def _start(rng: np.random.Generator, taxa: Taxa, plastid: Locus) -> Plastid:
    """The tree by noisy distances, and any mothers."""
    different, compared = plastid.differences()
    n = len(compared)
    distance = (rng.poisson(np.triu(different)) + 0.1) / (compared + 1)
    children, height = gene_tree(rng, distance + distance.T, compared, np.zeros((n, n)), 0.1 * distance.mean(), n)
    tree = GeneTree(children, height, np.zeros(n, int), np.zeros(0), np.array(n), np.zeros(0))  # type: ignore[arg-type]
    logs = np.log([1.0, 2.5])
    return Plastid(tree, logs, rng.integers(2, size=taxa.max_hybridizations), np.full(len(taxa.subgenomes) + n, HOME))  # type: ignore[arg-type]


def _offers(posterior: Posterior, plastid: Locus) -> Float[np.ndarray, "source tip"]:
    """Mostly the tips of the species whose plastids are nearest, for each species and then for each sequence."""
    taxa = posterior.taxa
    different, compared = plastid.differences()
    species = np.array([posterior.species.index(sample.species) for sample in plastid.samples])
    nearness = np.where(species[:, None] != species[None, :], ((compared + 1) / (different + 2)) ** 4, 0.0)
    of_sequence = nearness @ (species[:, None] == taxa.species_of_tip[None, :])
    weight = np.vstack([np.eye(len(taxa.subgenomes))[:, species] @ of_sequence, of_sequence]) + 1e-30
    return 0.7 * weight / weight.sum(1, keepdims=True) + 0.3 / taxa.tips


def _history(network: Network, theta_share: float) -> History:
    thetas = theta_share * network.theta, theta_share * network.theta_tip
    return History._make((network.up.astype(int), network.lineage.astype(int), network.height, *thetas, network.rate))


def _chains(taxa: Taxa, loci: Loci, own: tuple, shared: tuple, kinds: Any) -> Any:
    """The traces of `ROUNDS` rounds of these steps, by round and history."""
    histories, legs, keys, starts = own
    given = jax.vmap(lambda history, legs: Given(segments_of(taxa, *arrange(taxa, history)), legs, *shared))(
        histories, legs
    )

    def make_round(states: Plastid, number: Any) -> tuple[Plastid, Any]:
        restart = partial(jax.vmap(partial(best_start, taxa, loci), (0, 0, None)), given, fold(keys, -1))
        states = jax.lax.cond(number == 1, lambda: restart(states), lambda: states)
        return jax.vmap(partial(advance, taxa, loci), (0, 0, 0, None))(given, fold(keys, number), states, kinds)

    return jax.lax.scan(make_round, jax.vmap(partial(fitted, taxa, loci))(given, starts), np.arange(ROUNDS))[1]


def _sampled(
    posterior: Posterior, networks: list[Network], plastid: Locus, theta_share: float, seed: int
) -> list[np.ndarray]:
    """The mothers and the sequences' tips, by history and step, over the later half of each chain."""
    taxa = posterior.taxa
    rng = np.random.default_rng(seed)
    data = Dataset(posterior.data.species, (plastid,), stated_subgenomes=posterior.data.stated_subgenomes)
    counts = np.array([((plastid.patterns == 1 << base) * plastid.weights).sum() + 1 for base in range(4)])
    rows = [
        (
            _history(x, theta_share),
            legs_taken(taxa, x),
            rng.integers(2**64, dtype=np.uint64),
            _start(rng, taxa, plastid),
        )
        for x in networks
    ]
    steps = max(FEWEST_STEPS, STEPS_A_SEQUENCE * len(plastid.samples))
    own = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    arguments = (
        pack(data, packing_for(data)),
        own,
        (counts / counts.sum(), _offers(posterior, plastid)),
        np.resize(CYCLE, steps // ROUNDS),
    )
    with jax.enable_x64(True):
        compiled = compile_once(
            partial(_chains, taxa), arguments, f"plastid {taxa}", jax.local_devices(backend="cpu")[:1]
        )
        return [np.hstack(list(np.asarray(each)[ROUNDS // 2 :, :, :: len(CYCLE)])) for each in compiled(*arguments)]


def _ranked(shares: dict[tuple[str, ...], np.ndarray]) -> list[dict[str, Any]]:
    """From each lineage's share under each history."""
    rows: list[dict[str, Any]] = [
        {"lineage": list(lineage), "probability": float(own.mean()), "mcse": float(own.std() / len(own) ** 0.5)}
        for lineage, own in sorted(shares.items(), key=lambda item: -item[1].mean())
    ]
    return rows[:1] + [row for row in rows[1:] if row["probability"] >= RAREST]


def _nearest_diploids(posterior: Posterior, network: Network, node: int) -> tuple[str, ...]:
    while (
        not (tips := [tip for tip in network.tips_below(node) if tip < posterior.taxa.diploids])
        and node != network.root
    ):
        node = int(network.up[node])
    return tuple(sorted(posterior.species_of_tips[tip] for tip in tips))


def mothers(posterior: Posterior, plastid: Locus, theta_share: float, seed: int) -> dict[str, Any]:
    """As results record it."""
    taxa = posterior.taxa
    networks = [
        posterior.network(draw) for draw in np.linspace(0, len(posterior.up) - 1, HISTORIES).astype(int).tolist()
    ]
    legs, tip_of = _sampled(posterior, networks, plastid, theta_share, seed)

    def table() -> dict[Any, np.ndarray]:
        return defaultdict(lambda: np.zeros(HISTORIES))

    of_latest = {name: table() for name in posterior.polyploids()}
    of_sequences = [(table(), table()) for _ in plastid.samples]
    unsampled = set()
    for k, network in enumerate(networks):
        for name, tips in posterior.polyploids().items():
            lineage = network.origin(int(tips[0]))
            taken = np.array(network.legs(lineage))[legs[k, :, network.hybridizations.index(lineage)]]
            for parent in parentage(taxa, network, posterior.species_of_tips, name).parents:
                of_latest[name][parent.lineage][k] += (taken == parent.leg).mean()
                unsampled |= {parent.lineage} if parent.parents and len(parent.lineage) > 1 else set()
        passes = legs_taken(taxa, network)[tip_of[k]]
        is_maternal = ((passes < 0) | (passes == legs[k][:, None, :])).all(2)
        for column, sample in enumerate(plastid.samples):
            tips = tip_of[k, :, column]
            is_home = is_maternal[:, column] & (taxa.species_of_tip[tips] == posterior.species.index(sample.species))
            for tip in np.unique(tips).tolist():
                for shares, holds in zip(of_sequences[column], (is_home, ~is_home), strict=True):
                    shares[_nearest_diploids(posterior, network, tip)][k] += (holds & (tips == tip)).mean()

    strays = []
    for sample, (_, away) in zip(plastid.samples, of_sequences, strict=True):
        if (chance := float(sum(own.mean() for own in away.values()))) >= RAREST:
            strays.append({**sample._asdict(), "probability": chance, "nearest": _ranked(away)[0]["lineage"]})
    donors = {}
    for name in of_latest:
        own = [both for sample, both in zip(plastid.samples, of_sequences, strict=True) if sample.species == name]
        shares = table()
        for lineage, share in (item for both in own for each in both for item in each.items()):
            shares[lineage] += share / len(own)
        donors[name] = _ranked(shares)
    return {
        "locus": plastid.name,
        "theta_share": theta_share,
        "mothers": {name: _ranked(own) for name, own in of_latest.items()},
        "nearest_diploids": donors,
        "unsampled_polyploids": sorted(map(list, unsampled)),
        "strays": sorted(strays, key=lambda row: -row["probability"]),
    }
