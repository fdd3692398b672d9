"""Posterior predictive checks: does each locus look like those that the fitted model makes?

A replicate gets a new gene tree from a sampled species history, since a paralogue would fit its own gene tree well.
"""

import numpy as np
import xarray as xr
from jaxtyping import UInt8

from allopp_ppl.data.dataset import encode
from allopp_ppl.model.spec import LOCUS_SITES, ModelSpec
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.simulation.from_prior import evolution_from
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.simulation.sequences import draw_sequences

STATISTICS = ("variable_sites", "isolation", "conflict")
MOST_REPLICATES, FEWEST_REPLICATES, SIMULATIONS = 100, 20, 1000
CONFLICT_SITES = 200


def locus_statistics(codes: UInt8[np.ndarray, "sequence site"]) -> tuple[float, float, float]:
    """The share of variable sites; the largest distance from a sequence to its nearest, over the mean distance among
    the others; and the share of pairs of informative sites that fail the four-gamete test. Only single bases count."""
    bases = np.stack([codes == 1 << base for base in range(4)])
    counts, known = bases.sum(1), bases.sum(0, dtype=np.float32)
    variable = (counts > 0).sum(0) > 1
    own, known_here = bases[:, :, variable].astype(np.float32), known[:, variable]
    different = np.einsum("is,js->ij", known_here, known_here) - np.einsum("bis,bjs->ij", own, own)
    compared = np.einsum("is,js->ij", known, known)
    distance, pairs = (
        (different + 1) / (compared + 1),
        (compared >= 0.1 * compared.max()) & ~np.eye(len(codes), dtype=bool),
    )
    nearest = np.where(pairs, distance, np.inf).min(1)
    loner = np.where(np.isfinite(nearest), nearest, 0).argmax()
    others = pairs & np.outer(*[np.arange(len(codes)) != loner] * 2)
    isolation = nearest[loner] / distance[others].mean() if others.any() else 1.0

    informative = np.flatnonzero((counts > 1).sum(0) > 1)
    informative = informative[:: 1 + len(informative) // CONFLICT_SITES]
    sides = [bases[base, :, informative].astype(np.float32) for base in np.argsort(-counts[:, informative], 0)[:2]]
    conflict = np.all([np.einsum("si,ti->st", one, other) > 0 for one in sides for other in sides], 0)
    return (
        float(variable.mean()),
        float(isolation),
        float(conflict.sum() / max(len(informative) * (len(informative) - 1), 1)),
    )


def _history(posterior: Posterior, draw: int) -> TrueHistory:
    taxa, group = posterior.taxa, posterior.groups["posterior"]
    at = np.unravel_index(draw, posterior.shape)
    tips, hybrid = group["theta_tip"].values[at], np.ones(taxa.nodes)
    if taxa.is_network:
        tips = tips[taxa.species_of_tip]
        hybrid[posterior.subtree_root[draw, taxa.diploids : taxa.tips]] = np.repeat(group["theta_hybrid"].values[at], 2)
    arrays = (posterior.trees(name)[draw] for name in ("parent", "twin", "height", "hybrid_height"))
    return TrueHistory(
        posterior.species, taxa.subgenomes, *arrays, tips, posterior.trees("theta_rootward")[draw], hybrid
    )  # type: ignore[call-arg]


def predictive_groups(posterior: Posterior, spec: ModelSpec, seed: int) -> dict[str, xr.Dataset]:
    rng, loci, (chains, draws) = np.random.default_rng([seed, 1]), posterior.data.loci, posterior.shape
    wanted = int(np.clip(SIMULATIONS / len(loci), FEWEST_REPLICATES, MOST_REPLICATES))
    chosen = np.unique(np.linspace(0, draws - 1, -(-wanted // chains)).astype(int))
    codes, tip_of = [encode(locus.sequences) for locus in loci], posterior.trees("tip_of")
    sites = {
        name: posterior.groups["posterior"][name].values for name in LOCUS_SITES if spec.uses(name) or name == "rate"
    }
    column = {
        name: {locus: k for k, locus in enumerate(range(len(loci)) if name == "rate" else spec.loci_with(name))}
        for name in sites
    }

    replicated = np.zeros((chains, len(chosen), len(loci), len(STATISTICS)))
    for chain, row in np.ndindex(chains, len(chosen)):
        history = _history(posterior, draw := chain * draws + chosen[row])
        for index, (real, model) in enumerate(zip(codes, spec.loci, strict=True)):
            values = {
                name: own[chain, chosen[row], column[name][index]]
                for name, own in sites.items()
                if index in column[name]
            }
            genealogy = draw_genealogy(
                rng, history, tip_of[draw, slice(*posterior.sequence_start[index : index + 2])].tolist()
            )
            bases = draw_sequences(rng, genealogy, evolution_from(model, values), real.shape[1])
            replicated[chain, row, index] = locus_statistics(np.where(real & (real - 1), real, 1 << bases))

    names = {"locus": [locus.name for locus in loci]}
    observed = np.array([locus_statistics(each) for each in codes])
    return {
        "posterior_predictive": xr.Dataset(
            {name: (("chain", "draw", "locus"), replicated[..., k]) for k, name in enumerate(STATISTICS)},
            {"chain": np.arange(chains), "draw": chosen, **names},
        ),
        "observed_data": xr.Dataset({name: ("locus", observed[:, k]) for k, name in enumerate(STATISTICS)}, names),
    }
