"""A new factor, written as any would be: it draws each gene tree's root towards the species root."""

from allopp_ppl.model.terms.term import Input, Term

SCALE = 0.03


def log_factor(model, shared, locus):
    species_root = shared.segments.bottom[model.spec.taxa.nodes - 1]
    return -abs(locus.tree.root_height - species_root) / SCALE


NEAR_ROOT = Term("near_root", Input.HISTORY | Input.GENE_TREES, log_factor)
