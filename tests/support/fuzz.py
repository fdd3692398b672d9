"""Coverage-guided fuzzing of one parser: python tests/support/fuzz.py PARSER [SECONDS]. It needs atheris."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["allopp_ppl", "dendropy.dataio"]):
    import parsers

    if sys.argv[1] in ("priors", "network"):
        import allopp_ppl.configuration.priors_file
        import allopp_ppl.simulation.networks  # noqa: F401

if __name__ == "__main__":
    name, seconds, corpus = sys.argv[1], (*sys.argv[2:], 600)[0], Path(tempfile.mkdtemp())
    for number, seed in enumerate(parsers.seeds(name)):
        assert parsers.parse(name, seed)
        (corpus / str(number)).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=30", "-rss_limit_mb=4096", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], str(corpus), *options], lambda content: parsers.parse(name, content))
    atheris.Fuzz()
