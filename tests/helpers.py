import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import allopp_ppl
from allopp_ppl.runs.convergence import ess_and_r_hat

ROOT = Path(__file__).parents[1]
DATA, SHARED, DEMO = ROOT / "tests" / "data", ROOT.parent / "shared", Path(allopp_ppl.__file__).parent / "demo"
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


def assert_mean(series, expected, what=""):
    """Within four Monte Carlo standard errors, for draws with the axes chain and draw."""
    series = np.asarray(series, float)
    ess = ess_and_r_hat(series)[0]
    assert ess >= LEAST_ESS, f"{what}: an ESS of {ess:.0f} is too small to tell anything"
    error = series.std() / ess**0.5
    assert abs(series.mean() - expected) < 4 * error, (
        f"{what}: {series.mean():.5g} ± {error:.2g}, expected {expected:.5g}"
    )
