"""Starting states: near what the data suggest, so that large analyses begin in the right basin, and apart from one
another, so that R-hat means something."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_median

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import Loci, reads_of
from allopp_ppl.data.reads.haplotypes import second_alleles
from allopp_ppl.errors import InputError
from allopp_ppl.model.flow_draws import draw_flow
from allopp_ppl.model.flows import flow_number_prior
from allopp_ppl.model.joint import Model, traced
from allopp_ppl.model.network_counts import number_prior
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import GLIDE_ENDS, Chain, Visit
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.entries import POWER_OF_SCALE, site_of_entry
from allopp_ppl.moves.hmc.coordinates import to_coordinates
from allopp_ppl.moves.hmc.hmc import to_blocks
from allopp_ppl.moves.state import State, Tally, evaluate
from allopp_ppl.sampler import adaptation
from allopp_ppl.sampler.starts import clustering
from allopp_ppl.sampler.starts.earlier import Earlier, with_known_distances, with_known_tips
from allopp_ppl.sampler.starts.flows import suggested_flow
from allopp_ppl.sampler.starts.haplotypes import guess_haplotypes
from allopp_ppl.sampler.starts.joining import SHRINK, species_history
from allopp_ppl.sampler.starts.phasing import between, distances_of, phase, typical_between
from allopp_ppl.sampler.starts.rate_correction import clocklike
from allopp_ppl.sampler.starts.suspicion import suspects
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.hybridizations import place_hybridizations
from allopp_ppl.trees.network import Flow, Network
from allopp_ppl.trees.species_tree import History, Sites, Topology, arrange, free_values

ATTEMPTS = 2000
STRAY_RATE = 0.005
LINEAGE_SD = 0.1
FLOW_SHARE = 0.05


class Start(NamedTuple):
    seed: UInt64[Any, ""]
    history: History
    genes: GeneTree
    guesses: dict[str, Any]
    suspects: tuple[Any, Any]  # `suspicion` and `neighbour` of `Tuning`
    haplotypes: Any = None


def _base_shares(data: Dataset) -> np.ndarray:
    counts = np.array([[((x.patterns == 1 << base) * x.weights).sum() + 5 for base in range(4)] for x in data.loci])
    return counts / counts.sum(1, keepdims=True)


def _scenario(network: Network) -> int:
    one, other = network.up[network.root + 1 :]
    return 2 if one == other else 1 if one == network.up[other] or other == network.up[one] else 0


def _first_flows(
    rng: np.random.Generator, model: Model, network: Network, suggested: Flow | None
) -> dict[str, np.ndarray]:
    """The suggested one, and anywhere as few more as the prior allows. None is taken yet."""
    flows = np.array([draw_flow(rng, network, FLOW_SHARE) for _ in range(model.spec.flows)])
    numbers = np.flatnonzero(flow_number_prior(model.spec, model.priors))
    if suggested and numbers.any():
        flows[0] = suggested
        numbers = numbers[numbers > 0]
    is_present = np.arange(len(flows)) < numbers[0]
    return {
        "flow_ends": np.where(is_present[:, None], flows[:, :2], -1),
        "flow_height": flows[:, 2] / network.height[network.root],
        "flow_share": flows[:, 3],
    }


def draw_start(
    rng: np.random.Generator,
    model: Model,
    data: Dataset,
    loci: Loci,
    earlier: Earlier | None = None,
    to_sample: bool = True,
) -> Start:
    """A start that is `to_sample` from, and not to be shown, may have a flow, and noise sets it further apart than the bootstrap does."""
    spec = model.spec
    priors = model.priors
    taxa = model.spec.taxa
    n = loci.individual.shape[1]

    guess = guess_haplotypes(rng, data, reads_of(data), n) if data.unphased else None
    second_allele: Any = second_alleles(data, n) if spec.consensuses else None
    data = guess.data if guess else data

    # Phase the sequences by their distances, with the loci weighted as in a bootstrap.
    distances = distances_of(data, spec, loci.species)
    distances = distances._replace(weight=distances.weight * rng.exponential(size=(len(data.loci), 1, 1)))
    tip_of = phase(rng, spec, distances, loci.individual, loci.species)
    if earlier:
        tip_of = with_known_tips(earlier, tip_of, loci.individual, taxa.species_of_tip)
    mean, mass = between(tip_of, taxa.tips, distances.distance, distances.weight)
    mean = typical_between(tip_of, mean, distances) if spec.flows else mean

    # Join the subgenomes into a species history.
    allowed = {taxa.max_hybridizations}
    if spec.infer_hybridizations:
        allowed = set((1 + np.flatnonzero(number_prior(taxa, priors.number_of_hybridizations))).tolist())
    corrected = clocklike(mean, taxa.outgroups) if taxa.lineage_rates else mean
    if earlier:
        corrected = with_known_distances(earlier.meetings, corrected) / SHRINK
    for attempt in range(ATTEMPTS):  # ever more noise, until the prior allows the scenario and the constraints are met
        noise = rng.normal(0, 0.03 * (attempt + (to_sample and not earlier)), mean.shape)
        noisy = corrected * np.exp(np.clip(noise + noise.T, -2, 2))
        network = species_history(rng, taxa, noisy, mass, allowed)
        if network is not None and (priors.scenarios is None or priors.scenarios[_scenario(network)] > 0):
            break
    if network is None:
        raise InputError(
            "No history meets all the constraints together, though any two of them agree. Drop one of them."
        )

    def near(value: Any, *shape: int, spread: float = 0.2) -> np.ndarray:
        return value * np.exp(rng.normal(0, spread, shape))

    # Give it population sizes, and cluster each locus into a gene tree that fits within it.
    parent = network.parent
    height = network.height[: taxa.nodes]
    eta = np.asarray(earlier.eta) if earlier else near(0.15 * np.median(height[taxa.tips :]), spread=0.5)
    theta = near(np.where(network.up >= taxa.nodes, eta, 2 * eta), taxa.segments)
    theta_tip = near(4 * eta, taxa.tips)
    apart = distances.distance
    if earlier:
        theta_tip = np.where(np.isnan(earlier.theta_tip), theta_tip, earlier.theta_tip)
        apart = np.array(list(map(with_known_distances, earlier.coalescences, apart)))
        distances = distances._replace(rate=np.where(np.isnan(earlier.rate), distances.rate, earlier.rate))
    history = History(network.up, network.lineage, network.height, theta, theta_tip)  # type: ignore[arg-type]
    if taxa.lineage_rates:
        history = history._replace(rate=near(1.0, taxa.segments, spread=LINEAGE_SD)[network.lineage])  # type: ignore[arg-type]
    floor = clustering.meeting_heights(parent, height)
    size = (loci.individual >= 0).sum(1)
    trees = [
        clustering.gene_tree(rng, distance[:k, :k], weight[:k, :k], floor[np.ix_(tips[:k], tips[:k])], float(eta), n)
        for distance, weight, tips, k in zip(apart, distances.weight, tip_of, size, strict=True)
    ]
    children, heights = (np.stack(parts) for parts in zip(*trees, strict=True))
    deviate = np.zeros((len(size), (2 * n - 1) * spec.uses("clock_sd")))
    pendant = np.zeros((len(size), n * spec.strays))
    genes = GeneTree(children, heights, tip_of, deviate, size, pendant)  # type: ignore[arg-type]

    genes = genes._replace(second_allele=second_allele, route=0 * tip_of if spec.flows else None)  # type: ignore[arg-type]

    # Guess the other parameters, and which sequences may be strays.
    count = len(size)
    at_loci = {
        "rate": distances.rate,
        "kappa": near(2.5, count),
        "kappa_pyrimidine": near(2.5, count),
        "exchangeabilities": rng.dirichlet([20, 50, 20, 20, 50, 20], count),
        "frequencies": _base_shares(data),
        "gamma_shape": near(1.0, count),
        "invariant_share": rng.uniform(0.05, 0.3, count),
        "clock_sd": near(0.2, count),
    }
    guesses = {name: values[spec.loci_with(name)] for name, values in at_loci.items() if spec.uses(name)}
    guesses |= {"eta": np.asarray(eta), "lambda": np.asarray(near(1 / height.mean(), spread=0.5))}
    guesses |= {name: np.asarray(near(STRAY_RATE)) for name in STRAY_SITES if spec.strays}
    guesses |= {"lineage_sd": np.asarray(LINEAGE_SD)} if taxa.lineage_rates else {}
    if spec.flows:
        suggested = suggested_flow(taxa, floor, tip_of, distances) if to_sample else None
        guesses |= _first_flows(rng, model, network, suggested)
    guesses |= guess.rates if guess else {}
    suspected = suspects(distances, mean[tip_of[:, :, None], tip_of[:, None, :]], loci.species)
    seed = rng.integers(2**64, size=(), dtype=np.uint64)
    tried = suspected[0][:, : n * spec.strays], suspected[1][:, : n * spec.strays]
    return Start(seed, history, genes, guesses, tried, guess and guess.haplotypes)


def _complete(key: Array, model: Model, topology: Topology, guesses: Sites) -> Sites:
    """Values for all sites: the guess where the prior allows it, and the prior's median for a user's own sites."""
    sites: Sites = {}

    def value_of(site: dict[str, Any]) -> Array:
        name = site["name"]
        support = site["fn"].support
        if name not in guesses:
            seeded = {**site, "kwargs": {**site["kwargs"], "rng_key": jax.random.fold_in(key, len(sites))}}
            value = init_to_median(seeded)
        else:
            bijection = biject_to(support)
            inside = jnp.isfinite(bijection.inv(guesses[name])).all() & jnp.all(support(guesses[name]))
            value = jnp.where(inside, guesses[name], bijection(jnp.zeros(bijection.inverse_shape(guesses[name].shape))))
        sites[name] = jnp.asarray(value, float)
        return sites[name]

    traced(handlers.seed(model.parameters, key), value_of, topology)
    return sites


def begin(model: Model, loci: Loci, start: Start) -> Chain:
    """A chain at its start. If a user's calibration rules the start out, other scales are tried for the whole."""
    taxa = model.spec.taxa
    topology, history = arrange(taxa, start.history)
    guesses = {**start.guesses, **free_values(taxa, topology, history)}

    @jax.jit  # so that it is traced once
    def attempt(tries: Array) -> tuple:
        own_key = fold(start.seed, -2 - tries)
        uniform = uniforms(own_key, 1 + taxa.max_hybridizations)
        scale = jnp.exp(jnp.minimum(tries / 50, 7.0) * (2 * uniform[0] - 1))
        scaled = {name: value * scale ** POWER_OF_SCALE.get(name, 0) for name, value in guesses.items()}
        if taxa.is_network:  # the hybridizations also move within their bounds
            placed, _ = place_hybridizations(taxa, topology, scaled["node_height"], uniform[1:])
            scaled["hybrid_height"] = jnp.where(tries > 0, placed, guesses["hybrid_height"])
        sites = _complete(jax.random.key(own_key), model, topology, scaled)
        return tries + 1, sites, scale, model.log_prior(topology, sites)

    # Try until the prior density is positive. The first try is the guess itself.
    shapes = jax.eval_shape(attempt, jnp.zeros((), int))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    _, sites, scale, _ = jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | ((carry[0] < ATTEMPTS) & ~jnp.isfinite(carry[3])),
        lambda carry: attempt(carry[0]),
        blank,
    )
    genes = start.genes._replace(height=start.genes.height * scale)
    state = evaluate(model, loci, State(topology, sites, genes, {}, start.haplotypes))

    # All that warm-up will learn starts blank.
    blocks = jax.eval_shape(lambda: to_blocks(model, to_coordinates(model, loci, state)[0]))
    blocks = jax.tree.map(lambda x: jnp.zeros(x.shape), blocks)
    visit = Visit(
        blocks, blocks, jnp.full(blocks.gene.shape, -1, int), jnp.ones(len(site_of_entry(taxa))), jnp.zeros(())
    )
    tally = Tally(*jnp.zeros((3, len(MOVES))))
    return Chain(
        start.seed,
        jnp.zeros((), int),
        state,
        *adaptation.initial(model, blocks, *start.suspects),
        tally,
        visit,
        jnp.zeros((GLIDE_ENDS, len(visit.crowding))),
    )
