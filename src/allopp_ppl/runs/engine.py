"""Run the compiled sweep for all chains: side by side on the cores, as one batch on a GPU, or with the loci sharded."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import cycle, repeat
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import dealt, without_sequences
from allopp_ppl.errors import InputError
from allopp_ppl.machine import usable_cores
from allopp_ppl.model.joint import Model
from allopp_ppl.model.terms.standard import PRIOR
from allopp_ppl.moves.chain import Chain
from allopp_ppl.plan.memory import chains_on_card
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.runs.devices import (
    BY_CHAIN,
    BY_SHARD,
    SHARED,
    batched_advance,
    card_bytes,
    explaining_lack_of_memory,
    find_mesh,
    sharded,
    stacked,
    unstacked,
)
from allopp_ppl.runs.lookahead import Draws, Lookahead
from allopp_ppl.sampler import pooling
from allopp_ppl.sampler.adaptation import sweeps_to_window_end
from allopp_ppl.sampler.draws import advance, draw_of
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.sampler.starts.earlier import Earlier
from allopp_ppl.sampler.starts.start import Start, begin, draw_start
from allopp_ppl.settings import Settings
from allopp_ppl.thresholds import GPU_CHAINS, superchain_size


class Engine:
    """Between calls the chains are NumPy arrays on the host, ready for a checkpoint."""

    def __init__(self, model: Model, data: Dataset, settings: Settings, **options: Any) -> None:
        """`options` are further ones of `make_plan`."""
        self.data = data
        self.mesh = find_mesh(settings, len(data.loci))
        self.devices = list(self.mesh.devices.flat)
        options |= {"device": settings.device, "batched": settings.batch, "shards": self.mesh.devices.shape[1]}
        self.chains = settings.chain_count
        if settings.device != "cpu":
            many = model.with_plan(data, chains=GPU_CHAINS, **options).plan
            self.chains = chains_on_card(
                model.spec, many, settings.chains, card_bytes(jax.local_devices(backend="gpu")[0])
            )
        self.model = model.with_plan(
            data, chains=self.chains, core_for_each_chain=self.chains <= usable_cores(), **options
        )
        self.plan = self.model.plan
        self.loci = without_sequences(self.plan.pack(data)) if settings.prior_only else self.plan.pack(data)
        self.schedule = schedule_of(self.plan)
        self.spans_hosts = len({device.process_index for device in self.devices}) > 1
        self.is_first_host = not self.spans_hosts or jax.process_index() == 0
        compiled_in = (self.plan.turns, self.plan.effort) if self.plan.batched else ()
        described = model.spec, self.plan, compiled_in, [term.name for term in model.terms], model.priors.describe()
        self._description = repr(described) if model.priors.is_plain else None
        self.earlier: list[Earlier] = []  # draws near which the chains are to start
        self._advance: Any = None
        self._lookaheads: list[Lookahead] = []

    def _compile(
        self, name: str, function: Callable[..., Any], arguments: tuple, devices: list[Any], **how: Any
    ) -> Any:
        with jax.enable_x64(True), explaining_lack_of_memory(self.chains):
            return compile_once(function, arguments, self._description and name + self._description, devices, **how)

    def _seldom(self, function: Callable[..., Any], *arguments: Any, **how: Any) -> Any:
        """Call a function of the model that sees all loci, on one device of this host."""
        local = jax.local_devices(backend=self.devices[0].platform)[:1]
        of_model = partial(function, self.model.planned(shards=1))
        compiled = self._compile(function.__name__, of_model, arguments, local, seldom=True, **how)
        with jax.enable_x64(True), explaining_lack_of_memory(self.chains):
            return jax.device_get(compiled(*arguments))

    def begin(self, start: Start, meanwhile: Callable[[Chain], None] | None = None) -> Chain:
        return self._seldom(begin, self.loci, start, meanwhile=meanwhile)

    @property
    def together(self) -> int:
        """The chains of a superchain."""
        return superchain_size(self.chains)

    def draw_of(self, chain: Chain) -> Draws:
        return self._seldom(draw_of, chain)

    def start(self, seed: int, chains: int, meanwhile: Callable[[Chain], None] | None = None) -> list[Chain]:
        return self.multiplied(self.independent_starts(seed, chains // self.together, meanwhile))

    def independent_starts(
        self, seed: int, count: int, meanwhile: Callable[[Chain], None] | None = None, to_sample: bool = True
    ) -> list[Chain]:
        streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(count))
        guides: Iterator[Earlier | None] = cycle(self.earlier) if self.earlier else repeat(None)
        begun = [
            self.begin(draw_start(rng, self.model, self.data, self.loci, next(guides), to_sample), meanwhile)
            for rng in streams
        ]
        if not all(np.isfinite(chain.state.terms[PRIOR.name]) for chain in begun):
            raise InputError(
                "No starting state has a positive prior density. Widen the calibrations, or check that they agree."
            )
        return begun

    def multiplied(self, chains: list[Chain]) -> list[Chain]:
        """A superchain from each."""
        return (
            [copy for chain in chains for copy in pooling.copies(chain, self.together)] if self.plan.pooled else chains
        )

    def by_superchain(self, change: Callable[[Chain], Chain], chains: list[Chain]) -> list[Chain]:
        groups = (chains[k : k + self.together] for k in range(0, len(chains), self.together))
        return [chain for group in groups for chain in unstacked(change(stacked(group)))]

    def start_prepared(self, seed: int, chains: int) -> list[Chain]:
        """`start` and `prepare`. The sweep needs only the chains' shapes, so it is traced while their start is compiled."""

        def prepare(like: Chain) -> None:
            if self._advance is None:
                self.prepare([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)] * chains)

        begun = self.start(seed, chains, prepare)
        prepare(begun[0])
        return begun

    def prepare(self, chains: list[Chain]) -> None:
        """Compile the sweep, or load it from the cache."""
        shards = self.plan.shards
        counts = [np.zeros((), int)] * 3
        function = batched_advance(self.model) if self.plan.batched else partial(advance, self.model)
        with jax.enable_x64(True):
            if shards > 1:
                function = sharded(function, self.mesh)
                self._loci = self._put(dealt(self.loci, shards), BY_SHARD)
            else:
                self._loci = jax.device_put(self.loci, self.devices[0])
            arguments = self._arguments([stacked(chains) if self.plan.batched else chains[0]] * self._rows, *counts)
        self._advance = self._compile(f"advance on {self.mesh.devices.shape}", function, arguments, self.devices)

    @property
    def _rows(self) -> int:
        return len(self.mesh.devices)

    def _put(self, arrays: Any, spec: PartitionSpec) -> Any:
        """JAX will not itself split a NumPy array between hosts."""
        sharding = NamedSharding(self.mesh, spec)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__), arrays
        )

    def _arguments(self, row_chains: list[Chain], *counts: Any) -> tuple:
        rest = jax.tree.map(np.asarray, (self.schedule, *counts))
        if len(self.devices) == 1:
            return jax.tree.map(np.asarray, row_chains[0]), self._loci, *rest
        chains = jax.tree.map(lambda *leaves: np.stack(leaves), *row_chains)
        return self._put(chains, BY_CHAIN), self._loci, *self._put(rest, SHARED)

    def _call(self, row_chains: list[Chain], *counts: int) -> list[tuple[Chain, Draws]]:
        """Advance a chain, or a batch, on each row of the mesh."""
        with jax.enable_x64(True), explaining_lack_of_memory(self.chains):
            results = jax.device_get(self._advance(*self._arguments(row_chains, *counts)))
        if len(self.devices) == 1:
            return [results]
        return [jax.tree.map(lambda x, row=row: np.asarray(x[row]), results) for row in range(self._rows)]

    def _one_draw(self, chain: Chain, warmup: int, thin: int) -> tuple[Chain, Draws]:
        ((chain, block),) = self._call([chain], warmup, 1, thin)
        return chain, {name: values[0].copy() for name, values in block.items()}

    @contextmanager
    def running_ahead(self, chains: int) -> Iterator[None]:
        """Within this, each chain that has a core to itself goes on between the calls of `advance`."""
        if self.plan.runs_ahead:
            self._lookaheads = [Lookahead(self._one_draw) for _ in range(chains)]
        try:
            yield
        finally:
            while self._lookaheads:
                self._lookaheads.pop().close()

    def advance(self, chains: list[Chain], warmup: int, draws: int, thin: int) -> tuple[list[Chain], Draws]:
        """The chains after `draws` × `thin` sweeps, and those draws with the axes chain and draw."""
        if not self.plan.pooled:
            return self._advanced(chains, warmup, draws, thin)

        # Superchains learn at the end of each window of warm-up, which may even fall between two draws.
        blocks = []
        left = draws * thin
        while left:
            to_end = sweeps_to_window_end(int(chains[0].sweeps), warmup)
            room = min(left, to_end or left)
            stride = min(room, left % thin or thin)
            count = room // thin if stride == thin else 1
            chains, block = self._advanced(chains, warmup, count, stride)
            left -= count * stride
            blocks += [] if left % thin else [block]
            if count * stride == to_end:
                chains = self.by_superchain(partial(self._seldom, pooling.learn_together), chains)
        return chains, {name: np.concatenate([block[name] for block in blocks], 1) for name in blocks[0]}

    def _advanced(self, chains: list[Chain], warmup: int, draws: int, thin: int) -> tuple[list[Chain], Draws]:
        if self._lookaheads:
            for lookahead, chain in zip(self._lookaheads, chains, strict=True):
                lookahead.start(chain, warmup, thin)
            rows = [[lookahead.take() for lookahead in self._lookaheads] for _ in range(draws)]
            chains = [chain for chain, _ in rows[-1]]
            kept = {
                name: np.array([[own[name] for _, own in row] for row in rows]).swapaxes(0, 1) for name in rows[0][0][1]
            }
        elif self.plan.batched:
            ((batch, kept),) = self._call([stacked(chains)], warmup, draws, thin)
            chains = unstacked(batch)
        else:
            groups = [chains[k : k + self._rows] for k in range(0, len(chains), self._rows)]
            with ThreadPoolExecutor(min(len(groups), usable_cores()) if len(self.devices) == 1 else 1) as pool:
                results = [
                    each for part in pool.map(lambda x: self._call(x, warmup, draws, thin), groups) for each in part
                ]
            chains = [chain for chain, _ in results]
            kept = {name: np.stack([own[name] for _, own in results]) for name in results[0][1]}
        return chains, {name: values[:, :draws] for name, values in kept.items()}

    def agree(self, *numbers: int) -> list[int]:
        """The first host's numbers. Whatever depends on a clock or a signal must be the same on all hosts."""
        return (
            multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()
            if self.spans_hosts
            else list(numbers)
        )
