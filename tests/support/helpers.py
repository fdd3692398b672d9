import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import allopp_ppl as allopp
from allopp_ppl.claims.precision import ess_and_r_hat

ROOT = Path(__file__).parents[2]
DATA, SHARED, DEMO = ROOT / "tests" / "samples", ROOT.parent / "shared", Path(allopp.__file__).parent / "demo"
ALLOPP = [sys.executable, "-m", "allopp_ppl"]

LEAST_ESS = 100
WHEAT = (  # t = a × b, and h = t × d
    "(((a:0.012,((t:0.006,(h:0.003)#H2:0.003):0.004)#H1:0.002):0.018,(b:0.012,#H1:0.002):0.018):0.01,"
    "(d:0.005,#H2:0.002):0.035);"
)

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the folder ../shared")


def needs_program(name):
    return pytest.mark.skipif(shutil.which(name) is None, reason=f"needs {name}")


def allopp_command(*arguments, **options):
    return subprocess.run([*ALLOPP, *map(str, arguments)], capture_output=True, text=True, **options)


def analysed(folder, out, *flags):
    done = allopp_command("run", folder, "--out", out, "--seed", 1, *flags)
    assert done.returncode == 0, done.stderr
    result = allopp.load_result(out)
    print(result.to_dict()["seconds"], result.to_dict()["convergence"])
    return result


def assert_mean(series, expected, what="", error=0.0):
    """Within four Monte Carlo standard errors, for draws with the axes chain and draw. `error` is that of `expected`."""
    series = np.asarray(series, float)
    ess = ess_and_r_hat(series)[0]
    assert ess >= LEAST_ESS, f"{what}: an ESS of {ess:.0f} is too small to tell anything"
    error = np.hypot(error, series.std() / ess**0.5)
    assert abs(series.mean() - expected) < 4 * error, (
        f"{what}: {series.mean():.5g} ± {error:.2g}, expected {expected:.5g}"
    )


NETWORK_PRIORS = json.loads((DATA / "network-priors.json").read_text())


def data_with(subgenomes, loci=1, individuals=1):
    rows = [
        (f"{name}{who}_{copy}", f"{name}{who}", name, 2 * count)
        for name, count in subgenomes.items()
        for who in range(individuals)
        for copy in range(count)
    ]
    return allopp.load({f"locus{k}": {row[0]: "ACGT" for row in rows} for k in range(loci)}, rows)


def assert_same_posterior(draws, demo):
    for name in ("root_height", "eta", "lambda"):
        pair = [np.log(np.asarray(each[name])) for each in (draws, demo.idata["posterior"])]
        errors = [series.std() / ess_and_r_hat(series)[0] ** 0.5 for series in pair]
        assert abs(pair[0].mean() - pair[1].mean()) < 4 * np.hypot(*errors), name


WHEAT_TOPOLOGY = "((((h,t),a),((h,t),b)),(d,h))"
