"""The command line's arguments. A flag that is not given is left out, so its default is the Python function's."""

import argparse
from typing import Any

import allopp_ppl
from allopp_ppl.settings import FIGURE_FORMATS


def _hybridizations(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _locus_model(text: str) -> tuple[str, str]:
    locus, equals, model = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as LOCUS=MODEL, such as CHS=gtr+g4")
    return locus, model


def _data(parser: argparse.ArgumentParser, table: bool = True) -> None:
    add = parser.add_argument_group("data").add_argument
    add("data", nargs="+", metavar="DATA", help="a folder of alignments, alignment files, or a BEAST XML file")
    add("--partitions", metavar="FILE", help="RAxML or NEXUS partitions of one concatenated alignment")
    add("--exclude-locus", action="append", metavar="NAME", help="leave out a locus; may be repeated, and takes *")
    if table:
        add(
            "--thin-clones",
            action="store_true",
            help="where an individual has too many sequences, keep one of each group of clones",
        )
        add("--samples", metavar="TABLE", help="the samples table (default: samples.* beside the alignments)")
        add("--ignore-unlisted", action="store_true", help="leave out sequences that the table does not list")
        add("--alleles", action="store_true", help="allow two sequences of an individual in one subgenome")


def _species_model(add: Any) -> None:
    add("--model", choices=["net", "mul"], help="AlloppNET (default) or AlloppMUL")
    add(
        "--network-prior",
        choices=["birth-death", "events"],
        help="default: birth-death in the paper's case, else events",
    )
    add(
        "--hybridizations",
        type=_hybridizations,
        metavar="N|infer",
        help="default: 1 for two diploids with tetraploids, else infer",
    )
    add(
        "--root",
        choices=["free", "diploids"],
        help="diploids puts one on each side (default for two diploids with tetraploids)",
    )
    add("--priors", metavar="PRESET|FILE", help="default, starbeast, beast, or a TOML file")
    add("--substitution", metavar="MODEL", help="jc, k80, hky (default), tn93 or gtr; add +g4, +i or +relaxed")


def _units(add: Any) -> None:
    add(
        "--mutation-rate",
        type=float,
        metavar="MU",
        help="for each site and generation; at the average locus from 20 loci, else at the reference",
    )
    add("--generation-time", type=float, metavar="YEARS", help="default: 1")


def _running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--out", required=True, metavar="DIR", help="the folder for results and checkpoints")
    add("--chains", type=int, metavar="N", help="default: 2")
    add("--target-ess", type=int, metavar="N", help="run until every main statistic has this ESS (default: 200)")
    add("--draws", type=int, metavar="N", help="keep N draws from each chain instead")
    add("--warmup", type=int, metavar="N", help="sweeps of warm-up (default: until the chains agree)")
    add("--max-time", type=float, metavar="SECONDS", help="stop after this much wall-clock time")
    add("--seed", type=int, metavar="N", help="for the same result again (default: a random one, which is recorded)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint")
    add("--overwrite", action="store_true", help="replace the results that the folder holds")
    add("--device", choices=["cpu", "gpu"], help="default: cpu")
    add("--shard", action="store_true", help="spread the loci over all devices of that kind")
    add("--sample-prior", action="store_true", help="also draw from the prior, to plot it against the posterior")
    add("--no-predictive", dest="predictive", action="store_false", help="skip the posterior predictive checks")
    add("--quiet", action="store_true", help="show no progress")
    _units(add)


def _run(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    add = parser.add_argument_group("model").add_argument
    _species_model(add)
    add(
        "--strays",
        choices=["on", "off"],
        help="let a few sequences not be what the table says (default: on from 20 loci)",
    )
    add("--gamma-categories", type=int, metavar="N", help="discrete gamma rates across sites")
    add("--invariant-sites", action="store_true", help="allow a share of sites that never change")
    add("--clock", choices=["strict", "relaxed"], help="relaxed is uncorrelated lognormal (default: strict)")
    add(
        "--locus-model",
        dest="locus_models",
        type=_locus_model,
        action="append",
        metavar="LOCUS=MODEL",
        help="may be repeated",
    )
    add("--reference-locus", metavar="NAME", help="the locus whose clock rate is 1 (default: the first by name)")
    add("--prior-only", action="store_true", help="ignore the sequences")
    _running(parser)
    parser.add_argument(
        "--hosts", nargs=3, metavar=("ADDRESS", "COUNT", "INDEX"), help="with --shard: join COUNT processes at ADDRESS"
    )


def _check(parser: argparse.ArgumentParser) -> None:
    _data(parser)
    parser.add_argument("--verbose", action="store_true", help="list every locus, problem and warning")
    parser.add_argument("--json", action="store_true", help="print what was read as JSON")


def _init(parser: argparse.ArgumentParser) -> None:
    _data(parser, table=False)
    parser.add_argument("--out", metavar="TABLE", help="default: samples.tsv beside the alignments")


def _summarize(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        nargs="+",
        metavar="DIR",
        help="a run's folder, or several runs of one analysis to join as further chains",
    )
    add("--out", metavar="DIR", help="where to write (default: that folder; needed to join runs)")
    add("--figures", nargs="+", choices=FIGURE_FORMATS, help="write every plot to DIR/figures in these formats")
    add("--export-alignments", metavar="FOLDER", help="write the alignments with sequences named by subgenome")
    add(
        "--min-probability",
        type=float,
        metavar="P",
        help="rename only sequences whose subgenome is so sure (default: 0.95)",
    )
    _units(add)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "network",
        metavar="SCENARIO|NETWORK",
        help="A1, B1, C1, A3, B3, C3, prior, or (extended) Newick or a file of it",
    )
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--loci", type=int, metavar="G", help="default: 3")
    add("--individuals", type=int, metavar="N", help="of each species (default: 1)")
    add("--sites", type=int, nargs="+", metavar="N", help="one length (default: 500), or the least and the most")
    add("--theta", type=float, metavar="X", help="default: 0.008")
    add(
        "--populations",
        choices=["linear", "constant"],
        help="linear (default) is the paper's: 2θ at the foot of inner branches",
    )
    for flag, default in (("kappa", 3), ("gamma-shape", 0.5), ("invariant-share", 0.3), ("clock-sd", 0.5)):
        add(f"--{flag}", type=float, metavar="X", help=f"where the substitution model has it (default: {default})")
    add("--missing", type=float, metavar="SHARE", help="of the sequences to leave out")
    add("--alleles", action="store_true", help="two sequences from each subgenome of a polyploid")
    add("--seed", type=int, metavar="N", help="for the same result again (default: a random one, which is recorded)")
    for kind in ("same-subgenome", "other-species", "paralogue"):
        add(f"--{kind}", type=float, metavar="RATE", help="plant strays of this kind (default: 0)")
    add("--ploidies", type=int, nargs="+", metavar="N", help="for a draw from the prior (default: 2 2 4)")
    _species_model(add)


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder to write to")
    add("--scenarios", nargs="+", metavar="SCENARIO|NETWORK", help="default: the paper's six")
    add("--loci", type=int, nargs="+", metavar="G", help="default: 1 3 9")
    add("--individuals", type=int, nargs="+", metavar="N", help="default: 1 3")
    add("--thetas", type=float, nargs="+", metavar="X", help="default: the paper's")
    add("--models", nargs="+", choices=["net", "mul"], help="default: both")
    for flag, kind, default in (
        ("replicates", int, 20),
        ("sites", int, 500),
        ("missing", float, 0),
        ("target-ess", int, 100),
        ("max-time", float, 60),
        ("seed", int, 1),
    ):
        add(f"--{flag}", type=kind, metavar="N", help=f"default: {default}")
    add("--priors", metavar="PRESET", help="default: starbeast")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler (default: a cluster on this machine)")
    add(
        "--workers",
        type=int,
        metavar="N",
        help="of the local cluster (default: one for each core that the job was given)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="allopp", description="Infer the origin of allopolyploid species from DNA alignments."
    )
    parser.add_argument("--version", action="version", version=f"allopp-ppl {allopp_ppl.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, fill, purpose in (
        ("run", _run, "infer the species history"),
        ("check", _check, "read the data, show them, and warn of trouble"),
        ("init", _init, "draft a samples table from the sequence names"),
        ("summarize", _summarize, "make the summaries again from posterior.nc, or join several runs"),
        ("simulate", _simulate, "simulate a data set"),
        ("study", _study, "count how often simulated histories are recovered"),
        ("demo", _running, "analyse a small simulated data set"),
    ):
        fill(
            commands.add_parser(
                name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
            )
        )
    return parser
