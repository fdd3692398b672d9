"""What is compiled once is found again, and only where it is still right."""

import errno
import gc
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.runs import compiled
from allopp_ppl.runs.engine import Engine
from allopp_ppl.settings import Settings

ONE, LIMIT = np.ones((), np.float32), 1.0


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("ALLOPP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_loaded", {})
    yield tmp_path / "cache"
    compiled._environment.cache_clear()


def value(function, description=None):
    compiled._loaded.clear()
    compiled._environment.cache_clear()
    return float(compiled.compile_once(function, (ONE,), description, jax.devices()[:1])(ONE))


def test_a_changed_description_or_source_file_misses_the_cache(cache, tmp_path, monkeypatch):
    source = tmp_path / "move.py"
    source.write_text("before")
    monkeypatch.setattr(compiled, "source_files", lambda: [source])
    assert [value(lambda x: x + 1, "one"), value(lambda x: x + 2, "one"), value(lambda x: x + 3, "other")] == [2, 2, 4]
    source.write_text("after")
    assert value(lambda x: x + 4, "one") == 5


def test_tracing_leaves_the_process_as_it_was_even_if_it_fails(cache):
    before = dict(jax.config.values)
    with pytest.raises(ZeroDivisionError):
        value(lambda x: 1 / 0)
    assert gc.isenabled() and jax.config.values == before


def test_each_model_has_a_description_of_its_own():
    data = allopp.demo_data()
    changes = [{}, {"root": "free"}, {"strays": "on"}, {"clock": "relaxed"}, {"reference_locus": "locus002"}]
    models = [choose_model(data, Settings(**each), allopp.Priors()) for each in changes]
    models += [choose_model(data, Settings(), allopp.Priors(eta=dist.TruncatedNormal(k, 1, low=0))) for k in (1, 2)]
    known = [text for model in models if (text := Engine(model, data, Settings())._description)]
    assert len(set(known)) == len(known) >= len(changes)


def test_the_source_files_hold_all_code_that_is_traced():
    package = Path(allopp.__file__).parent
    traced = {file for file in package.rglob("*.py") if "jax.numpy" in file.read_text()}
    assert traced <= set(compiled.source_files())


def test_a_callback_is_never_served_from_the_cache(cache):
    def adding(amount):
        return lambda x: jax.pure_callback(lambda y: np.float32(y + amount), ONE, x)

    first = compiled.compile_once(adding(1), (ONE,), None, jax.devices()[:1])
    second = compiled.compile_once(adding(2), (ONE,), None, jax.devices()[:1])
    assert (first(ONE), second(ONE)) == (2, 3)


def test_an_executable_that_cannot_be_stored_leaves_no_part_behind(cache, monkeypatch):
    def write_half(path, content):
        path.write_text("half")
        raise OSError("no space")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert value(lambda x: x + 1) == 2 and [file for file in cache.iterdir() if file.suffix != ".lock"] == []


def test_a_damaged_entry_is_compiled_again(cache):
    value(lambda x: x + 1, "one")
    (entry,) = cache.glob("*.xla")
    whole = entry.read_bytes()
    for place in np.linspace(0, len(whole) - 1, 12).astype(int):
        entry.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert value(lambda x: x + 2, "one") == 3, "the entry was run"


def test_a_read_only_cache_is_read(cache, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EROFS, "Read-only file system")

    value(lambda x: x + 1, "one")
    for owner, name in ((Path, "touch"), (Path, "write_bytes"), (compiled.FileLock, "acquire")):
        monkeypatch.setattr(owner, name, refuse)
    assert value(lambda x: x + 2, "one") == 2


def test_a_full_cache_drops_only_its_own_entries(cache, monkeypatch):
    cache.mkdir()
    (cache / "mine.xla").write_text("a user's")
    monkeypatch.setattr(compiled, "CACHE_BYTES", 0)
    value(lambda x: x + 1, "one")
    assert [file.name for file in cache.glob("*.xla")] == ["mine.xla"]


def test_xla_logs_no_error_while_it_compiles():
    """Its banner comes only after two minutes, so the level of its log stands in for that."""
    levels = []

    class Lowered:
        def compile(self, options):
            return levels[:]

    with mock.patch("jaxlib.utils.absl_set_min_log_level", levels.append):
        assert compiled._compile(Lowered(), jax.devices()[0], False) == [compiled.FATAL]
    assert levels[-1] < compiled.FATAL


def test_priors_that_differ_are_described_differently(monkeypatch):
    def calibration(species, spread=1.0):
        return lambda state, spread=spread: numpyro.factor("age", -state.theta(species) / spread / LIMIT)

    priors = [allopp.Priors(eta=dist.TruncatedNormal(loc, scale, low=0)) for loc, scale in ((1, 1), (2, 1), (1, 2))]
    priors += [allopp.Priors(extra=each) for each in (calibration("a"), calibration("b"), calibration("a", 2.0))]
    texts = [str(each.describe()) for each in priors]
    assert texts[3] == str(allopp.Priors(extra=calibration("a")).describe())
    monkeypatch.setitem(globals(), "LIMIT", 2.0)
    assert len({*texts, str(priors[3].describe())}) == 7
