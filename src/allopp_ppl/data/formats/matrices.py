"""The call to DendroPy that the FASTA, PHYLIP and NEXUS readers share.

DendroPy ignores the case of names, joins duplicates, lets unequal lengths pass and hangs on some files. So each reader
first settles names and layout, and what DendroPy returns is checked again.
"""

from functools import cache
from typing import Any

import dendropy
from dendropy.utility.error import DataParseError

from allopp_ppl.data.dataset import LETTERS

SYMBOLS = "ACGTUMRWSYKVHDBNX?-.~!"


@cache
def _alphabet() -> dendropy.StateAlphabet:
    """DendroPy's own DNA alphabet lacks U, and some programs' signs for gaps and matches."""
    return dendropy.StateAlphabet(fundamental_states=SYMBOLS, case_sensitive=False)


def _letter(state: Any) -> str:
    """A set of bases, as NEXUS writes {AG}, becomes its IUPAC code."""
    bases = set(state.fundamental_symbols) - {"-"}
    return LETTERS[sum(1 << "ACGT".index(base) for base in bases)]


def read_matrix(text: str, schema: str, **options: Any) -> list[tuple[str, str]] | None:
    """Names and bases, or None if DendroPy cannot read the text so."""
    kind = dendropy.DnaCharacterMatrix if schema == "nexus" else dendropy.StandardCharacterMatrix
    if schema != "nexus":
        options |= {
            "default_state_alphabet": _alphabet(),
            "taxon_namespace": dendropy.TaxonNamespace(is_case_sensitive=True),
        }
    try:
        matrix = kind.get(data=text, schema=schema, **options)
    except (DataParseError, TypeError, KeyError, IndexError):  # some of its own messages fail to format
        return None
    return [
        (taxon.label, "".join([state.symbol or _letter(state) for state in row.values()]))
        for taxon, row in matrix.items()
    ]
