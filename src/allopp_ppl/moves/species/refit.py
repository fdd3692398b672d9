"""New θ and hybridization heights for a split or a merge, by importance resampling (multiple-try Metropolis).

Many loci pin the rate of coalescence along each strand, so values from the prior hardly ever fit. Of many such candidates one
is chosen by the log likelihood that it would be expected to have, if the present history were true.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax
from jaxtyping import Array, Bool, Float

from allopp_ppl.model.priors import Priors
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.species.spare_thetas import draw_theta, log_theta_density
from allopp_ppl.trees.arrays import choose, once, running_total, select

# The cells along a branch. Most lineages coalesce near its foot.
EDGES = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.78, 1.0])
CELLS = (EDGES[1:] + EDGES[:-1]) / 2
Profile = Float[Array, "candidate leg place cell"]  # θ along the two children's branches, and above their joint


class Joint(NamedTuple):
    """The surroundings of a speciation below one hybridization, or above two."""

    floor: Float[Array, " child"]
    foot_theta: Float[Array, " child"]
    is_leg: Bool[Array, " child"]  # of a later hybridization, so that its θ is constant
    shares_theta: Bool[Array, ""]  # the children do, when merged
    height: Float[Array, ""]  # when merged
    heights: Float[Array, " leg"]  # when split
    ceiling: Float[Array, " leg"]
    top_theta: Float[Array, " leg"]
    pairs: Float[Array, "leg place"]  # about how many pairs of gene lineages bear on each place, over all loci


class Parting(NamedTuple):
    """What differs between the two histories. Merged, the hybridization's two entries are equal."""

    rootward: Float[Array, "*candidate 2"]  # the θ below the joint: of each child if merged, and of each leg if split
    hybrid_theta: Float[Array, "*candidate 2"]
    hybrid_height: Float[Array, "*candidate 2"]


def _bounds(joint: Joint, is_split: Array) -> tuple[Array, Array]:
    return jnp.where(is_split, joint.floor, joint.height), jnp.where(is_split, joint.heights, joint.ceiling).min()


def _is_free(joint: Joint, is_split: Array) -> Parting:
    second = np.array([False, True])
    return Parting(is_split | ~second | ~joint.shares_theta, is_split | ~second, is_split | ~second)


def _draw(key: Key, count: int, priors: Priors, eta: Array, joint: Joint, is_split: Array) -> Parting:
    uniform = uniforms(key, 3, count, 2)
    low, high = _bounds(joint, is_split)
    drawn = (
        draw_theta(uniform[0], eta, float(priors.rootward_shape)),
        draw_theta(uniform[1], eta, float(priors.hybrid_shape)),
        low[None, :] + uniform[2] * (high - low)[None, :],
    )
    free = _is_free(joint, is_split)
    return once(Parting._make(jnp.where(own[None, :], x, x[:, :1]) for x, own in zip(drawn, free, strict=True)))


def _log_density(parting: Parting, priors: Priors, eta: Array, joint: Joint, is_split: Array) -> Float[Array, ""]:
    low, high = _bounds(joint, is_split)
    terms = (
        log_theta_density(parting.rootward, eta, float(priors.rootward_shape)),
        log_theta_density(parting.hybrid_theta, eta, float(priors.hybrid_shape)),
        -jnp.log(high - low),
    )
    return jnp.where(jnp.stack(_is_free(joint, is_split)), jnp.stack(terms), 0.0).sum()


def _lengths(joint: Joint, is_split: Array) -> Float[Array, "leg place"]:
    height = jnp.where(is_split, joint.heights, joint.height)[:, None]
    return jnp.concatenate([height - joint.floor[None, :], joint.ceiling[:, None] - height], 1)


def _profile(joint: Joint, parting: Parting, is_split: Array) -> Profile:
    """Each place is a ramp, up to a hybridization if it has one, and then a leg's constant θ."""
    rootward, hybrid_theta, hybrid_height = parting
    lengths = _lengths(joint, is_split)[None]
    shape = len(rootward), 2, 2

    def places(children: Array, above: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(children, shape), jnp.broadcast_to(above, shape[:2])[..., None]], 2)

    top = joint.top_theta[None, :]
    child_end = jnp.where(is_split, hybrid_theta, rootward)
    start = places(
        jnp.where(joint.is_leg[None, :], child_end, joint.foot_theta[None, :])[:, None, :],
        jnp.where(is_split, 2 * rootward, rootward.sum(1, keepdims=True)),
    )
    end = places(child_end[:, None, :], jnp.where(is_split, top, hybrid_theta))
    ramp = places(
        jnp.where(is_split, (hybrid_height - joint.floor[None, :])[:, None, :] / lengths[..., :2], 1.0),
        jnp.where(is_split, 1.0, (hybrid_height - joint.height) / lengths[..., 2]),
    )
    start, end, ramp, leg = (x[..., None] for x in once((start, end, ramp, places(rootward[:, :, None], top))))
    along = CELLS[None, None, None, :] / ramp
    return once(jnp.where(along < 1, start + (end - start) * along, leg))


def _log_chances(joint: Joint, present: Array, is_split: Array, candidates: Profile) -> Float[Array, " candidate"]:
    """By the Kullback-Leibler divergence of a pair's time to coalescence."""
    hazard = _lengths(joint, is_split)[:, :, None] * np.diff(EDGES)[None, None, :] / present
    events = once(joint.pairs[:, :, None] * jnp.exp(hazard - running_total(hazard)) * -jnp.expm1(-hazard))
    ratio = (present[None] / candidates).astype(jnp.float32)
    return log_softmax((events[None] * once(jnp.log(ratio) - ratio)).sum((1, 2, 3)))


def refit(
    key: Key, count: int, priors: Priors, eta: Array, joint: Joint, old: Parting, splitting: Array
) -> tuple[Parting, Float[Array, ""]]:
    """The values after the jump, and their log Hastings ratio. The way back has the old ones among its candidates."""
    there, here = (
        _draw(fold(key, k), count, priors, eta, joint, kind) for k, kind in enumerate((splitting, ~splitting))
    )
    here = select(jnp.arange(count) == 0, Parting._make(x[None] for x in old), here)
    ahead = _profile(joint, there, splitting)
    behind = _profile(joint, here, ~splitting)
    forward = _log_chances(joint, behind[0], ~splitting, ahead)
    chosen = choose(uniforms(key), jnp.exp(forward))
    new = Parting._make(x[chosen] for x in there)
    log_back = _log_chances(joint, ahead[chosen], splitting, behind)[0] + _log_density(
        old, priors, eta, joint, ~splitting
    )
    return new, log_back - forward[chosen] - _log_density(new, priors, eta, joint, splitting)
