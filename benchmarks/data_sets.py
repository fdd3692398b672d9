"""The data sets that are not stored, but made when they are first needed. The scripts in `tools` share nothing with the package."""

import subprocess
import sys
from pathlib import Path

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
RECIPES = {
    **{name: f"field.py eight {{out}} --loci 30 {flags}" for name, flags in FIELD.items()},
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


def folder_of(case: str, data: Path, work: Path) -> Path:
    out = work / case
    if case == "alleles50":
        if not out.exists():
            allopp.simulate("prior", out, priors=genus_priors(), sites=(400, 1500), strays="off", seed=1, **ALLELES50)
        return out
    return made(RECIPES[case], data, out) if case in RECIPES else data / case
