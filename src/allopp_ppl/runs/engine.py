"""Run the compiled sweep for all chains: side by side on the cores, or as one batch on GPUs and sharded devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import (
    LARGE_TREE,
    SINGLE_SITES,
    Loci,
    Packing,
    columns_of,
    pack,
    packing_for,
    path_chunks,
    suits_ancestral_bases,
    suits_single_precision,
    without_sequences,
)
from allopp_ppl.errors import InputError
from allopp_ppl.execution import usable_cores
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chain import Chain
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.sampler.draws import advance
from allopp_ppl.sampler.schedule import default_schedule
from allopp_ppl.sampler.starts.start import Start, begin, draw_start
from allopp_ppl.settings import Settings

CHAIN_AXES: Any = Chain(*(None if field == "sweeps" else 0 for field in Chain._fields))  # type: ignore[arg-type]
ON_ONE_DEVICE = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding


def find_devices(settings: Settings) -> list[Any]:
    try:
        return jax.devices(settings.device) if settings.shard else jax.local_devices(backend=settings.device)[:1]
    except RuntimeError:
        raise InputError(
            "--device gpu: JAX finds no GPU. Install the cuda extra (pip install '.[cuda]') and check the driver with "
            "nvidia-smi, or give --device cpu."
        ) from None


def batched_advance(model: Model) -> Callable[..., Any]:
    return jax.vmap(partial(advance, model), (CHAIN_AXES, *[None] * 5), (CHAIN_AXES, 0))


def stacked(chains: list[Chain]) -> Chain:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)._replace(sweeps=chains[0].sweeps)


def _unstacked(batch: Chain, k: int) -> Chain:
    return Chain._make(
        part if axis is None else jax.tree.map(lambda x: np.asarray(x[k]), part)
        for part, axis in zip(batch, CHAIN_AXES, strict=True)
    )


class Engine:
    """Between calls the chains are NumPy arrays on the host, ready for a checkpoint."""

    def __init__(self, model: Model, data: Dataset, settings: Settings, packing: Packing | None = None) -> None:
        self.devices = find_devices(settings)
        self.batched = settings.device != "cpu" or settings.shard
        self.packing = packing or packing_for(data, len(self.devices))
        single = not self.batched and suits_single_precision(data, self.packing)
        by_path = not self.batched and max(locus.sites for locus in data.loci) <= SINGLE_SITES
        large = by_path and self.packing.sequences >= LARGE_TREE
        room = self.packing.chunks if packing else path_chunks(data, self.packing)
        self.model = model.computed(
            batched=self.batched,
            one_kernel=True,
            single_precision=single,
            path_chunks=room if large or (by_path and model.spec.strays) else 0,
            large_trees=large,
        )
        self.data = data
        loci, has_one_rate = (
            pack(data, self.packing),
            not (model.spec.uses("gamma_shape") or model.spec.uses("invariant_share")),
        )
        if model.execution.glides and has_one_rate and not self.batched and suits_ancestral_bases(data):
            loci = loci._replace(columns=columns_of(data, self.packing.sequences))
        self.loci = without_sequences(loci) if settings.prior_only else loci
        self.schedule = default_schedule(model, self.loci)
        self.spans_hosts = len({device.process_index for device in self.devices}) > 1
        self.is_first_host = not self.spans_hosts or jax.process_index() == 0
        self._description = (
            repr((model.spec, self.model.execution, model.priors.describe())) if model.priors.is_plain else None
        )
        self._advance: Any = None
        self._whole: Any = None  # how an array lies on the devices when each holds all of it

    def _compile(
        self, name: str, function: Callable[..., Any], arguments: tuple, devices: list[Any], **options: Any
    ) -> Any:
        with jax.enable_x64(True):
            return compile_once(function, arguments, self._description and name + self._description, devices, **options)

    def begin(self, start: Start) -> Chain:
        local = jax.local_devices(backend=self.devices[0].platform)[:1]
        compiled = self._compile("begin", partial(begin, self.model), (self.loci, start), local, seldom=True)
        with jax.enable_x64(True):
            return jax.device_get(compiled(self.loci, start))

    def start(self, seed: int, chains: int) -> list[Chain]:
        streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(chains))
        begun = [self.begin(draw_start(rng, self.model, self.data, self.loci)) for rng in streams]
        if not all(np.isfinite(chain.state.log_prior) for chain in begun):
            raise InputError(
                "No starting state has a positive prior density. Widen the calibrations, or check that they agree."
            )
        return begun

    def prepare(self, chains: list[Chain]) -> None:
        """Compile the sweep, or load it from the cache."""
        counts, options = [np.zeros((), int)] * 3, {}
        if len(self.devices) > 1:
            mesh = Mesh(np.array(self.devices), ("loci",))
            whole, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("loci"))
            self._whole, shardings = whole, Loci(split, split, split, whole, whole, whole)
            options = {"in_shardings": (whole, shardings, *[whole] * 4), "out_shardings": whole}
        else:
            self._whole = ON_ONE_DEVICE(self.devices[0])
            shardings = jax.tree.map(lambda _: self._whole, self.loci)
        function = batched_advance(self.model) if self.batched else partial(advance, self.model)
        with jax.enable_x64(True):
            self._loci = jax.tree.map(self._put, self.loci, shardings)
        loci = self._loci if self.spans_hosts else self.loci  # JAX will not split a NumPy array between hosts
        arguments = stacked(chains) if self.batched else chains[0], loci, self.schedule, *counts
        self._advance = self._compile("advance", function, arguments, self.devices, **options)

    def _put(self, values: np.ndarray, sharding: Any = None) -> Any:
        values = np.asarray(values)
        return jax.make_array_from_callback(values.shape, sharding or self._whole, values.__getitem__)

    def _call(self, chain: Chain, *counts: int) -> tuple[Chain, dict[str, np.ndarray]]:
        with jax.enable_x64(True):
            chain, *rest = jax.tree.map(self._put if self.spans_hosts else np.asarray, (chain, self.schedule, *counts))
            return jax.device_get(self._advance(chain, self._loci, *rest))

    def advance(
        self, chains: list[Chain], warmup: int, draws: int, thin: int
    ) -> tuple[list[Chain], dict[str, np.ndarray]]:
        """The chains after `draws` × `thin` sweeps, and those draws with the axes chain and draw."""
        if self.batched:
            batch, kept = self._call(stacked(chains), warmup, draws, thin)
            chains = [_unstacked(batch, k) for k in range(len(chains))]
        else:
            with ThreadPoolExecutor(min(len(chains), usable_cores())) as pool:
                results = list(pool.map(lambda chain: self._call(chain, warmup, draws, thin), chains))
            chains, kept = (
                [chain for chain, _ in results],
                {name: np.stack([r[1][name] for r in results]) for name in results[0][1]},
            )
        return chains, {name: values[:, :draws] for name, values in kept.items()}

    def agree(self, *numbers: int) -> list[int]:
        """The first host's numbers. Whatever depends on a clock or a signal must be the same on all hosts."""
        return (
            multihost_utils.broadcast_one_to_all(np.array(numbers, np.int32)).tolist()
            if self.spans_hosts
            else list(numbers)
        )
