"""The posterior is BEAST's."""

import json

import pytest
from beast_reference import z_scores
from helpers import DATA, SHARED, analysed

pytestmark = pytest.mark.long


REFERENCES = sorted(file.stem for file in (DATA / "reference").glob("*.json"))


RUNS = {}  # two references may be of one model


BATCH = "--batch", "--chains", 16
CASES = [*((name, ()) for name in REFERENCES), ("B3_3x1.net", BATCH), ("A1_3x1.mul", BATCH)]


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        pytest.param(name, own, marks=pytest.mark.xdist_group(name.partition(".")[0]), id=name + "-batch" * bool(own))
        for name, own in CASES
    ],
)
def test_posterior_is_beasts(name, sampler, tmp_path):
    reference, data = json.loads((DATA / "reference" / f"{name}.json").read_text()), name.partition(".")[0]
    folder = DATA / data if (DATA / data).is_dir() else SHARED / "data" / data
    if not folder.is_dir():
        pytest.skip("needs the folder ../shared")
    # With half this ESS, a topology of p = 0.02 is visited too seldom for its Monte Carlo error to be estimated.
    flags = *reference["flags"].split(), "--target-ess", 600, "--max-time", 600, "--no-predictive", *sampler
    if (folder, flags) not in RUNS:
        RUNS[folder, flags] = analysed(folder, tmp_path, *flags)
    result = RUNS[folder, flags]
    assert result.converged
    scores = z_scores(result, reference)
    worst = max(scores, key=lambda figure: abs(scores[figure]))
    print(f"{name}: {len(scores)} figures, the worst {worst} at z = {scores[worst]:.2f}")
    biased = scores.pop("log_lambda") if name == "silene.net" else 0.0
    assert max(map(abs, scores.values())) < 4, scores
    if abs(biased) >= 4:
        pytest.xfail(
            "this reference has BEAST's bias from endless tuning, which silene.net-steady lacks: see docs/validation.md"
        )
