"""How a move declares itself. The sweep is built from these declarations alone (see docs/sampler.md)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chance import Key, locus_keys, uniforms
from allopp_ppl.moves.workload import Effort, Workload


class Part(NamedTuple):
    """A function `(turn, settings, ...)`, and a pytree of numbers that reaches it as `settings`. Moves that differ only in
    their settings share the compiled function."""

    function: Callable[..., Any]
    settings: Any = ()
    prunes: bool = False  # whether it changes the topology of a gene tree, so that no ancestral bases can be held


@dataclass(frozen=True, eq=False)
class Move:
    """`kernel` takes a chain to the next, and returns it with a tally. It may call on the other parts."""

    name: str
    turns: Callable[[Workload], int]  # in each sweep
    kernel: Part
    proposal: Part | None = None  # from a chain to a `Proposal`
    edit: Part | None = None  # of the species history, for a proposal that rearranges it
    response: Part | None = None  # of the gene trees to the proposal
    by_locus: bool = (
        False  # whether the proposal leaves the species history alone, so that each locus decides for itself
    )
    applies: Callable[[Model], bool] = lambda _: True  # a move that does not apply is not compiled
    useful_acceptance: float = 1e-9  # below this, the move gives up some of its turns

    @property
    def prunes(self) -> bool:
        return self.kernel.prunes or bool(self.response and self.response.prunes)


@dataclass(frozen=True)
class Turn:
    """One use of one move."""

    key: Key
    model: Model
    loci: Loci
    completed: Loci  # for a move that does not prune: with ancestral bases, where the sweep draws them
    effort: Effort
    moves: Sequence[Move]
    move: Int[Array, ""]  # the place in `moves` of the one whose turn it is
    adapting: Bool[Array, ""]

    def locus_keys(self) -> Key:
        """One for each of this device's loci. It does not depend on how the loci are sharded."""
        return locus_keys(self.key, self.model.shards)

    def locus_uniforms(self, count: int) -> Float[Array, "locus count"]:
        return jax.vmap(lambda key: uniforms(key, count))(self.locus_keys())

    def holds(self, fact: Callable[[Move], bool]) -> Bool[Array, ""]:
        """Whether something is true of this turn's move."""
        return jnp.asarray(np.array([fact(move) for move in self.moves]))[self.move]

    def call(self, part: Callable[[Move], Part | None], *arguments: Any) -> Any:
        """Run that part of this turn's move."""
        parts = [part(move) if move.applies(self.model) else None for move in self.moves]
        functions = list(dict.fromkeys(each.function for each in parts if each))

        def run(function: Callable[..., Any]) -> Any:
            own = [each if each and each.function is function else None for each in parts]
            filler = next(filter(None, own))
            rows = [(each or filler).settings for each in own]
            settings = jax.tree.map(lambda *values: jnp.asarray(np.array(values))[self.move], *rows)
            return function(self, settings, *arguments)

        branch = jnp.asarray(np.array([functions.index(each.function) if each else 0 for each in parts]))
        return jax.lax.switch(branch[self.move], [partial(run, function) for function in functions])
