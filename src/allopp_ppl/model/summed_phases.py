"""The likelihood summed over a `Choice`: at each site the haplotypes either stay, or take one other phase.

Under a consensus the sites choose independently. A mosaic ties each to the next, so the choices are a hidden Markov chain of two
states. Its 2 × 2 matrices are multiplied in pairs, which takes as many steps as the locus's length has binary digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from allopp_ppl.data.packing import Choice, Reads
from allopp_ppl.model.phases import (
    Haplotypes,
    by_individual,
    by_locus,
    chances_of,
    chunks_by_locus,
    is_site,
    showings,
    switches,
)
from allopp_ppl.trees.arrays import add, once
from allopp_ppl.trees.species_tree import Sites

FLOOR = -300.0  # of a log weight within a chain, so that no product is 0 throughout
PASSING = np.eye(2)[:, :, None, None]

LogSites = Float[Array, "2 chunk site"]  # each site's log likelihood in either phase


class Spans(NamedTuple):
    """For runs of sites: the weight of each choice just before the run with each choice at its end, over exp(`log_scale`)."""

    weight: Float[Array, "2 2 span row"]
    log_scale: Float[Array, "span row"]


def choice_between(reads: Reads, present: Haplotypes, other: Haplotypes) -> Choice:
    """`other` must follow from `present` by a map that is its own inverse, and the same at all sites of a mosaic."""
    here, there = (by_individual(reads, each) for each in (present, other))
    gained = switches(reads, here, there).astype(np.int8) - switches(reads, here, here)
    return Choice(jnp.stack([present, other]), jnp.stack([showings(reads, here), showings(reads, there)]), gained)


def weighed(reads: Reads, choice: Choice, sites: Sites) -> Choice:
    """With the reads' own say, at these rates."""
    chances = chances_of(sites, reads.arrangements)
    individuals = range(reads.rows.shape[1])
    odds = bond = None
    if "missed_rate" in sites:
        present, other = chances.showing[choice.showings]
        odds = once(add(other[:, k] - present[:, k] for k in individuals))
    if "switch_rate" in sites:
        cost = once((chances.switch - chances.stay)[reads.locus])
        bond = once(add(choice.switches[:, k] * cost[:, k, None] for k in individuals))
    return choice._replace(log_odds=odds, log_bond=bond)


def _log_odds(reads: Reads, choice: Choice, log_sites: LogSites) -> Float[Array, "chunk site"]:
    odds = log_sites[1] - log_sites[0] + (0.0 if choice.log_odds is None else choice.log_odds)
    return jnp.where(is_site(reads), odds, -jnp.inf)


def _halves(spans: Spans) -> tuple[Spans, Spans]:
    """An odd number is made even by a span that passes the choice on."""
    weight, log_scale = spans
    if len(log_scale) % 2:
        weight = jnp.concatenate([weight, jnp.broadcast_to(PASSING, weight[:, :, :1].shape)], 2)
        log_scale = jnp.pad(log_scale, ((0, 1), (0, 0)))
    return Spans(weight[:, :, ::2], log_scale[::2]), Spans(weight[:, :, 1::2], log_scale[1::2])


def _products(spans: Spans) -> list[Spans]:
    """From these spans to whole rows."""
    levels = [spans]
    while len(levels[-1].log_scale) > 1:
        left, right = _halves(levels[-1])
        weight = once(add(left.weight[:, k, None] * right.weight[None, k] for k in range(2)))
        size = weight[0, 0] + weight[0, 1] + weight[1, 0] + weight[1, 1]
        levels.append(once(Spans(weight / size[None, None], left.log_scale + right.log_scale + jnp.log(size))))
    return levels


def _chain(
    reads: Reads, odds: Float[Array, "chunk site"], bond: Float[Array, "chunk site"]
) -> tuple[list[Spans], list[Spans]]:
    """The products of the sites in each chunk, and of the chunks in each locus. `bond` weighs a change of choice."""
    lean = jnp.maximum(odds.T, 0.0)
    logs = jnp.maximum(-lean, FLOOR), odds.T - lean, jnp.clip(bond.T, FLOOR, -FLOOR)
    stay, take, change = once(tuple(map(jnp.exp, logs)))
    within = _products(Spans(jnp.array([[stay, change * take], [change * stay, take]]), lean))
    index = chunks_by_locus(reads).T
    weight = jnp.where(
        reads.has_chunk.T[None, None], within[-1].weight[:, :, 0].at[:, :, index].get(mode="clip"), PASSING
    )
    return within, _products(Spans(weight, within[-1].log_scale[0].at[index].get(mode="fill", fill_value=0.0)))


def log_gain(reads: Reads, choice: Choice, log_sites: LogSites) -> Float[Array, " locus"]:
    """The sum over all choices, over the present one."""
    odds = _log_odds(reads, choice, log_sites)
    if choice.log_bond is None:
        return by_locus(reads, jnp.logaddexp(odds, 0.0).sum(1))
    weight, log_scale = _chain(reads, odds, choice.log_bond)[1][-1]
    return (jnp.log(weight[0, 0] + weight[0, 1]) + log_scale)[0]


def _filled_in(
    uniform: Float[Array, "span row"], levels: list[Spans], start: Array, end: Array
) -> Bool[Array, "span row"]:
    """The choice at the end of each first span, from those before and at the end of each row. It halves each span in turn."""
    takes = end[None]
    for spans in reversed(levels[:-1]):
        left, right = _halves(spans)
        count = len(spans.log_scale)
        before = jnp.concatenate([start[None], takes[:-1]])
        stay, take = (
            jnp.where(before, left.weight[1, k], left.weight[0, k])
            * jnp.where(takes, right.weight[k, 1], right.weight[k, 0])
            for k in range(2)
        )
        own = jnp.pad(uniform[: count // 2], ((0, count % 2), (0, 0)), constant_values=0.5)
        uniform = uniform[count // 2 :]
        takes = once(jnp.stack([own * (stay + take) < take, takes], 1).reshape(-1, len(end))[:count])
    return takes


def drawn_choices(
    uniform: Float[Array, "chunk site"],
    of_ends: Float[Array, "locus place"],
    reads: Reads,
    choice: Choice,
    log_sites: LogSites,
) -> Bool[Array, "chunk site"]:
    """Along a chain, the ends of the chunks come first."""
    odds = _log_odds(reads, choice, log_sites)
    if choice.log_bond is None:
        return uniform < jax.nn.sigmoid(odds)
    within, across = _chain(reads, odds, choice.log_bond)
    index = chunks_by_locus(reads).T
    whole = across[-1].weight[0, :, 0]
    ends = _filled_in(of_ends.T[1:], across, jnp.zeros(index.shape[1], bool), of_ends[:, 0] * whole.sum(0) < whole[1])
    starts = jnp.pad(ends[:-1], ((1, 0), (0, 0)))
    start, end = (jnp.zeros(len(uniform), bool).at[index].set(each, mode="drop") for each in (starts, ends))
    return _filled_in(uniform.T, within, start, end).T
