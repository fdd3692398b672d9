"""Which way a shift goes, and how far."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.shift import in_use, relative_values, site_of_entry, two_humped
from allopp_ppl.moves.state import State
from allopp_ppl.sampler.adaptation import Tuning, is_linear
from allopp_ppl.sampler.schedule import ALL_HEIGHTS, ALL_THETAS, RIDGE, TRADE_OFF
from allopp_ppl.trees.arrays import choose, once
from allopp_ppl.trees.taxa import Taxa

DEPTH = 6.0  # θ above the root is about 4η, and a few lineages take about 1.5θ to coalesce


def draw_change(
    key: Key, taxa: Taxa, state: State, tuning: Tuning, move: Array, variant: Array
) -> tuple[Int[Array, ""], Float[Array, " entry"], Float[Array, ""]]:
    """An entry, picked the more often the slower it mixes; the change in all entries; and its log Hastings ratio."""
    site, uniform = site_of_entry(taxa), uniforms(key, 2)
    index, is_height, is_theta = (
        np.arange(len(site)),
        np.char.endswith(site, "height"),
        np.char.startswith(site, "theta"),
    )
    on_ridge = (is_height | is_theta) & (index > 0)  # ridges are relative to the root
    eligible = np.stack([is_height, is_theta, site == "eta", index == 0, index == 0, on_ridge, site == "hybrid_height"])
    entry = choose(uniform[0], jnp.asarray(eligible)[variant] * in_use(taxa, state) * tuning.slowness)
    step = two_humped(fold(key, 0)) * jnp.exp(tuning.log_shift[move, entry])

    # One θ walks on its own scale, in units of η and reflected at 0. On the log scale it would linger in the long left tail.
    values, alone = once(relative_values(taxa, state)), jnp.asarray(is_theta)[entry]
    theta, eta = jnp.exp(values[entry]), state.sites["eta"] / state.sites["node_height"][0]
    growth = jnp.abs(theta + step * eta) - theta
    step, growth = once((jnp.where(alone, jnp.log1p(growth / theta), step), growth))

    # With few loci the overall scales have a narrow mode beside a wide plateau, so their steps come in many sizes.
    stride = step * 5 ** (2 * uniform[1] - 1)
    along = tuning.ridges[entry] * jnp.where(jnp.asarray(is_linear(taxa))[entry], growth, step)
    change = jnp.where(index == entry, step, jnp.where((variant == RIDGE) & ~(alone & (site == "eta")), along, 0.0))
    heights, thetas = 1.0 * (site == "node_height") - (site == "lambda"), 1.0 * (is_theta | (site == "eta"))
    # A gene tree's depth is about root + DEPTH·η. Keeping that sum, the log of their ratio takes the step.
    share = DEPTH * eta / (1 + DEPTH * eta)
    traded = stride * thetas - jnp.log1p(share * jnp.expm1(stride)) * (heights + thetas)
    for kind, overall in ((ALL_THETAS, stride * thetas), (ALL_HEIGHTS, stride * heights), (TRADE_OFF, traded)):
        change = jnp.where(variant == kind, overall, change)
    return entry, once(change), jnp.where(alone, -step, 0.0)
