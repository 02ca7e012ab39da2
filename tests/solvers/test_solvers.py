"""The solvers against the papers' counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    POISSON_BOUNDS,
    POISSON_OPTIMUM,
    each,
    for_solvers,
    poisson_em,
    poisson_objective,
    poisson_starts,
    slow,
)
from hypothesis import given
from hypothesis import strategies as st

import jaxfp
from jaxfp import ACX, SQUAREM, Anderson, Auto, L1Step, LParabolic, LQStep, Plain


def poisson(solver, n=5000, top=20, **options):
    """The mean count, and the share of the starts that reach the optimum."""
    options.setdefault("tol", 1e-7)
    sols = each(
        lambda x0: jaxfp.fixed_point(poisson_em, x0, solver=solver, **options),
        poisson_starts(n, top),
    )
    optimal = sols.converged & (abs(each(poisson_objective, sols.x) - POISSON_OPTIMUM) < 1e-4)
    return float(sols.n_maps.mean()), float(optimal.mean())


@pytest.mark.parametrize(
    ("solver", "maps"), [slow(ACX((2,)), 34), (ACX(), 20), slow(jaxfp.BarzilaiBorwein(), 25)]
)
def test_barzilai_and_borweins_linear_example(solver, maps):
    a = jnp.array([20.0, 10, 2, 1])
    sol = jaxfp.fixed_point(
        lambda x: x - (a * x - 1), jnp.zeros(4), solver=solver, tol=jaxfp.Residual(1e-8, norm=2)
    )
    assert sol.n_maps == pytest.approx(maps, rel=0.15)
    np.testing.assert_allclose(sol.x, 1 / a, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("orders", "maps"), [((2,), 102), ((3, 2), 56), ((3, 3, 2), 61)])
def test_acx_on_the_poisson_mixture(orders, maps):
    mean, share = poisson(ACX(orders, stabilize=True, min_step=1.0), bounds=POISSON_BOUNDS)
    assert mean == pytest.approx(maps, rel=0.15) and share >= 0.975


@pytest.mark.slow
def test_plain_on_the_poisson_mixture():
    mean, share = poisson(Plain(), n=300)
    assert mean == pytest.approx(2524, rel=0.15) and share == 1


@pytest.mark.slow
def test_squarem_on_the_poisson_mixture():
    mean, share = poisson(SQUAREM(), objective=poisson_objective)
    assert mean == pytest.approx(95, rel=0.15) and share >= 0.999


def test_global_squarem_follows_the_paper_step_by_step():
    x0 = x = np.array([0.2, 3.0, 4.0])
    em, objective, points, halvings = jax.jit(poisson_em), jax.jit(poisson_objective), [], 0
    for _ in range(8):
        r, v = em(x) - x, em(em(x)) - 2 * em(x) + x
        s = max(np.linalg.norm(r) / np.linalg.norm(v), 1)
        while not objective(x + 2 * s * r + s * s * v) <= objective(x):
            s, halvings = (s + 1) / 2, halvings + 1
        x = em(x + 2 * s * r + s * s * v)
        points.append(x)
    options = {"solver": SQUAREM(backtrack=True), "history": 25, "keep_iterates": True}
    sol = jaxfp.fixed_point(poisson_em, x0, objective=poisson_objective, **options)
    assert sol.converged and halvings > 0
    np.testing.assert_allclose(sol.history.x[3::3], points, rtol=1e-6)
    with pytest.raises(ValueError, match="needs an objective"):
        jaxfp.fixed_point(poisson_em, x0, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "least"),
    [({"objective": poisson_objective, "bounds": POISSON_BOUNDS}, 0.999), ({}, 0.997)],
)
def test_the_default_on_the_poisson_mixture(options, least):
    mean, share = poisson(None, **options)
    assert mean <= 52 and share >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "updates"),
    [(Plain(), 2081), (L1Step(), 52), (L1Step(updates=2), 75), (LQStep(), 51), (LParabolic(), 70)],
)
def test_doorniks_poisson_counts(solver, updates):
    problem, x = jaxfp.problems.PoissonMixture.london_times(), poisson_starts(500, top=100)
    starts = {"weights": np.stack([x[:, 0], 1 - x[:, 0]], 1), "rates": x[:, 1:]}
    sols = jax.vmap(
        lambda x0: jaxfp.solve(problem, x0, solver=solver, tol=jaxfp.RelativeChange(1e-12))
    )(starts)
    assert sols.converged.all()
    assert sols.n_maps.mean() == pytest.approx(updates, rel=0.15 if solver == Plain() else 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        SQUAREM(1),
        SQUAREM(2),
        SQUAREM(allowance=0.0),
        Plain(1.9),
        L1Step(origin="iterate"),
        jaxfp.LBrent(),
        jaxfp.LBrent(origin="iterate", warmup=0),
        Anderson(),
        Anderson(2, relaxation=1.0),
        jaxfp.DAAREM(),
        jaxfp.QuasiNewton(),
        jaxfp.OACCEL(),
        jaxfp.SR1(),
        jaxfp.SR1(memory=5),
        jaxfp.Lemarechal(),
    ],
    ids=str,
)
def test_each_variant_beats_plain_em(solver):
    mean, share = poisson(solver, n=100, objective=poisson_objective, bounds=POISSON_BOUNDS)
    assert mean < 0.7 * 2463 and share >= 0.9


def test_anderson_is_exact_on_a_small_linear_map():
    matrix = 0.2 * np.random.default_rng(0).normal(size=(5, 5))
    sol = jaxfp.fixed_point(lambda x: matrix @ x + 1, np.zeros(5), solver=Anderson(relaxation=1.0))
    assert sol.n_maps <= 5 + 3
    np.testing.assert_allclose(sol.x, np.linalg.solve(np.eye(5) - matrix, np.ones(5)), atol=1e-9)


def test_an_exact_step_and_concentration_are_used():
    def solve(solver):
        return jaxfp.fixed_point(
            lambda x, t: t * x, 1.0, (0.99,), solver=solver, objective=lambda x, t: x**2, tol=1e-10
        )

    assert (
        solve(jaxfp.LExact(length=lambda origin, candidate: origin / (origin - candidate))).n_maps
        <= 6
    )
    assert solve(jaxfp.LExact()).n_maps <= 6
    assert solve(L1Step(concentrate=lambda x, t: 0 * t * x)).n_maps == 5


def squashed(x, matrix, b):
    return jnp.tanh(matrix @ x + b)


@for_solvers([Auto(), slow(ACX()), slow(Anderson())])
@given(seed=st.integers(0, 2**31), rate=st.floats(0.1, 0.999))
def test_any_contraction_is_solved_and_its_residual_is_true(solver, seed, rate):
    rng = np.random.default_rng(seed)
    matrix, b = rng.normal(size=(6, 6)), 0.01 * rng.normal(size=6)
    matrix = (matrix + matrix.T) * rate / np.linalg.norm(matrix + matrix.T, 2)
    sol = jaxfp.fixed_point(squashed, rng.normal(size=6), (matrix, b), solver=solver, tol=1e-9)
    residual = np.abs(np.tanh(matrix @ sol.x + b) - sol.x).max()
    assert sol.converged and residual <= 1e-9 and sol.residual == pytest.approx(residual, abs=1e-14)


def test_the_default_at_most_doubles_the_cost_where_nothing_helps():
    def erratic(x):
        """A contraction whose direction no secant predicts."""
        turn = 1e6 * jnp.log(jnp.abs(x[0]) + jnp.abs(x[1]))
        return 0.98 * jnp.linalg.norm(x) * jnp.stack([jnp.cos(turn), jnp.sin(turn)])

    def newton(x):
        return (x + jnp.array([2.0, 30.0]) / x) / 2

    def undefined_off_the_path(x):
        return jnp.where(
            jnp.abs(x[1] - x[0] ** 2) <= 1e-9 * x[1], x * jnp.array([0.98, 0.98**2]), 1 + 3 * x
        )

    def any_of_them(x, index):
        return jax.lax.switch(index, [erratic, newton, undefined_off_the_path], x)

    for index in np.arange(3):
        plain, auto = (
            jaxfp.fixed_point(any_of_them, jnp.array([3.0, 9.0]), (index,), solver=solver)
            for solver in (Plain(), None)
        )
        assert auto.converged and auto.n_maps <= 2 * plain.n_maps, index


def test_a_solver_of_ones_own():
    class Averaging(jaxfp.AbstractSolver):
        def init(self, x, context):
            return 1.0

        def step(self, state, point, context):
            return jaxfp.Proposal(point.x + point.residual / (state + 1), state + 0)

    assert jaxfp.fixed_point(lambda x: 4 - x, 0.0, solver=Averaging()).x == 2


def test_a_solver_of_ones_own_is_shown_only_finite_points():
    seen = []

    class Bold(jaxfp.AbstractSolver):
        def init(self, x, context):
            return ()

        def step(self, state, point, context):
            jax.debug.callback(seen.append, point.image)
            return jaxfp.Proposal(point.x + 1.9 * point.residual, state)

    sol = jaxfp.fixed_point(jnp.sqrt, 100.0, solver=Bold())
    jax.effects_barrier()
    assert sol.x == pytest.approx(1) and len(seen) < sol.n_maps and np.isfinite(seen).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: ACX((4,)),
        lambda: ACX(min_step=-1),
        lambda: SQUAREM(0),
        lambda: SQUAREM(allowance=1.0, backtrack=True),
        lambda: Plain(0),
        lambda: Anderson(0),
        lambda: L1Step(origin="other"),
        lambda: L1Step(updates=0),
        lambda: jaxfp.QuasiNewton(1.5),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must"):
        make()


@pytest.mark.parametrize("solver", [jaxfp.LBrent(), slow(jaxfp.LQStep())], ids=["LBrent", "LQStep"])
def test_a_line_search_is_as_precise_as_plain_iteration(solver):
    def solve(x0):
        return jaxfp.fixed_point(
            poisson_em, x0, solver=solver, objective=poisson_objective, tol=1e-14
        )

    starts = np.random.default_rng(0).normal([0.3, 1, 2.5], 0.05, (100, 3))
    assert each(solve, starts).converged.all()
