"""Put a data set through all that could refuse a run, without starting one."""

from allopp_ppl.configuration.constraints import backbone_remarks
from allopp_ppl.configuration.reads import doubts_about_reads, readings_for
from allopp_ppl.configuration.specification import StatedPriors, choose_spec
from allopp_ppl.data.dataset import Dataset, Individual
from allopp_ppl.data.reads.haplotypes import with_haplotypes
from allopp_ppl.plan import forecast
from allopp_ppl.plan.cores import with_cores_filled
from allopp_ppl.plan.memory import bytes_needed, lack_of_memory
from allopp_ppl.plan.plan import make_plan
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import species_order


def preflight(data: Dataset, settings: Settings) -> tuple[dict[Individual, str], list[str]]:
    """Raises what `run` would, and returns each individual's reading, and a forecast with any warnings. A lack of memory is
    only one of those, since the run may be meant for another machine."""
    stated = StatedPriors()
    if settings.priors is not None:  # only then is JAX needed, which is slow to import
        from allopp_ppl.configuration.priors_file import resolve_priors

        priors = resolve_priors(settings.priors)
        stated = StatedPriors(priors.preset, priors.scenarios, priors.hybridizations, priors.flows)
    readings = readings_for(data, settings, stated.preset)
    warnings = doubts_about_reads(data, settings, readings)
    data = with_haplotypes(data, readings)
    spec = choose_spec(data, settings, stated)
    settings = with_cores_filled(spec, data, settings)
    plan = make_plan(spec, data, chains=settings.chain_count, core_for_each_chain=True)
    lack = lack_of_memory(spec, plan, settings)
    warnings += backbone_remarks(spec.taxa, species_order(data.subgenomes), settings) + forecast.too_long(
        spec, data, settings
    )
    warnings += [f"`allopp run` would refuse these data on this machine. {lack}"] * bool(lack)
    time = forecast.in_words(forecast.run_seconds(spec, data, settings))
    return readings, [
        *(f"Warning: {line}" for line in warnings),
        f"A run would take {time}, give or take a factor of three, and {bytes_needed(spec, plan, settings) / 1e9:.1f} GB of memory.",
    ]
