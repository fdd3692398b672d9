"""Which of the CPU's fast paths suit a data set. None of them changes the posterior."""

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
)
from allopp_ppl.model.joint import Model

TINY_TREE = 6  # sequences; with more, the others fix the clock rate whatever is a stray


def on_cpu(model: Model, data: Dataset, fixed: Packing | None) -> tuple[Model, Loci]:
    """A `fixed` packing lets several data sets share one compiled sampler."""
    packing, spec = fixed or packing_for(data), model.spec
    by_path = max(locus.sites for locus in data.loci) <= SINGLE_SITES
    large = by_path and packing.sequences >= LARGE_TREE
    room = packing.chunks if fixed else path_chunks(data, packing)
    loci, is_simple = (
        pack(data, packing),
        not any(map(spec.uses, ("gamma_shape", "invariant_share", "exchangeabilities"))),
    )
    if is_simple and suits_ancestral_bases(data):
        loci = loci._replace(columns=columns_of(data, packing.sequences))
    return model.computed(
        one_kernel=True,
        single_precision=suits_single_precision(data, packing),
        path_chunks=room if large or (by_path and spec.strays) else 0,
        large_trees=large,
        tiny_trees=packing.sequences <= TINY_TREE,
    ), loci
