"""Which devices a run uses, and on which hosts, and how its chains and loci are laid out on them."""

import ipaddress
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from allopp_ppl.errors import InputError
from allopp_ppl.model.joint import Model
from allopp_ppl.model.shards import AXIS
from allopp_ppl.moves.chain import Chain
from allopp_ppl.plan.plan import shards_for
from allopp_ppl.sampler.draws import advance
from allopp_ppl.settings import Settings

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
