"""What warm-up learns: step sizes, the mass matrix, the ridges of the posterior and how often to walk each.

Warm-up runs in windows that end at sweeps 25, 50, 100, 200, and so on. Step sizes adapt at every use; the rest is
estimated anew at the end of each window, from that window alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Blocks, Metric, Tuning, Umbrella, Visit, Window
from allopp_ppl.moves.entries import is_linear, site_of_entry
from allopp_ppl.moves.state import Tally
from allopp_ppl.thresholds import FIRST_WINDOW
from allopp_ppl.trees.anchors import no_anchors, renewed
from allopp_ppl.trees.species_tree import Topology

LARGE_MATRIX = 64  # rows, from which XLA's own product is much the faster
FEWEST_GRADIENTS = 20  # of the glides, from which an entry's scale is learned
SETTLING = 20  # sweeps that step sizes need after the last window


def initial(model: Model, like: Blocks, suspicion: Array, neighbour: Array) -> tuple[Tuning, Window]:
    """Steps as wide as a posterior of so many loci is likely to be, and an empty window."""
    taxa = model.spec.taxa
    rows = model.plan.window_sweeps
    entries = len(site_of_entry(taxa))
    loci = len(like.gene)
    shared = len(like.dense)
    classes = taxa.segments + 1
    spread = 1 / np.sqrt(loci + 3.0)
    metric = Metric(
        jnp.eye(shared) * spread * 0.5,
        jnp.full(like.diagonal.shape, 0.1),
        jnp.full((loci, classes), 0.5),
        jnp.full(entries, 2 + loci / 4),
    )
    log_shift = jnp.full((len(MOVES), entries), np.log(spread))
    tuning = Tuning(
        metric=metric,
        log_step_size=jnp.log(0.1),
        glide_factor=jnp.eye(entries) * spread * 0.5,
        log_glide_step=jnp.log(0.1),
        ridges=jnp.zeros((entries, entries)),
        slowness=jnp.ones(entries),
        log_shift=log_shift,
        share=jnp.ones(len(MOVES)),
        suspicion=suspicion,
        neighbour=neighbour,
        strayed=jnp.zeros(suspicion.shape),
        anchors=no_anchors(taxa),
        umbrella=Umbrella(*jnp.zeros((4, taxa.max_hybridizations + 1))),
    )
    window = Window(
        trajectories=jnp.zeros(()),
        shifts=jnp.zeros_like(log_shift),
        position=jnp.zeros((rows, shared)),
        gradient=jnp.zeros((rows, shared)),
        values=jnp.zeros((rows, entries)),
        in_use=jnp.zeros((rows, entries), bool),
        glide_products=jnp.zeros((entries, entries)),
        glide_counts=jnp.zeros(entries),
        diagonal=jnp.zeros((3, len(like.diagonal))),
        gene=jnp.zeros((2, loci, classes)),
        crowding=jnp.zeros(entries),
    )
    return jax.tree.map(lambda x: x.astype(x.dtype), tuning), window


def _bounds(sweep: Array) -> tuple[Array, Array]:
    """Where the window that holds this sweep starts and ends."""
    end = FIRST_WINDOW << (64 - jax.lax.clz(sweep // FIRST_WINDOW))
    return jnp.where(end == FIRST_WINDOW, 0, end // 2), end


def ends_window(sweep: Array, warmup: Array) -> Bool[Array, ""]:
    return (sweep + 1 == _bounds(sweep)[1]) & (sweep + SETTLING < warmup)


def sweeps_to_window_end(sweeps: int, warmup: int) -> int | None:
    """As `ends_window`, for the host. None if no further window ends in this warm-up."""
    end = FIRST_WINDOW << (sweeps // FIRST_WINDOW).bit_length()
    return end - sweeps if end - 1 + SETTLING < warmup else None


def extent(sweep: Array, rows: int) -> tuple[Array, Array]:
    """The length of the window that holds this sweep, and the sweeps that go to each of its rows."""
    start, end = _bounds(sweep)
    return end - start, -(-(end - start) // rows)


def observe(window: Window, sweep: Array, visit: Visit, values: Array, in_use: Array, glide_gradients: Array) -> Window:
    row = (sweep - _bounds(sweep)[0]) // extent(sweep, len(window.values))[1]
    position, gradient = jax.tree.map(jnp.nan_to_num, (visit.position, visit.gradient))
    member = visit.gene_class[:, :, None] == jnp.arange(window.gene.shape[2])[None, None, :]
    gene = jnp.stack([member.sum(1, dtype=float), jnp.where(member, gradient.gene[:, :, None] ** 2, 0.0).sum(1)])
    of_glides = jnp.where(jnp.isfinite(glide_gradients) & in_use[None, :], glide_gradients, 0.0)

    def stored(rows: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, value, row, 0)

    return window._replace(
        position=stored(window.position, position.dense),
        gradient=stored(window.gradient, gradient.dense),
        values=stored(window.values, values),
        in_use=stored(window.in_use, in_use),
        glide_products=window.glide_products + _product(of_glides.T, of_glides),
        glide_counts=window.glide_counts + (of_glides != 0).sum(0),
        diagonal=window.diagonal + jnp.stack([position.diagonal, position.diagonal**2, gradient.diagonal**2]),
        gene=window.gene + gene,
        crowding=window.crowding + visit.crowding,
    )


def _centred(rows: Array, valid: Array) -> Array:
    return jnp.where(valid, rows - (jnp.where(valid, rows, 0.0).sum(0) / jnp.maximum(valid.sum(0), 1))[None, :], 0.0)


def _product(left: Array, right: Array) -> Array:
    """Of two matrices. XLA unrolls a small `@` into so much code that these few took a tenth of the time to compile."""
    if len(left) > LARGE_MATRIX:
        return left @ right
    return (left[:, :, None] * right[None, :, :]).sum(1)


def _covariance(centred: Array, count: Array, shrinkage: Array) -> Array:
    covariance = _product(centred.T, centred) / count
    return (1 - shrinkage) * covariance + shrinkage * jnp.diag(jnp.diag(covariance))


def _square_roots(matrix: Array) -> tuple[Array, Array]:
    """The square root and its inverse, by Newton-Schulz. Unlike `eigh` it calls no library, so the compiled sweep can
    be stored and loaded whole."""
    identity = jnp.eye(len(matrix))
    norm = jnp.trace(matrix)

    def step(_: int, roots: tuple[Array, Array]) -> tuple[Array, Array]:
        factor = (3 * identity - _product(roots[1], roots[0])) / 2
        return _product(roots[0], factor), _product(factor, roots[1])

    root, inverse = jax.lax.fori_loop(0, 32, step, (matrix / norm, identity))
    return root * jnp.sqrt(norm), inverse / jnp.sqrt(norm)


def _dense_metric(position: Array, gradient: Array, valid: Array, count: Array, previous: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the inverse of their gradients' (as nutpie uses)."""
    shrinkage = len(previous) / (len(previous) + count)
    draws, gradients = (_covariance(_centred(rows, valid), count, shrinkage) for rows in (position, gradient))
    known = (valid.sum(0) >= 5) & (jnp.diag(draws) > 1e-14) & (jnp.diag(gradients) > 1e-14)
    fallback = jnp.sqrt((previous**2).sum(1))
    scale = jnp.where(known, (jnp.diag(draws) / jnp.diag(gradients)) ** 0.25, fallback)
    both = known[:, None] & known[None, :]
    outer = scale[:, None] * scale[None, :]
    draws, gradients = (jnp.where(both, matrix, jnp.eye(len(scale))) for matrix in (draws / outer, gradients * outer))
    root, inverse = _square_roots(gradients)
    fourth_root = _square_roots(_square_roots(_product(_product(root, draws), root))[0])[0]
    factor = scale[:, None] * _product(inverse, fourth_root)
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(scale))


def _glide_metric(window: Window, previous: Array) -> Array:
    """A root of the inverse of the gradients' covariance, which is the mean curvature. A glide holds the waits fixed, so its
    target is much narrower than the draws are."""
    counts = window.glide_counts
    squares = jnp.diag(window.glide_products)
    known = (counts >= FEWEST_GRADIENTS) & (squares > 1e-14)
    scale = jnp.where(known, jnp.sqrt(counts / squares), jnp.sqrt((previous**2).sum(1)))
    correlation = window.glide_products / jnp.sqrt(squares[:, None] * squares[None, :])
    # Shrinkage makes the flattest directions seem steeper, which only shortens the steps along them.
    shrinkage = len(previous) / (len(previous) + 2 * counts.max())
    is_pair = known[:, None] & known[None, :] & ~np.eye(len(scale), dtype=bool)
    _, inverse = _square_roots(jnp.where(is_pair, (1 - shrinkage) * correlation, jnp.eye(len(scale))))
    return jnp.where(jnp.isfinite(inverse).all(), scale[:, None] * inverse, jnp.diag(scale))


def _slowness(centred: Array, stride: Array) -> Array:
    """Autocorrelation times, summed over the first lags."""
    lags = 20
    padded = jnp.pad(centred, ((0, lags), (0, 0)))
    products = jax.lax.map(
        lambda lag: (centred * jax.lax.dynamic_slice_in_dim(padded, lag, len(centred))).sum(0), jnp.arange(1, lags + 1)
    )
    return stride * jnp.maximum(1 + 2 * products.sum(0) / ((centred**2).sum(0) + 1e-30), 1.0)


def _shares(tally: Tally, previous: Array) -> Array:
    """A move that is hardly ever accepted gives up most of its turns, but never all. Its few tries alone do not win them back."""
    useful = np.array([move.useful_acceptance for move in MOVES.values()])
    return jnp.clip((tally.accepted + 0.3 * previous) / (tally.tried + 0.3) / useful, 0.1, 1.0)


def _slopes(driver: Array, centred: Array, count: Array) -> Float[Array, "entry entry"]:
    """The regression of every entry on each driver, shrunk where the draws are few."""
    variance = (driver**2).sum(0)[:, None]
    return jnp.where(variance > 1e-12, _product(driver.T, centred) / variance, 0.0) * count / (20 + count)


def estimate(
    model: Model, tuning: Tuning, window: Window, sweeps: Array, stride: Array, tally: Tally, topology: Topology
) -> Tuning:
    """From a window of so many `sweeps`, of which it has stored every `stride`-th."""
    stored = jnp.broadcast_to(window.in_use[:, :1], window.position.shape)
    count = window.in_use[:, 0].sum(dtype=float)
    entries = window.in_use.shape[1]

    # The mass matrix of HMC: its dense block, its diagonal, and the gene nodes' scales.
    dense = _dense_metric(
        window.position,
        window.gradient,
        jnp.concatenate([window.in_use, stored[:, entries:]], 1),
        count,
        tuning.metric.dense,
    )

    mean, square, gradient = window.diagonal / sweeps
    variance = square - mean**2
    diagonal = jnp.where((variance > 1e-12) & (gradient > 1e-12), (variance / gradient) ** 0.25, tuning.metric.diagonal)
    # The mean squared gradient is the mean curvature. A class seldom seen at a locus borrows that locus's overall mean.
    seen, squares = window.gene
    overall = squares.sum(1, keepdims=True) / seen.sum(1, keepdims=True)
    gene = jnp.maximum((squares + 10 * overall) / (seen + 10), 0.3) ** -0.5

    # What the shifts learn: how the entries go along with one another, and which of them mix slowly.
    centred, linear = (_centred(values, window.in_use) for values in (window.values, jnp.exp(window.values)))
    ridges = jnp.where(is_linear(model.spec.taxa), _slopes(linear, centred, count), _slopes(centred, centred, count))
    tuning = tuning._replace(
        metric=Metric(dense, diagonal, gene, window.crowding / sweeps),
        ridges=ridges,
        slowness=_slowness(centred, stride),
        share=_shares(tally, tuning.share),
    )
    if "glide" in model.plan.moves:
        tuning = tuning._replace(glide_factor=_glide_metric(window, tuning.glide_factor))
    if model.plan.anchored:
        tuning = tuning._replace(anchors=renewed(model.spec.taxa, topology, tuning.anchors))
    return tuning


def emptied(window: Window) -> Window:
    return jax.tree.map(jnp.zeros_like, window)._replace(shifts=jnp.minimum(window.shifts, 10))
