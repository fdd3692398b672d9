"""Heights and θ keep their slots when another part of the topology changes."""

import jax
import numpy as np
import pytest
from joint_draws import joint_draw, moderate_priors, stack

from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.trees.anchors import anchored, no_anchors, renewed
from allopp_ppl.trees.species_tree import arrange, free_values, spread


@pytest.mark.parametrize(
    ("ploidies", "settings"), [([2, 2, 2, 2, 4, 4, 6], {"hybridizations": "infer"}), ([2, 2, 4, 6], {"model": "mul"})]
)
def test_a_shared_clade_keeps_its_slot_and_no_value_is_lost(x64, ploidies, settings):
    model, rng = prior_model(ploidies, 1, "jc", moderate_priors(), settings), np.random.default_rng(1)
    taxa = model.spec.taxa

    def renumbered(pair):
        (before, _), (plain, history) = (arrange(taxa, each) for each in pair)
        anchors = renewed(taxa, before, no_anchors(taxa))
        after = anchored(taxa, plain, anchors)
        values = [spread(taxa, each, free_values(taxa, each, history)) for each in (plain, after)]
        return before, plain, after, anchored(taxa, after, renewed(taxa, after, anchors)), values

    histories = [joint_draw(rng, model, Design(1, 0.0))[1].history for _ in range(60)]
    results = jax.device_get(jax.jit(jax.vmap(renumbered))((stack(histories[::2]), stack(histories[1::2]))))
    shifted = 0
    for k in range(30):
        before, plain, after, again, values = jax.tree.map(lambda x, k=k: x[k], results)
        assert jax.tree.all(jax.tree.map(np.array_equal, after, again))
        assert np.array_equal(values[0].height, values[1].height)
        in_use = plain.up != np.arange(taxa.segments)
        assert np.array_equal(values[0].theta[in_use], values[1].theta[in_use])
        old, default, new = (
            {
                each.above[: taxa.tips, node].tobytes(): slot
                for slot, node in enumerate(each.heights.owner)
                if each.heights.active[slot]
            }
            for each in (before, plain, after)
        )
        assert all(new[clade] == old[clade] for clade in old.keys() & new.keys())
        shifted += any(default[clade] != old[clade] for clade in old.keys() & new.keys())
    assert shifted > 0, "no pair of histories put the anchors to work"
