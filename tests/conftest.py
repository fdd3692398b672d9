import os
import shutil
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from helpers import DATA, ROOT, allopp_command
from hypothesis import settings

import allopp_ppl as allopp

os.environ.setdefault("ALLOPP_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory) -> Path:
    """One run of `allopp demo`, shared by all workers. Do not change it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "demo"
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            done = allopp_command("demo", "--out", folder, "--sample-prior")
            assert done.returncode == 0, done.stderr
            (folder / "printed.txt").write_text(done.stdout + done.stderr)
    return folder


@pytest.fixture(scope="session")
def demo(demo_folder):
    return allopp.load_result(demo_folder)


@pytest.fixture
def demo_copy(demo_folder, tmp_path) -> Path:
    return Path(shutil.copytree(demo_folder, tmp_path / "copy"))


@pytest.fixture(scope="session")
def wheat():
    return allopp.load_result(DATA / "format-2")
