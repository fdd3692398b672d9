"""The likelihood and its fast paths, against plain references and BEAST."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from beast_likelihood import beast_log_likelihood
from helpers import needs_program
from jax.flatten_util import ravel_pytree
from joint_draws import stack

from allopp_ppl.data.dataset import Dataset, Locus, Sample
from allopp_ppl.data.packing import columns_of, pack, packing_for
from allopp_ppl.model import likelihood
from allopp_ppl.model.likelihood import log_invariant, log_likelihood, with_ancestral_bases
from allopp_ppl.model.path_pruning import blank, prune_changes, with_tips
from allopp_ppl.model.pruning import Chunk
from allopp_ppl.model.substitution import gamma_rates, process_of
from allopp_ppl.moves.chance import fold
from allopp_ppl.plan.plan import Plan
from allopp_ppl.spec import LocusModel, ModelSpec, parse_locus_model
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.taxa import Taxa

pytestmark = pytest.mark.usefixtures("x64")


def random_locus(rng, n, capacity, sites, step):
    lineages, children = list(range(n)), np.zeros((capacity - 1, 2), int)
    for j in range(n - 1):
        children[j] = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        lineages.append(capacity + j)
    height = np.r_[np.cumsum(rng.uniform(0.1, 1, n - 1)) * step, np.ones(capacity - n)]
    letters = rng.choice(list("ACGTRN-"), (n, sites), p=[0.23] * 4 + [0.03, 0.03, 0.02])
    letters[:, :5] = "A"
    locus = Locus(f"l{n}", tuple(Sample(f"s{k}", f"s{k}", "a") for k in range(n)), tuple(map("".join, letters)))
    return locus, GeneTree(children, height, np.zeros(capacity, int), np.zeros(0), np.array(n), np.zeros(0))


def plain_log_likelihood(locus, tree, exchanges, frequencies, rates, invariant):
    """In logs throughout, with SciPy's matrix exponential."""
    generator = np.zeros((4, 4))
    generator[np.triu_indices(4, 1)] = exchanges
    generator = (generator + generator.T) * frequencies
    generator = (generator - np.diag(generator.sum(1))) / (frequencies @ generator.sum(1))
    allowed = (locus.patterns[:, :, None] >> np.arange(4)) & 1
    heights, by_rate = np.r_[np.zeros(tree.capacity), tree.height], []
    with np.errstate(divide="ignore"):
        for rate in rates / (1 - invariant):
            partial = dict(enumerate(np.log(allowed)))
            for node, children in enumerate(tree.children[: tree.size - 1], tree.capacity):
                steps = [
                    np.log(scipy.linalg.expm(generator * rate * (heights[node] - heights[child]))) for child in children
                ]
                partial[node] = sum(
                    np.logaddexp.reduce(p[None] + partial[c][:, None], 2) for p, c in zip(steps, children, strict=True)
                )
            by_rate.append(np.logaddexp.reduce(partial[node] + np.log(frequencies * (1 - invariant) / len(rates)), 1))
        return locus.weights @ np.logaddexp.reduce([*by_rate, np.log(invariant * (allowed.all(0) @ frequencies))])


VALUES = {
    "kappa": 3.0,
    "kappa_pyrimidine": 6.0,
    "exchangeabilities": [0.1, 0.3, 0.05, 0.08, 0.4, 0.07],
    "frequencies": [0.1, 0.2, 0.3, 0.4],
    "gamma_shape": 0.6,
    "invariant_share": 0.25,
}


def likelihood_function(model, loci, batched=False, **more):
    spec = ModelSpec(Taxa((1, 1), 0), "yule", False, (model,) * len(loci), 0)
    sites = {name: np.array([value] * len(loci)) for name, value in VALUES.items()} | {"rate": np.ones(len(loci) - 1)}
    data = Dataset({"a": 2}, tuple(loci))
    return lambda genes: log_likelihood(
        spec,
        Plan(batched=batched, **more),
        jax.tree.map(jnp.asarray, pack(data, packing_for(data))),
        process_of(spec, sites),
        genes,
    )


@pytest.mark.parametrize(
    ("text", "exchanges", "n", "batched"),
    [
        ("jc", [1] * 6, 6, False),
        ("k80+i", [1, 3, 1, 1, 3, 1], 6, True),
        ("tn93+g3", [1, 3, 1, 1, 6, 1], 6, False),
        ("gtr+g4+i", VALUES["exchangeabilities"], 6, False),
        ("hky", [1, 3, 1, 1, 3, 1], 200, False),
        ("hky", [1, 3, 1, 1, 3, 1], 200, True),
    ],
)
def test_pruning_agrees_with_a_plain_reference(text, exchanges, n, batched):
    """With 200 tips the branches are so short that a site's likelihood is far below the smallest float64."""
    rng, model = np.random.default_rng(2), parse_locus_model(text, LocusModel())
    loci, trees = zip(
        *(random_locus(rng, size, n, 150, 0.05 if n < 100 else 1e-6) for size in (n, n // 2, 2)), strict=True
    )
    medians = scipy.stats.gamma.ppf((np.arange(model.gamma_categories) + 0.5) / model.gamma_categories, 0.6)
    frequencies = np.array(VALUES["frequencies"] if model.has("frequencies") else [0.25] * 4)
    expected = [
        plain_log_likelihood(
            locus, tree, exchanges, frequencies, medians / medians.mean(), 0.25 * model.invariant_sites
        )
        for locus, tree in zip(loci, trees, strict=True)
    ]
    genes, function = stack(trees), likelihood_function(model, loci, batched)
    value, slope = jax.jit(
        jax.value_and_grad(lambda s, genes: function(genes._replace(height=genes.height * s)).sum())
    )(1.0, genes)
    plain = jax.jit(function)
    np.testing.assert_allclose(plain(genes), expected, rtol=1e-10)
    assert float(value) == pytest.approx(sum(expected), rel=1e-10)
    up, down = (plain(genes._replace(height=genes.height * s)).sum() for s in (1 + 1e-5, 1 - 1e-5))
    assert float(slope) == pytest.approx(float(up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("text", ["hky", "gtr+g4+i"])
def test_single_precision_keeps_the_likelihood_and_survives_underflow(text):
    """At the first locus a site's likelihood is far below the smallest float32. The last is as long as a locus may be."""
    rng, model = np.random.default_rng(3), parse_locus_model(text, LocusModel())
    loci, trees = zip(
        *(random_locus(rng, n, 32, 60, step) for n, step in ((32, 1e-5), (9, 0.01), (32, 1e-3))), strict=True
    )
    constant = tuple("ACGT" * 5000 for _ in range(32))
    loci, genes = (*loci[:2], replace(loci[2], sequences=constant)), stack(trees)

    def value_and_gradient(single):
        function = likelihood_function(model, loci, single_precision=single)
        gradient = jax.jit(jax.grad(lambda height: function(genes._replace(height=height)).sum()))(genes.height)
        return np.asarray(jax.jit(function)(genes)), np.asarray(gradient)

    (value, gradient), (exact, exact_gradient) = value_and_gradient(True), value_and_gradient(False)
    assert value[0] == pytest.approx(exact[0], rel=1e-13)
    assert 0 < abs(value[1] - exact[1]) < 1e-3 and 0 < abs(value[2] - exact[2]) < 0.01
    assert (abs(gradient - exact_gradient).max(1) < 1e-4 * abs(exact_gradient).max(1)).all()


@pytest.mark.parametrize(("text", "n", "step"), [("gtr+g4+i", 9, 0.02), ("jc", 2, 0.1), ("hky", 64, 1e-5)])
def test_the_gpus_kernel_agrees_with_its_plain_twin(text, n, step, monkeypatch):
    """The last tree is balanced, and so fills the kernel's stack. With 64 tips, unscaled partials would underflow."""
    rng, model = np.random.default_rng(6), parse_locus_model(text, LocusModel())
    loci, trees = zip(*(random_locus(rng, size, n, 100, step) for size in (n, max(n // 2, 2), 2, n)), strict=True)
    genes = stack([*trees[:3], trees[3]._replace(children=np.arange(2 * n - 2).reshape(-1, 2))])
    monkeypatch.setattr(likelihood, "log_variable_sites", partial(likelihood.log_variable_sites, interpret=True))
    kernel = likelihood_function(model, loci, True, on_gpu=True, single_precision=True)
    chains = stack([genes, genes._replace(height=2 * genes.height)])
    found, exact = (jax.jit(jax.vmap(each))(chains) for each in (kernel, likelihood_function(model, loci)))
    assert 0 < abs(found - exact).max() < 2e-3


def test_a_batch_draws_the_ancestral_bases_that_a_cpu_does():
    rng, model = np.random.default_rng(4), parse_locus_model("hky+g2", LocusModel())
    loci, trees = zip(*(random_locus(rng, size, 7, 150, 0.05) for size in (7, 3, 2)), strict=True)
    spec, data = ModelSpec(Taxa((1, 1), 0), "yule", False, (model,) * 3, 0), Dataset({"a": 2}, loci)
    packed = pack(data, packing_for(data))._replace(columns=columns_of(data, 7))
    sites = {name: np.array([VALUES[name]] * 3) for name in VALUES if spec.uses(name)} | {"rate": np.ones(2)}

    @partial(jax.jit, static_argnums=0)
    def drawn(plan, loci, genes):
        keys = fold(jnp.uint64(1), jnp.arange(3))
        return with_ancestral_bases(keys, spec, plan, loci, process_of(spec, sites), genes).changes

    walked, at_once = (drawn(plan, packed, stack(trees)) for plan in (Plan(one_kernel=True), Plan(batched=True)))
    assert walked.kinds[4:].sum() > 10
    jax.tree.map(np.testing.assert_array_equal, at_once, walked)


@pytest.mark.parametrize(("text", "n", "step"), [("gtr+g4", 7, 0.05), ("hky", 70, 1e-4)])
def test_the_likelihood_given_ancestral_bases_has_on_average_the_slope_of_pruning(text, n, step):
    """Fisher's identity. Pruning is the plain twin; with 70 tips the partials would underflow unless they were scaled."""
    rng, model = np.random.default_rng(4), parse_locus_model(text, LocusModel())
    loci, trees = zip(*(random_locus(rng, size, n, 150, step) for size in (n, 3)), strict=True)
    spec, data = ModelSpec(Taxa((1, 1), 0), "yule", False, (model,) * 2, 0), Dataset({"a": 2}, loci)
    packed = jax.tree.map(jnp.asarray, pack(data, packing_for(data))._replace(columns=columns_of(data, n)))
    sites = {name: np.array([VALUES[name]] * 2) for name in VALUES if spec.uses(name)} | {"rate": np.ones(1)}
    genes = jax.tree.map(jnp.asarray, stack(trees))

    def slope(loci):
        def value(sites, height):
            return log_likelihood(spec, Plan(), loci, process_of(spec, sites), genes._replace(height=height)).sum()

        of_sites, of_heights = jax.grad(value, (0, 1))(sites, genes.height)
        del of_sites["frequencies"]  # their slope depends on how they are continued off their simplex
        return ravel_pytree((of_sites, of_heights))[0]

    def drawn(key):
        keys = fold(key, jnp.arange(2))
        return slope(with_ancestral_bases(keys, spec, Plan(one_kernel=True), packed, process_of(spec, sites), genes))

    slopes, exact = jax.jit(lambda keys: (jax.lax.map(drawn, keys), slope(packed)))(
        fold(jnp.uint64(1), jnp.arange(1000))
    )
    error = slopes.std(0) / len(slopes) ** 0.5 + 1e-4 * abs(exact)
    assert (abs(slopes.mean(0) - exact) <= 4.5 * error).all()


@pytest.mark.parametrize(("text", "n", "step"), [("gtr+g4+i", 9, 0.02), ("hky", 120, 1e-5)])
def test_pruning_only_what_changed_agrees_with_pruning_all(text, n, step):
    """Each tree differs from the last in one height, or altogether. With 120 tips, unscaled partials would underflow."""
    rng, model = np.random.default_rng(5), parse_locus_model(text, LocusModel())
    locus, tree = random_locus(rng, n, n, 150, step)
    trees = [
        tree,
        tree._replace(height=tree.height * np.where(np.arange(n - 1) == 2, 1.01, 1)),
        random_locus(rng, n, n, 6, step)[1],
        tree,
    ]
    spec, data = ModelSpec(Taxa((1, 1), 0), "yule", False, (model,), 0), Dataset({"a": 2}, (locus,))
    loci, process = (
        jax.tree.map(jnp.asarray, pack(data, packing_for(data))),
        process_of(spec, {k: np.array([v]) for k, v in VALUES.items()}),
    )
    chunks = Chunk(loci.codes, loci.weights, log_invariant(process, loci) if model.invariant_sites else None)

    def both(pruned, tree):
        own, slotted = jax.tree.map(lambda x: x[0], process), tree._replace(slot=jnp.arange(n - 1))
        pruned, value = prune_changes(pruned, own, slotted, chunks, 0, loci.chunks)
        return pruned, (
            value,
            log_likelihood(spec, Plan(), loci, process, jax.tree.map(lambda x: x[None], tree))[0],
        )

    start = with_tips(blank(len(loci.codes), n, model.gamma_categories, loci.codes.shape[2]), chunks, 0, loci.chunks)
    fast, plain = jax.lax.scan(both, start, stack(trees))[1]
    np.testing.assert_allclose(fast, plain, atol=2e-3, rtol=0)
    assert len(set(plain.tolist())) == 3


@needs_program("beast-mcmc")
def test_gtr_gamma_invariant_likelihood_is_beasts(tmp_path):
    locus, tree = random_locus(np.random.default_rng(3), 7, 7, 40, 0.05)
    ours = jax.jit(likelihood_function(parse_locus_model("gtr+g4+i", LocusModel()), [locus]))(stack([tree]))
    assert float(ours[0]) == pytest.approx(beast_log_likelihood(locus, tree, VALUES, tmp_path), abs=1e-6)


def test_gamma_rates_are_the_medians():
    shape = np.geomspace(0.02, 500, 40)
    medians = scipy.stats.gamma.ppf((np.arange(6) + 0.5) / 6, shape[:, None])
    np.testing.assert_allclose(gamma_rates(shape, 6), medians / medians.mean(1, keepdims=True), atol=1e-9)
