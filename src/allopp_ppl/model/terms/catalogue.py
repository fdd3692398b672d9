"""Every term of the target. To add one, write its file and list it here."""

from allopp_ppl.model.terms import flows, lineage_rates, reading, standard

# The dearest comes last: a proposal that one term rules out is not shown to those after it.
TERMS = (
    standard.PRIOR,
    reading.READING,
    flows.FLOW_PLACES,
    standard.COALESCENT,
    flows.FLOW_WAYS,
    standard.ASSIGNMENT,
    standard.BRANCH_RATES,
    standard.LIKELIHOOD,
    lineage_rates.RATED_LIKELIHOOD,
)
