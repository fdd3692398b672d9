"""The posterior is calibrated. `python tests/support/plot_calibration.py` then draws what these tests found."""

import json
from unittest import mock

import jax.numpy as jnp
import pytest
from calibration import CASES, RESULTS, calibrate, outside_band, reliability

from allopp_ppl.moves.species import shift as shifts

pytestmark = pytest.mark.long


def kept(name, rows):
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps(rows))
    return rows


@pytest.mark.parametrize("case", CASES)
def test_ranks_are_uniform_and_probabilities_come_true(case):
    rows = kept(case, calibrate(case))
    assert outside_band(rows) == []
    for kind in rows[0].keys() - {"ranks"}:
        claimed, true, error = reliability(rows, kind)
        assert len(claimed) >= 4 and (abs(true - claimed) < 4 * error).all(), (kind, claimed, true, error)


def test_a_wrong_hastings_ratio_leaves_the_band():
    shift = shifts.shift

    def without_jacobian(*arguments):
        proposal = shift(*arguments)
        return proposal._replace(log_hastings=jnp.where(proposal.log_hastings > -jnp.inf, 0.0, -jnp.inf))

    with mock.patch.object(shifts, "shift", without_jacobian):
        assert outside_band(kept("wrong", calibrate("birth-death", fault="shifts without their Jacobian")))
