"""The alignments again, for the next program: each sequence has a label that says what it is, the same at every locus."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import dendropy

from allopp_ppl.data.dataset import UNREAD, WHOLE, Locus, Sample
from allopp_ppl.files import replacing
from allopp_ppl.options import check_number
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.strays import likely_strays, strays
from allopp_ppl.results.summaries.subgenome_bases import called, inferred
from allopp_ppl.runs.folder import ledger_of

Rows = dict[str, str]


class _Labels(dict[tuple, str]):
    """A label for each tuple of words, which any program takes and which no other tuple has."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __missing__(self, words: tuple) -> str:
        stem = label = re.sub(r"^\.|[^\w.-]", "_", "_".join(str(word) for word in words if word))[:200]
        number = 1
        while label.casefold() in self._taken:
            number += 1
            label = f"{stem}_{number}"
        self._taken.add(label.casefold())
        return self.setdefault(words, label)


def _fasta(rows: Rows) -> str:
    return dendropy.DnaCharacterMatrix.from_dict(rows).as_string("fasta", wrap=False)


def _concatenated(loci: dict[str, tuple[Locus, Rows]]) -> dict[str, str]:
    """Relaxed PHYLIP, and RAxML's partitions, which IQ-TREE reads too."""
    labels = sorted({label for _, rows in loci.values() for label in rows})
    lines = [
        f"{label} " + "".join(rows.get(label, "?" * locus.sites) for locus, rows in loci.values()) for label in labels
    ]
    partitions = []
    end = 0
    for name, (locus, _) in loci.items():
        partitions.append(f"DNA, {name} = {end + 1}-{(end := end + locus.sites)}\n")
    return {"matrix.phy": "\n".join([f"{len(labels)} {end}", *lines, ""]), "partitions.txt": "".join(partitions)}


def write_phased(
    posterior: Posterior, assignments: list[dict[str, Any]], folder: Path, min_probability: float
) -> list[Path]:
    """Returns the loci's files. A sequence whose subgenome is in doubt, or that is likely a stray, is set aside under its own name."""
    check_number("min_probability", min_probability, 0.5, 1, whole=False)
    left_out = likely_strays(strays(posterior))
    letters = {
        (row["locus"], row["sequence"]): letter
        for row in assignments
        for letter in row
        if len(letter) == 1 and row[letter] >= min_probability
    }

    def letter_of(locus: Locus, sample: Sample) -> str | None:
        key = locus.name, sample.sequence
        return None if key in left_out else "" if posterior.data.subgenomes[sample.species] == 1 else letters.get(key)

    subgenomes: dict[str, list[tuple[Sample, str, str]]] = {}
    for each in inferred(posterior):
        sample = each.locus.samples[each.locus.rows_of(each.who)[0]]
        own = subgenomes.setdefault(each.locus.name, [])
        for k, bases in enumerate(called(each.bases, min_probability)):
            own += [(sample, chr(65 + k) * (len(each.bases) > 1), bases)] if bases.strip("N") else []

    # A second allele gets a number. ASTRAL's species are the tips of the MUL-tree.
    labels, files, tips = (_Labels() for _ in range(3))
    members: dict[str, set[str]] = {}
    loci: dict[str, tuple[Locus, Rows]] = {}
    texts: dict[str, str] = {}
    for locus in posterior.data.loci:
        seen: Counter[tuple] = Counter()
        rows: Rows = {}
        unassigned: Rows = {}
        labelled = list(subgenomes.get(locus.name, []))
        for sample, bases, reading in locus.rows:
            if reading in WHOLE and (letter := letter_of(locus, sample)) is not None:
                labelled.append((sample, letter, bases))
            elif reading in WHOLE or (reading != UNREAD and not subgenomes):
                unassigned[sample.sequence] = bases
        for sample, letter, bases in sorted(labelled, key=lambda row: row[0][:0:-1]):
            seen[who := (sample.species, sample.individual, letter)] += 1
            label = labels[*who, seen[who] * (seen[who] > 1)]
            rows[label] = bases
            members.setdefault(tips[sample.species, letter], set()).add(label)
        name = files[locus.name,]
        loci[name] = locus, rows
        texts[f"{name}.fasta"] = _fasta(rows)
        # An earlier export may have set aside what this one does not.
        if unassigned or (folder / f"unassigned/{name}.fasta").exists():
            texts[f"unassigned/{name}.fasta"] = _fasta(unassigned)
    texts["astral-map.txt"] = "".join(f"{tip}:{','.join(sorted(own))}\n" for tip, own in sorted(members.items()))
    texts |= {f"concatenated/{name}": text for name, text in _concatenated(loci).items()}

    contents = {name: text.encode() for name, text in texts.items()}
    ledger_of(folder).claim(contents)
    for name, content in contents.items():
        with replacing(folder / name) as part:
            part.write_bytes(content)
    return [folder / f"{name}.fasta" for name in loci]
