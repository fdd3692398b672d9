"""How a move declares itself. The sweep is built from these declarations and the plan alone (see docs/sampler.md)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, locus_keys, uniforms
from allopp_ppl.plan.turns import Effort
from allopp_ppl.trees.arrays import put


class Part(NamedTuple):
    """A function `(turn, settings, ...)`, and a pytree of numbers that reaches it as `settings`. Moves that differ only in
    their settings share the compiled function."""

    function: Callable[..., Any]
    changes: Input
    settings: Any = ()
    rewires: bool = False  # whether it changes a gene tree's topology or root, so that no ancestral bases can be held


@dataclass(frozen=True, eq=False)
class Move:
    """`kernel` takes a chain to the next, and returns it with a tally. It may call on the other parts."""

    name: str
    kernel: Part
    proposal: Part | None = None  # from a chain to a `Proposal`
    edit: Part | None = None  # of the species history, for a proposal that rearranges it
    response: Part | None = None  # of the gene trees to the proposal
    useful_acceptance: float = 1e-9  # below this, the move gives up some of its turns
    sequel: Part | None = None  # completes the proposal with what an edit cannot change
    screened: bool = False  # whether its prior and Hastings ratios alone reject most proposals (see `respond`)

    @property
    def parts(self) -> list[Part]:
        return [part for part in (self.kernel, self.proposal, self.edit, self.sequel, self.response) if part]

    @property
    def changes(self) -> Input:
        return reduce(or_, (part.changes for part in self.parts))

    @property
    def rewires(self) -> bool:
        return any(part.rewires for part in self.parts)

    @property
    def rephases(self) -> bool:
        return Input.SEQUENCES in self.changes

    @property
    def makes_strays(self) -> bool:
        return self.name.startswith("stray")

    @property
    def by_locus(self) -> bool:
        """Given all that lies above them, the loci are independent, and each can decide for itself."""
        return not self.changes & Input.PARAMETERS


@dataclass(frozen=True)
class Turn:
    """One use of one move. Which move that is, is known only when the sweep runs."""

    key: Key
    model: Model
    loci: Loci
    completed: Loci  # for a move that does not rewire: with ancestral bases, where the sweep draws them
    effort: Effort
    moves: Mapping[int, Move]  # all whose turn this can be, by their places in the catalogue
    move: Int[Array, ""]  # the place of the one whose turn it is
    adapting: Bool[Array, ""]

    def locus_keys(self) -> Key:
        """One for each of this device's loci. It does not depend on how the loci are sharded."""
        return locus_keys(self.key, self.model.shards)

    def locus_uniforms(self, count: int) -> Float[Array, "locus count"]:
        return jax.vmap(lambda key: uniforms(key, count))(self.locus_keys())

    @property
    def changes(self) -> Input:
        """All that this turn's move may change."""
        return reduce(or_, (move.changes for move in self.moves.values()))

    def _look_up(self, *values: Any) -> Array:
        """From one value for each of `moves`, that of this turn's."""
        if len(set(values)) == 1:
            return jnp.asarray(np.array(values[0]))
        table = np.full(max(self.moves) + 1, values[0])
        table[list(self.moves)] = values
        return jnp.asarray(table)[self.move]

    def holds(self, fact: Callable[[Move], bool]) -> Bool[Array, ""] | np.bool_:
        """Whether something is true of this turn's move. Where all `moves` agree, that is known before compiling."""
        facts = [fact(move) for move in self.moves.values()]
        return self._look_up(*facts) if len(set(facts)) > 1 else np.bool_(facts[0])

    def taken(self, chain: Chain) -> Chain:
        """The chain after this turn, with the turn counted."""
        chain, tally = self.call(lambda move: move.kernel, chain)
        counted = jax.tree.map(lambda total, count: put(total, self.move, total[self.move] + count), chain.tally, tally)
        return chain._replace(tally=counted)

    def call(self, part_of: Callable[[Move], Part | None], *arguments: Any) -> Any:
        """Run that part of this turn's move. Each function is compiled once, as one branch of a switch."""
        parts = {place: part for place, move in self.moves.items() if (part := part_of(move))}
        functions = list(dict.fromkeys(part.function for part in parts.values()))

        def run(function: Callable[..., Any]) -> Any:
            own = {place: part for place, part in parts.items() if part.function is function}
            turn = replace(self, moves={place: self.moves[place] for place in own})
            settings = jax.tree.map(turn._look_up, *(part.settings for part in own.values()))
            return function(turn, settings, *arguments)

        if len(functions) == 1:
            return run(functions[0])
        branch = self._look_up(*(functions.index(parts[place].function) for place in self.moves))
        return jax.lax.switch(branch, [partial(run, function) for function in functions])
