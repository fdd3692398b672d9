"""The data sets that are not stored, but made when they are first needed. The scripts in `tools` share nothing with the package."""

import json
import random
import re
import subprocess
import sys
from pathlib import Path

import dendropy
import numpyro.distributions as dist

import allopp_ppl as allopp

STORED = Path(__file__).parents[2] / "shared" / "data"
ALLELES50 = {"ploidies": [2] * 9 + [4] * 4, "individuals": 2, "loci": 100, "alleles": True, "hybridizations": 3}
FIELD = {
    "field_clean": "--seed 2",
    "field_rates": "--lineage-rates 0.3 --rate e 2.5 --gamma 0.5 --seed 3",
    "field_flow": "--flow 0.008 e d 0.3 --seed 2",
    "field_switch": "--switch 0.1 --seed 2",
    "field_consensus": "--alleles --reads consensus",
    "field_majority": "--alleles --reads majority --seed 2",
    "field_contig": "--alleles --reads contig --switch 0.05 --seed 2",
    "field_plastid": "--plastid 4000 --seed 2",
}
# Like real sets of Cardamine and Melampodium, as the events that `field.py` takes.
DIPLOIDS = [
    [0.04, "a", "o"],
    [0.03, "a", "b"],
    [0.024, "b", "c"],
    [0.02, "a", "d"],
    [0.014, "c", "e"],
    [0.009, "a", "f"],
]
MORE_DIPLOIDS = [[0.008, "o", "g"], [0.006, "d", "h"], [0.005, "e", "i"], [0.004, "b", "j"]]
YOUNG = [*DIPLOIDS, *MORE_DIPLOIDS, [0.0005, "a", "b", "z"]]
TWICE = [*DIPLOIDS, [0.007, "a", "c", "t"], [0.004, "t", "d", "x"], [0.0015, "t", "d", "y"]]
HARD = "genus.py 8,3,1 {out} --loci 50 --sites 200 500 --theta 0.012 --missing 0.2"
RECIPES = {
    **{
        name: f"field.py {json.dumps(events, separators=(',', ':'))} {{out}} --lineage-rates 0.1 --gamma 1 {flags}"
        for name, events, flags in [
            ("young_tetraploid", YOUNG, "--loci 100 --individuals 3 --alleles"),
            ("two_hexaploids", TWICE, "--loci 4"),
        ]
    },
    **{name: f"field.py eight {{out}} --loci 30 {flags}" for name, flags in FIELD.items()},
    **{f"hard{seed}": f"{HARD} --seed {seed}" for seed in (1, 2, 3)},
    "genus40": "genus.py 30,8,2 {out} --loci 350 --missing 0.15 --same-subgenome 0.02 --other-species 0.002 --paralogue 0.005",
    "wheat_consensus": "collapse.py {data}/wheat {out}",
    "lygodium_consensus": "collapse.py {data}/lygodium {out} --loci 50",
}


def genus_priors() -> allopp.Priors:
    return allopp.Priors(
        eta=dist.LogNormal(-6.7, 0.01), lambda_=dist.LogNormal(4.2, 0.01), clock_rate=dist.LogNormal(0, 0.4)
    )


def made(recipe: str, data: Path, out: Path) -> Path:
    if not out.exists():
        script, *arguments = (word.format(out=out, data=data) for word in recipe.split())
        subprocess.run([sys.executable, data.parent / "tools" / script, *arguments], check=True)
    return out


def with_surplus_alleles(folder: Path) -> None:
    """Keep 50 sequences at a locus. A tenth of the tetraploid's become a third allele of its other subgenome."""
    rng = random.Random(1)
    for locus, subgenome_of in json.loads((folder / "truth.json").read_text())["subgenome_of"].items():
        file = folder / f"{locus}.fasta"
        rows = {
            taxon.label: str(row) for taxon, row in dendropy.DnaCharacterMatrix.get(path=file, schema="fasta").items()
        }
        for plant in ("z.1", "z.2", "z.3"):
            lost, *others = rng.sample([name for name in subgenome_of if name.startswith(plant)], 4)
            if rng.random() < 0.4:
                rows[lost] = rows[next(name for name in others if subgenome_of[name] != subgenome_of[lost])]
        kept = [name for name in rows if not re.match(r"[^z]\.3|[hij]\.2", name)]
        file.write_text("".join(f">{name}\n{rows[name]}\n" for name in kept))


def folder_of(case: str, data: Path, work: Path) -> Path:
    out = work / case
    if case == "alleles50":
        if not out.exists():
            allopp.simulate("prior", out, priors=genus_priors(), sites=(400, 1500), strays="off", seed=1, **ALLELES50)
        return out
    if case == "young_tetraploid" and not out.exists():
        with_surplus_alleles(made(RECIPES[case], data, out))
    return made(RECIPES[case], data, out) if case in RECIPES else data / case
