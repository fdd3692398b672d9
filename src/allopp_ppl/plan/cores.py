"""How many chains a run has by default on a CPU. A further core does far more for a further chain than for a chain's loci."""

from dataclasses import replace

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.machine import usable_cores
from allopp_ppl.plan.forecast import run_seconds
from allopp_ppl.plan.memory import lack_of_memory
from allopp_ppl.plan.plan import make_plan
from allopp_ppl.settings import Settings
from allopp_ppl.spec import ModelSpec
from allopp_ppl.thresholds import CPU_CHAINS, FILLING_SECONDS, MANY_CHAINS, SUPERCHAINS


def with_cores_filled(spec: ModelSpec, data: Dataset, settings: Settings) -> Settings:
    """With a chain for each core, as far as the memory allows. `draws` are each chain's, so they ask for the usual two."""
    is_decided = settings.chains or settings.draws or settings.quick or settings.device != "cpu"
    if is_decided or settings.shard or settings.batch or run_seconds(spec, data, settings) < FILLING_SECONDS:
        return settings
    chains = min(usable_cores(), CPU_CHAINS)
    while chains > settings.chain_count:
        filled = replace(settings, chains=chains - chains % SUPERCHAINS if chains >= MANY_CHAINS else chains)
        plan = make_plan(spec, data, chains=filled.chain_count, core_for_each_chain=True)
        if not lack_of_memory(spec, plan, filled):
            return filled
        chains //= 2
    return settings
