"""Put a data set through all that could refuse a run, without starting one."""

from allopp_ppl.configuration.constraints import backbone_remarks
from allopp_ppl.configuration.specification import StatedPriors, choose_spec
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.plan.memory import lack_of_memory
from allopp_ppl.plan.plan import make_plan
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import species_order


def preflight(data: Dataset, settings: Settings) -> list[str]:
    """Raises what `run` would. A lack of memory is only returned as a warning, since the run may be meant for another machine."""
    if settings.priors is None:
        spec = choose_spec(data, settings, StatedPriors())
    else:  # only then is JAX needed, which is slow to import
        from allopp_ppl.configuration.choice import choose_model
        from allopp_ppl.configuration.priors_file import resolve_priors

        spec = choose_model(data, settings, resolve_priors(settings.priors)).spec
    lack = lack_of_memory(spec, make_plan(spec, data, core_for_each_chain=True), settings)
    remarks = backbone_remarks(spec.taxa, species_order(data.subgenomes), settings)
    return remarks + [f"`allopp run` would refuse these data on this machine. {lack}"] * bool(lack)
