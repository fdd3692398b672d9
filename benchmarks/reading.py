"""How reading grows with the loci, and how soon each limit refuses under a 2 GB cap: python benchmarks/reading.py"""

import gzip
import tempfile
from pathlib import Path

import numpy as np
from processes import ALLOPP, measure

from allopp_ppl.data import limits

NAMES = [f"{species}{number}" for species in "abcd" for number in range(4)]
TABLE = "sequence\tindividual\tspecies\tploidy\n" + "".join(f"{name}\t{name}\t{name[0]}\t2\n" for name in NAMES)


def folder_of(files: dict[str, str | bytes], folder: Path) -> Path:
    folder.mkdir()
    for name, content in {"samples.tsv": TABLE, **files}.items():
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def alignment(rng: np.random.Generator, sites: int = 500) -> str:
    bases = np.where(
        rng.random((len(NAMES), sites)) < 0.02, rng.integers(4, size=(len(NAMES), sites)), rng.integers(4, size=sites)
    )
    rows = np.frombuffer(b"ACGT", np.uint8)[bases]
    return "".join(f">{name}\n{row.tobytes().decode()}\n" for name, row in zip(NAMES, rows, strict=True))


def packed(text: str, copies: int) -> bytes:
    return gzip.compress(text.encode(), 1) * copies


def past_each_limit() -> dict[str, dict[str, str | bytes]]:
    wide = "".join(f">{name}\n{'A' * 10_000_000}\n" for name in NAMES)
    return {
        "file size after gunzip": {"x.fasta.gz": packed(">a0\n" + "A" * 10_000_000, 500)},
        "table size": {"x.fasta": ">a0\nA\n>a1\nC\n", "samples.tsv": TABLE + "\n" * limits.TABLE_BYTES},
        "loci": {f"{k}.fasta": ">a0\nA\n>a1\nC\n" for k in range(limits.LOCI + 1)},
        "sequences": {"x.fasta": "".join(f">s{k}\nA\n" for k in range(100 * limits.SEQUENCES))},
        "sites": {"x.fasta": f">a0\n{'A' * (limits.SITES + 1)}\n"},
        "sites, declared": {"x.phy": "2 9000000000\na0 A\na1 C\n"},
        "bytes in all": dict.fromkeys((f"{k}.fasta.gz" for k in range(4)), packed(wide, 1)),
        "nesting, NEXUS": {"x.nex": "#NEXUS\n" + "[" * 5_000_000},
        "nesting, XML": {"x.xml": "<nexml>" + "<a>" * 5_000_000},
        "ploidy": {"x.fasta": ">a0\nA\n>a1\nC\n", "samples.tsv": TABLE.replace("\t2\n", "\t18\n")},
    }


def main(work: Path) -> None:
    rng, costs = np.random.default_rng(1), {}
    for loci in (1, 1000, 10_000):
        folder = folder_of({f"{k}.fasta": alignment(rng) for k in range(loci)}, work / str(loci))
        costs[loci] = cost = measure(*ALLOPP, "check", folder, "--model", "mul")
        print(f"{loci:6,} loci of 16 × 500: {cost.seconds:5.1f} s, {cost.gigabytes:.3f} GB")
    base, small, large = (np.array([cost.cpu_seconds, cost.gigabytes]) for cost in costs.values())
    print(
        "Ten times the loci, beyond the start: {:.1f} times the CPU time, {:.1f} times the memory".format(
            *(large - base) / (small - base)
        )
    )
    for name, files in past_each_limit().items():
        cost = measure(*ALLOPP, "check", folder_of(files, work / name), status=2, memory_cap=2_000_000_000)
        print(f"Refused, {name}: {cost.seconds:.1f} s. {cost.printed.replace(str(work), '').strip()[:150]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
