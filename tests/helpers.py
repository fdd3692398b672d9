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

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the folder ../shared")


def needs_program(name):
    return pytest.mark.skipif(shutil.which(name) is None, reason=f"needs {name}")


def allopp_command(*arguments, **options):
    return subprocess.run([*ALLOPP, *map(str, arguments)], capture_output=True, text=True, **options)


def assert_mean(series, expected, what=""):
    """Within four Monte Carlo standard errors, for draws with the axes chain and draw."""
    series = np.asarray(series, float)
    error = series.std() / ess_and_r_hat(series)[0] ** 0.5
    assert abs(series.mean() - expected) < 4 * error, (
        f"{what}: {series.mean():.5g} ± {error:.2g}, expected {expected:.5g}"
    )
