"""How the default solver suits itself to a map: its memory, and covariance matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
from helpers import POISSON_OPTIMUM, each, poisson_em, poisson_objective

import jaxfp
from jaxfp._arrays.small import inverse_root


def test_a_grid_whose_cells_differ_in_size():
    side, source = 40, np.zeros((40, 40))
    source[10:30, [10, 29]] = 1, -1

    def jacobi(u):
        u = jnp.pad(u, 1)
        return (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] + source) / 4

    waves = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    exact = scipy.fft.idstn(scipy.fft.dstn(source, 1) / (waves + waves[:, None]), 1)
    sol = jaxfp.fixed_point(jacobi, 1e3 * source, tol=1e-10)
    np.testing.assert_allclose(sol.x, exact, atol=1e-7)
    assert sol.n_maps < 1000  # plain iteration takes 3,000


def test_a_dear_map_gets_more_memory_than_a_cheap_one_of_its_size():
    def rows(fn):
        program = str(jax.make_jaxpr(lambda x: jaxfp.fixed_point(fn, x).x)(jnp.ones(700)))
        return [memory for memory in (12, 32) if f"f64[{memory},700]" in program]

    matrix = jnp.ones((700, 700))
    assert rows(jnp.cos) == [12]
    assert rows(lambda x: jnp.exp(matrix * x).mean(1)) == [32]


def random_slopes(groups, design):
    """EM for y = Zb + e, with b of unknown covariance and e of variance 1."""
    precision = jnp.einsum("gti,gtj->gij", design, design)
    scores = jnp.einsum("gti,gt->gi", design, groups)

    def step(covariance):
        doubt = jnp.linalg.inv(precision + jnp.linalg.inv(covariance))
        effects = jnp.einsum("gij,gj->gi", doubt, scores)
        return effects.T @ effects / len(groups) + doubt.mean(0)

    return step


def panel(rng):
    design = np.stack([np.ones((15, 4)), rng.uniform(2, 4, (15, 4))], -1) / 3
    means = np.einsum("gti,gi->gt", design, 2 * rng.normal(size=(15, 2)))
    return means + rng.normal(size=(15, 4)), design


def test_jumps_keep_a_covariance_definite():
    rng = np.random.default_rng(0)
    step = random_slopes(*panel(rng))
    starts = 10 ** rng.uniform(-2, 3, (60, 2, 1)) * np.eye(2)
    options = {"history": 12, "keep_iterates": True}
    sols = jax.jit(lambda xs: jax.lax.map(lambda x: jaxfp.fixed_point(step, x, **options), xs))(
        starts
    )
    limit = jax.lax.fori_loop(0, 20_000, lambda _, x: step(x), np.eye(2))
    assert np.linalg.eigvalsh(limit).min() > 0.1
    assert np.nanmin(np.linalg.eigvalsh(np.nan_to_num(sols.history.x))) >= 0
    np.testing.assert_allclose(sols.x, np.broadcast_to(limit, starts.shape), rtol=1e-5)


def test_jumps_do_not_flatten_a_thin_covariance_that_the_map_is_turning():
    """Singular matrices are fixed points too, but plain EM passes them by."""

    @jax.jit
    def plain(data, x):
        return jax.lax.fori_loop(0, 5000, lambda _, x: random_slopes(*data)(x), x)

    @jax.jit
    def solve(data, starts):
        return jax.lax.map(lambda x: jaxfp.fixed_point(random_slopes(*data), x), starts)

    rng, shares = np.random.default_rng(0), []
    while len(shares) < 4:
        starts, data = 10 ** rng.uniform(-2, 3, (60, 2, 1)) * np.eye(2), panel(rng)
        limit = plain(data, np.eye(2))
        if np.linalg.eigvalsh(limit).min() > 0.1 and np.allclose(plain(data, limit), limit):
            sols = jax.device_get(solve(data, starts))
            np.testing.assert_allclose(sols.x[sols.converged] / limit, 1, rtol=1e-5)
            shares.append(sols.converged.mean())
    assert np.mean(shares) > 0.98


def test_a_double_root_is_reached_early_though_no_residual_bounds_its_error():
    def solve(rate, root, gap):
        return jaxfp.fixed_point(lambda x: x - rate * (x - root) ** 2, root + gap)

    rate, root, gap = np.random.default_rng(0).uniform([0.05, 1, 0.1], [0.5, 3, 1], (100, 3)).T
    sols = each(solve, rate, root, gap)
    assert (sols.status <= jaxfp.Status.STALLED).all() and sols.n_maps.max() < 500
    np.testing.assert_allclose(sols.x, root, rtol=1e-6)


def test_a_singular_limit_is_still_reached_quickly():
    limit = np.outer([1, 2, 3.0], [1, 2, 3])
    sol = jaxfp.fixed_point(lambda x: 0.999 * x + 0.001 * limit, 5 * np.eye(3) + limit)
    np.testing.assert_allclose(sol.x, limit, rtol=1e-6)
    assert sol.n_maps < 100


def test_a_tiny_block_of_a_covariance_is_followed_to_its_limit():
    moves = scipy.linalg.block_diag(0.9, [[1, 1], [0, 1]])  # a level, and a clock with a drift
    shocks, seen, noise = np.diag([1, 1e-14, 1e-21]), np.eye(3)[:2], np.diag([1, 1e-10])

    def predict(p):
        gain = p @ seen.T / jnp.diag(seen @ p @ seen.T + noise)
        p = moves @ (p - gain @ seen @ p) @ moves.T + shocks
        return (p + p.T) / 2

    starts = np.geomspace(0.1, 10, 200)[:, None, None] * np.diag([10, 1e-8, 1e-14])
    sols = jax.jit(lambda xs: jax.lax.map(lambda x: jaxfp.fixed_point(predict, x), xs))(starts)
    clock = scipy.linalg.solve_discrete_are(moves[1:, 1:].T, [[1], [0]], 1e10 * shocks[1:, 1:], 1)
    assert sols.converged.all()
    np.testing.assert_allclose(1e10 * sols.x[:, 1:, 1:] / clock, 1, rtol=1e-4)


def test_the_inverse_root_of_a_ring_of_columns_leaves_out_the_dependent_and_the_unused():
    @jax.jit
    def factorise(gram, first):
        return inverse_root(lambda k: gram[k], gram, (first, 9))

    rng = np.random.default_rng(0)
    for first in range(12):
        columns, order = rng.normal(size=(30, 12)), (first + np.arange(9)) % 12
        columns[:, order[5]] = columns[:, order[1]] - 2 * columns[:, order[3]]
        gram, kept = columns.T @ columns, np.ix_(*[np.delete(order, 5)] * 2)
        root = factorise(gram, np.int32(first))
        inverse = np.zeros((12, 12))
        inverse[kept] = np.linalg.inv(gram[kept])
        np.testing.assert_allclose(root.T @ root, inverse, atol=1e-12)


def test_an_entry_that_must_change_sign_does_not_halt_the_extrapolations():
    rng, n = np.random.default_rng(0), 500
    basis, gaps = np.linalg.qr(rng.normal(size=(n, 6, 6)))[0], 10 ** rng.uniform(-5, 0, (n, 1, 6))
    x0, answer = rng.normal(size=(2, n, 6))

    def solve(x0, a, c):
        return jaxfp.fixed_point(lambda x: x - a @ (x - c), x0, max_maps=500)

    sol = each(solve, x0, basis * gaps @ basis.mT, answer)
    assert sol.converged.mean() > 0.99 and sol.n_maps.mean() < 60
    np.testing.assert_allclose(sol.x[sol.converged], answer[sol.converged], atol=2e-6)


def test_an_objective_that_cancels_costs_no_maps():
    rates = 1 - np.geomspace(1e-3, 1, 40)

    def objective(x):
        return 1 + ((1e6 + (1 - rates) @ (x - 1) ** 2 + x.sum()) - (1e6 + x.sum()))

    bare, guarded = (
        jaxfp.fixed_point(lambda x: rates * (x - 1) + 1, np.full(40, 2.0), objective=given)
        for given in (None, objective)
    )
    assert guarded.converged and guarded.n_maps <= 1.5 * bare.n_maps


def test_components_that_start_alike_are_not_extrapolated_onto_each_other():
    rng = np.random.default_rng(0)
    rates = rng.uniform(5, 20, (2000, 1)) * rng.uniform(0.9, 1.1, (2000, 2))
    starts = np.column_stack([rng.uniform(0.1, 0.9, 2000), rates])
    x = each(lambda x0: jaxfp.fixed_point(poisson_em, x0).x, starts)
    assert np.mean(abs(each(poisson_objective, x) - POISSON_OPTIMUM) < 1e-4) > 0.995
