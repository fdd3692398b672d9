"""Shifts (scale moves): random walks on the species history's heights, its θ, η and λ, along one direction at a time.

They are taken on the log scale. A hybridization's height is the logit of its place between its two bounds, so it goes along
when they move.
"""

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain, Tuning
from allopp_ppl.moves.chance import Key, fold, two_humped, uniforms
from allopp_ppl.moves.entries import (
    hybrid_odds,
    in_use,
    is_linear,
    relative_values,
    shifted_sites,
    site_of_entry,
)
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, once
from allopp_ppl.trees.hybridizations import hybrid_bounds, place_hybridizations
from allopp_ppl.trees.taxa import Taxa

HEIGHT, THETA, ALL_THETAS, ALL_HEIGHTS, TRADE_OFF, RIDGE, HYBRIDIZATION = range(7)
DEPTH = 6.0  # θ above the root is about 4η, and a few lineages take about 1.5θ to coalesce


def shift(state: State, taxa: Taxa, change: Float[Array, " entry"], log_hastings: Float[Array, ""]) -> Proposal:
    """`log_hastings` is that of `change`, on the scale of the walk."""
    change = jnp.where(in_use(taxa, state), change, 0.0)
    start = 0
    factors = {}
    for name, size in shifted_sites(taxa):
        factors[name] = change[start : start + size].reshape(state.sites[name].shape)
        start += size
    hybrid = factors.pop("hybrid_height", None)
    sites = {**state.sites, **{name: state.sites[name] * jnp.exp(factor) for name, factor in factors.items()}}
    log_hastings += jnp.where(site_of_entry(taxa) == "hybrid_height", 0.0, change).sum()
    if hybrid is not None:
        odds = hybrid_odds(taxa, state)
        low, high = hybrid_bounds(taxa, state.topology, state.sites)
        new_odds = odds * jnp.exp(hybrid)
        sites["hybrid_height"], room = place_hybridizations(
            taxa, state.topology, sites["node_height"], sigmoid(jnp.log(new_odds))
        )
        stretch = room / (high - low) * ((1 + odds) / (1 + new_odds)) ** 2
        log_hastings += (jnp.log(jnp.maximum(stretch, 0.0)) + hybrid).sum()
    return unchanged(state)._replace(sites=sites, log_hastings=log_hastings)


def draw_change(
    key: Key, taxa: Taxa, state: State, tuning: Tuning, move: Array, variant: Array
) -> tuple[Int[Array, ""], Float[Array, " entry"], Float[Array, ""]]:
    """An entry, picked the more often the slower it mixes; the change in all entries; and its log Hastings ratio."""
    site = site_of_entry(taxa)
    uniform = uniforms(key, 2)
    index = np.arange(len(site))
    is_height = np.char.endswith(site, "height")
    is_theta = np.char.startswith(site, "theta")
    on_ridge = (is_height | is_theta) & (index > 0)  # ridges are relative to the root
    eligible = np.stack([is_height, is_theta, site == "eta", index == 0, index == 0, on_ridge, site == "hybrid_height"])
    entry = choose(uniform[0], jnp.asarray(eligible)[variant] * in_use(taxa, state) * tuning.slowness)
    step = two_humped(fold(key, 0)) * jnp.exp(tuning.log_shift[move, entry])

    # One θ walks on its own scale, in units of η and reflected at 0. On the log scale it would linger in the long left tail.
    values = once(relative_values(taxa, state))
    alone = jnp.asarray(is_theta)[entry]
    theta = jnp.exp(values[entry])
    eta = state.sites["eta"] / state.sites["node_height"][0]
    growth = jnp.abs(theta + step * eta) - theta
    step, growth = once((jnp.where(alone, jnp.log1p(growth / theta), step), growth))

    # With few loci the overall scales have a narrow mode beside a wide plateau, so their steps come in many sizes.
    stride = step * 5 ** (2 * uniform[1] - 1)
    along = tuning.ridges[entry] * jnp.where(jnp.asarray(is_linear(taxa))[entry], growth, step)
    change = jnp.where(index == entry, step, jnp.where((variant == RIDGE) & ~(alone & (site == "eta")), along, 0.0))
    heights = 1.0 * (site == "node_height") - (site == "lambda")
    thetas = 1.0 * (is_theta | (site == "eta"))
    # A gene tree's depth is about root + DEPTH·η. Keeping that sum, the log of their ratio takes the step.
    share = DEPTH * eta / (1 + DEPTH * eta)
    traded = stride * thetas - jnp.log1p(share * jnp.expm1(stride)) * (heights + thetas)
    for kind, overall in ((ALL_THETAS, stride * thetas), (ALL_HEIGHTS, stride * heights), (TRADE_OFF, traded)):
        change = jnp.where(variant == kind, overall, change)
    return entry, once(change), jnp.where(alone, -step, 0.0)


def _propose(turn: Turn, direction: Array, chain: Chain) -> Proposal:
    taxa = turn.model.spec.taxa
    entry, change, log_hastings = draw_change(turn.key, taxa, chain.state, chain.tuning, turn.move, direction)
    return shift(chain.state, taxa, change, log_hastings)._replace(entry=entry)


def _move(name: str, direction: int, response: Part) -> Move:
    return Move(name, METROPOLIS_HASTINGS, Part(_propose, Input.HISTORY, direction), response=response)


MOVES = [
    _move("height", HEIGHT, STILL),
    _move("theta", THETA, STILL),
    _move("ridge", RIDGE, STILL),
    _move("all heights", ALL_HEIGHTS, STILL),
    _move("all heights, carry", ALL_HEIGHTS, CARRY),
    _move("all thetas, carry", ALL_THETAS, CARRY),
    _move("heights for thetas, carry", TRADE_OFF, CARRY),
    _move("ridge, carry", RIDGE, CARRY),
    _move("hybridization", HYBRIDIZATION, STILL),
]
