"""Which devices a run uses, and on which hosts, and how its chains and loci are laid out on them."""

import ipaddress
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from allopp_ppl.data.packing import Loci
from allopp_ppl.errors import AlloppError, InputError
from allopp_ppl.model.joint import Model
from allopp_ppl.model.shards import AXIS
from allopp_ppl.moves.chain import Chain
from allopp_ppl.plan.plan import shards_for
from allopp_ppl.sampler.draws import advance
from allopp_ppl.sampler.schedule import Schedule, schedule_of
from allopp_ppl.settings import Settings
from allopp_ppl.trees.arrays import hints_for

CHAIN_AXES: Any = Chain(*(None if field == "sweeps" else 0 for field in Chain._fields))  # type: ignore[arg-type]
BY_CHAIN = PartitionSpec("chains")
BY_SHARD = PartitionSpec(AXIS)
SHARED = PartitionSpec()


def _is_loopback(address: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(address.strip("[]")).is_loopback
    return False


def join_hosts(hosts: Sequence[str | int]) -> None:
    """The first process listens at the address that was given, and at no other."""
    words = [str(each) for each in hosts]
    host, _, port = words[0].rpartition(":") if words else ("", "", "")
    if len(words) != 3 or not host or not all(map(str.isdecimal, (port, *words[1:]))) or int(words[2]) >= int(words[1]):
        raise InputError("--hosts takes HOST:PORT, the number of processes, and this one's index from 0.")
    try:
        found = [str(each[4][0]) for each in socket.getaddrinfo(host.strip("[]"), None)]
    except (OSError, UnicodeError) as error:
        raise InputError(f"--hosts: the host {host!r} is not known ({error}).") from None
    if all(map(_is_loopback, found)) and not _is_loopback(host) and host != "localhost":  # as Debian maps its own name
        raise InputError(
            f"--hosts: here the name {host!r} stands for {found[0]}, which no other machine can reach. Give the first process's "
            "network address, or 127.0.0.1 if all run on this machine."
        )
    if jax.distributed.is_initialized():  # by an earlier run in this process
        return
    try:
        jax.distributed.initialize(words[0], int(words[1]), int(words[2]), coordinator_bind_address=words[0])
    except RuntimeError as error:
        raise InputError(
            f"--hosts: the processes could not be joined ({error}). Give it before JAX is first used."
        ) from None


def find_mesh(settings: Settings, loci: int) -> Mesh:
    """A row of devices shares the loci of a chain. With `shard` all devices make one row, which the chains take in turn.
    Otherwise each chain gets a row where the CPU has devices to spare."""
    try:
        devices = jax.devices(settings.device) if settings.shard else jax.local_devices(backend=settings.device)
    except RuntimeError:
        raise InputError(
            "--device gpu: JAX finds no GPU. Install the extra for the CUDA version that nvidia-smi shows (pip install "
            "'.[cuda13]' or '.[cuda12]'), or give --device cpu."
        ) from None
    is_batch = settings.device != "cpu" or settings.batch
    shards = 1 if is_batch else shards_for(len(devices), settings.chain_count, loci)
    shape = (1, len(devices)) if settings.shard else (settings.chain_count if shards > 1 else 1, shards)
    return Mesh(np.array(devices[: shape[0] * shape[1]]).reshape(shape), ("chains", AXIS))


def card_bytes(device: Any) -> float:
    """The memory that JAX may use on a GPU."""
    return (device.memory_stats() or {}).get("bytes_limit", np.inf)


@contextmanager
def explaining_lack_of_memory(chains: int) -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
            raise
        raise AlloppError(
            f"The device ran out of memory with {chains} chains. Lower --chains, to {max(chains // 2, 1)} for a start, or use "
            "fewer loci. On a GPU, nvidia-smi shows whether another program holds some of its memory."
        ) from None


def batched_advance(model: Model) -> Callable[..., Any]:
    """`advance` for a batch of chains. The plan's schedule is compiled in, so that every loop's length is known."""

    def of_chain(chain: Chain, loci: Loci, _: Schedule, *counts: Any) -> Any:
        with hints_for(model.plan.on_gpu):
            return advance(model, chain, loci, schedule_of(model.plan), *counts)

    return jax.vmap(of_chain, (CHAIN_AXES, *[None] * 5), (CHAIN_AXES, 0))


def sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """`function` is like `advance`. Its chain and results gain a leading axis over the rows, and its loci one over the shards."""

    def on_device(chain: Chain, loci: Any, *rest: Any) -> Any:
        results = function(*jax.tree.map(lambda x: x[0], (chain, loci)), *rest)
        return jax.tree.map(lambda x: x[None], results)

    specs = BY_CHAIN, BY_SHARD, *[SHARED] * 4
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=BY_CHAIN, check_vma=False)


def stacked(chains: list[Chain]) -> Chain:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)._replace(sweeps=chains[0].sweeps)


def unstacked(batch: Chain) -> list[Chain]:
    leaves, shape = jax.tree.flatten(batch._replace(sweeps=None))  # type: ignore[arg-type]
    chains = (jax.tree.unflatten(shape, [x[k, ...] for x in leaves]) for k in range(len(batch.seed)))
    return [chain._replace(sweeps=batch.sweeps) for chain in chains]
