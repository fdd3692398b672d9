"""Which devices a run uses, and how its chains and loci are laid out on them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from allopp_ppl.errors import InputError
from allopp_ppl.execution import shards_for
from allopp_ppl.model.joint import Model
from allopp_ppl.model.shards import AXIS
from allopp_ppl.moves.chain import Chain
from allopp_ppl.sampler.draws import advance
from allopp_ppl.settings import Settings

CHAIN_AXES: Any = Chain(*(None if field == "sweeps" else 0 for field in Chain._fields))  # type: ignore[arg-type]
BY_CHAIN, BY_SHARD, SHARED = PartitionSpec("chains"), PartitionSpec(AXIS), PartitionSpec()


def find_mesh(settings: Settings, loci: int) -> Mesh:
    """A row of devices shares the loci of a chain. With `shard` all devices make one row, which the chains take in turn.
    Otherwise each chain gets a row where the CPU has devices to spare."""
    try:
        devices = jax.devices(settings.device) if settings.shard else jax.local_devices(backend=settings.device)
    except RuntimeError:
        raise InputError(
            "--device gpu: JAX finds no GPU. Install the cuda extra (pip install '.[cuda]') and check the driver with "
            "nvidia-smi, or give --device cpu."
        ) from None
    shards = shards_for(len(devices), settings.chains, loci) if settings.device == "cpu" else 1
    shape = (1, len(devices)) if settings.shard else (settings.chains if shards > 1 else 1, shards)
    return Mesh(np.array(devices[: shape[0] * shape[1]]).reshape(shape), ("chains", AXIS))


def batched_advance(model: Model) -> Callable[..., Any]:
    return jax.vmap(partial(advance, model), (CHAIN_AXES, *[None] * 5), (CHAIN_AXES, 0))


def sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """`function` is like `advance`. Its chain and results gain a leading axis over the rows, and its loci one over the shards."""

    def on_device(chain: Chain, loci: Any, *rest: Any) -> Any:
        results = function(*jax.tree.map(lambda x: x[0], (chain, loci)), *rest)
        return jax.tree.map(lambda x: x[None], results)

    specs = BY_CHAIN, BY_SHARD, *[SHARED] * 4
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=BY_CHAIN, check_vma=False)


def stacked(chains: list[Chain]) -> Chain:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)._replace(sweeps=chains[0].sweeps)


def unstacked(batch: Chain, k: int) -> Chain:
    return Chain._make(
        part if axis is None else jax.tree.map(lambda x: np.asarray(x[k]), part)
        for part, axis in zip(batch, CHAIN_AXES, strict=True)
    )
