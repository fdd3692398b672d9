"""A Dask cluster on this machine, on loopback."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from allopp_ppl.errors import AlloppError

# Dask's watch on itself suits tasks of milliseconds. Ours take many seconds, and want the whole core.
QUIET_CLUSTER = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.profile.enabled": False,
}

# Processes that Dask spawns import the main script again, and a user's may start a study as it is imported. So they are
# spawned by a process of our own, which has no script. It ends when its input is closed, however the study's process ends.
KEEPER = f"""
import sys, dask, distributed
with dask.config.set({QUIET_CLUSTER}), distributed.LocalCluster(
    n_workers=int(sys.argv[1]), threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=0
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@contextmanager
def local_cluster(workers: int) -> Iterator[str]:
    """Yields the scheduler's address."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", KEEPER, str(workers)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as keeper:
        assert keeper.stdout is not None
        address = keeper.stdout.readline().strip()
        if not address:
            raise AlloppError("The local Dask cluster did not start. Start a scheduler yourself, and give --scheduler.")
        yield address
        keeper.communicate()
