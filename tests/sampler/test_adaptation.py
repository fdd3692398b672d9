"""What warm-up learns from a window."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.state import Tally
from allopp_ppl.sampler.adaptation import _glide_metric, _shares


def test_a_move_that_is_never_accepted_does_not_win_its_turns_back(x64):
    leap, slide = (list(MOVES).index(name) for name in ("leap, redraw", "slide"))
    share = jnp.ones(len(MOVES))
    for _ in range(3):
        tried = 500 * share
        share = _shares(Tally(tried, tried * (np.arange(len(MOVES)) == slide) / 10, 0 * tried), share)
        assert share[leap] == 0.1 and share[slide] == 1


def test_the_glides_metric_whitens_a_narrow_ridge_and_leaves_an_unused_entry_alone(x64):
    precision = np.array([[1.0, 9.9], [9.9, 100.0]])
    gradients = np.pad(np.random.default_rng(1).multivariate_normal([0, 0], precision, 4000), ((0, 0), (0, 1)))
    window = SimpleNamespace(glide_products=jnp.asarray(gradients.T @ gradients), glide_counts=(gradients != 0).sum(0))
    factor = np.asarray(_glide_metric(window, 0.3 * jnp.eye(3)))
    np.testing.assert_allclose(factor[:2, :2].T @ precision @ factor[:2, :2], np.eye(2), atol=0.1)
    np.testing.assert_allclose(factor[2], [0, 0, 0.3], atol=1e-9)
