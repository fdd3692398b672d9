"""Walking gene trees up the species history, against the tables of all pairs that it spares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from joint_draws import capacity, joint_draw, moderate_priors, stack

from allopp_ppl.model.placement import place
from allopp_ppl.moves.responses.carry import carry, waits_of
from allopp_ppl.moves.species.origin import CELLS, tally_cells
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.thresholds import TABLE_SEQUENCES
from allopp_ppl.trees.gene_tree import parents

pytestmark = pytest.mark.usefixtures("x64")


def plain_tables(segments, tree):
    """Each coalescence's segment, and the lineages that leave each segment."""
    under = {leaf: [tree.tip_of[leaf]] for leaf in range(tree.size)}
    located = []
    for node, (children, height) in enumerate(zip(tree.children[: tree.size - 1], tree.height, strict=False)):
        tips = under[tree.capacity + node] = under[children[0]] + under[children[1]]
        holds = segments.on_path[tips].all(0) & (segments.bottom <= height) & (height < segments.top)
        located.append(np.flatnonzero(holds).item())
    return located, segments.on_path[tree.tip_of[: tree.size]].sum(0) - segments.above[located].sum(0)


@pytest.mark.parametrize("one_kernel", [False, True])
def test_placing_and_carrying_agree_with_plain_tables(one_kernel):
    model = prior_model([2, 2, 4, 6, 8], 3, "jc", moderate_priors(), {"strays": "on"}).planned(one_kernel=one_kernel)
    rng = np.random.default_rng(1)

    def placed_and_carried(draw):
        state = begin(model, *draw).state
        sites = {name: value * (1.3 if name.startswith("theta") else 1) for name, value in state.sites.items()}
        old, new = (model.segments(state.topology, each) for each in (state.sites, sites))
        genes, waits = carry(model, waits_of(model, state), new, state.genes)[0], waits_of(model, state).wait
        kept = waits_of(model, state._replace(sites=sites, genes=genes)).wait
        pairs = [(each, trees, place(each, trees, one_kernel)) for each, trees in ((old, state.genes), (new, genes))]
        return pairs, jnp.where(genes.real, kept - waits, 0.0)

    draws = stack([joint_draw(rng, model, Design(1, 0.3)) for _ in range(30)])
    pairs, lost = jax.device_get(jax.jit(lambda draws: jax.lax.map(placed_and_carried, draws))(draws))
    assert abs(lost).max() < 1e-8
    assert (pairs[0][2].segment != pairs[1][2].segment).any()
    for segments, genes, placement in pairs:
        for index in np.ndindex(genes.size.shape):
            tree, own = jax.tree.map(lambda x, index=index: x[index], (genes, placement))
            table = jax.tree.map(lambda x, draw=index[0]: x[draw], segments)
            located, leaving = plain_tables(table, tree)
            assert own.fits and own.segment[: tree.size - 1].tolist() == located
            assert own.leaving.tolist() == leaving.tolist()


def test_placing_ends_although_a_trajectory_has_diverged():
    model = prior_model([2, 2, 4], 2, "jc", moderate_priors(), {}).planned(one_kernel=True)

    def leaving(draw, heights):
        state = begin(model, *draw).state
        sites = {**state.sites, "node_height": state.sites["node_height"] * heights}
        return model.place(model.segments(state.topology, sites), state.genes).leaving[:, model.spec.taxa.nodes - 1]

    draw = joint_draw(np.random.default_rng(1), model, Design(1, 0.0))
    for heights in (1.0, np.inf, np.nan):
        assert jax.jit(leaving)(draw, np.array(heights)).tolist() == [1, 1]


def test_the_cells_of_a_strand_hold_its_coalescences_and_its_pairs():
    model, rng = prior_model([2, 2, 4], 20, "jc", moderate_priors(), {}), np.random.default_rng(1)
    strands = np.array([2, 3])

    def tallied(draw):
        state = begin(model, *draw).state
        segments = model.segments(state.topology, state.sites)
        return segments, state.genes, tally_cells(model, segments, state.genes, jnp.asarray(strands), jnp.ones(2, bool))

    segments, genes, cells = jax.device_get(jax.jit(tallied)(joint_draw(rng, model, Design(5, 0.2))))
    assert cells.events.sum() > 10
    for strand, events, exposure in zip(strands, cells.events, cells.exposure, strict=True):
        edges, counts, pairs = np.linspace(0, segments.top[segments.up[strand]], CELLS + 1), 0, 0
        for locus in range(len(genes.size)):
            tree = jax.tree.map(lambda x, locus=locus: x[locus], genes)
            is_inside = np.isin(plain_tables(segments, tree)[0], [strand, segments.up[strand]])
            own = np.histogram(tree.height[: tree.size - 1][is_inside], edges)[0]
            lineages = (tree.tip_of[: tree.size] == strand).sum() - np.r_[0, own.cumsum()]
            counts, pairs = counts + own, pairs + lineages * (lineages - 1) / 2
        assert events.tolist() == counts.tolist()
        np.testing.assert_allclose(exposure, (pairs[1:] + pairs[:-1]) / 2 * edges[1])


@pytest.mark.parametrize("individuals", [1, TABLE_SEQUENCES // 4 + 1])
def test_parents_are_the_inverse_of_children_in_small_trees_and_in_large(individuals):
    model, design = prior_model([2, 2, 4], 6, "jc", moderate_priors(), {}), Design(individuals, 0.3)
    genes, n = joint_draw(np.random.default_rng(1), model, design)[1].genes, capacity(model, design)
    for found, children, size in zip(jax.jit(jax.vmap(parents))(genes), genes.children, genes.size, strict=True):
        expected = np.arange(2 * n - 1)
        expected[children[: size - 1]] = n + np.arange(size - 1)[:, None]
        assert found.tolist() == expected.tolist()
