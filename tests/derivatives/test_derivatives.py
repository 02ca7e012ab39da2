import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from helpers import (
    DEATHS,
    MAY_FAIL,
    central_difference,
    each,
    for_solvers,
    linear,
    poisson_em,
    poisson_objective,
    slow,
    vmapped,
)

import jaxfp
from jaxfp import ACX, Implicit, OneStep, Plain, Unrolled

ADJOINTS = {"dense": Implicit(), "iterative": Implicit("iterative"), "unrolled": Unrolled()}
# The derivative does not depend on the solver, and this one is the quickest to compile.
PLAIN = {"solver": Plain(), "tol": 1e-12}


def for_adjoints(*quick, **more):
    cases = (ADJOINTS | more).items()
    params = [pytest.param(a, id=k, marks=() if k in quick else pytest.mark.slow) for k, a in cases]
    return pytest.mark.parametrize("adjoint", params)


def answer(t, x0=0.0, **options):
    """1 / (1 − t), with t closed over."""
    return jaxfp.fixed_point(lambda x: t * x + 1, x0, **{"solver": ACX(), "tol": 1e-10} | options).x


def forward(fn):
    return lambda t: jax.jvp(fn, (t,), (jnp.ones_like(t),))[1]


@pytest.mark.parametrize(
    ("name", "outer", "inner"),
    [
        slow("iterative", jax.grad, forward),
        ("unrolled", forward, jax.grad),
        slow("iterative", forward, jax.grad),
        slow("unrolled", jax.grad, forward),
    ],
)
def test_one_mode_over_the_other(name, outer, inner):
    first = inner(lambda t: answer(t, 2.0, adjoint=ADJOINTS[name], max_maps=100, **PLAIN))
    assert jax.jit(outer(first))(0.5) == pytest.approx(16, rel=1e-7)


@pytest.mark.slow
def test_third_derivatives_outside_jit():
    assert jax.grad(jax.hessian(answer))(0.5) == pytest.approx(96)


@for_solvers([jaxfp.Auto(), slow(jaxfp.SQUAREM()), slow(jaxfp.LBrent())])
def test_against_finite_differences_on_the_poisson_mixture(solver):
    def fit(y):
        def fn(x, y):
            return poisson_em(x, y), {"mean": x[0] * x[1], "count": jnp.int32(3)}

        sol = jaxfp.fixed_point(
            fn,
            jnp.array([0.3, 1, 2.5]),
            (y,),
            solver=solver,
            objective=poisson_objective,
            has_aux=True,
            tol=1e-14,
        )
        return jnp.hstack([sol.x, sol.objective, sol.aux["mean"]])

    both = jax.jit(jax.jacrev(lambda y: (fit(y),) * 2, has_aux=True))
    expected = central_difference(lambda y: both(y)[1], DEATHS, 1e-3)
    np.testing.assert_allclose(both(DEATHS)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("adjoint", "solver"),
    [
        (Implicit(), Plain()),
        (Unrolled(), ACX()),
        slow(Implicit("iterative"), Plain()),
        slow(Unrolled(), Plain()),
    ],
)
def test_a_nonlinear_system_with_bounds_and_complex_leaves(adjoint, solver):
    matrix = np.random.default_rng(0).normal(size=(4, 4)) / 4

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        def fn(x, n):
            return jnp.tanh(matrix @ x[0] + p[:4]) + x[1].imag / n, jnp.conj(x[1]) / 2 + (
                1 + 3j
            ) * p[0] * x[0][1]

        sol = jaxfp.fixed_point(
            fn,
            (jnp.zeros(4), 0j),
            (20,),
            solver=solver,
            bounds=((p[4], None), None),
            adjoint=adjoint,
            tol=1e-14,
        )
        return jnp.sum(sol.x[0] ** 2) + jnp.abs(sol.x[1])

    p = np.array([0.3, 0.8, -2, 0.1, -0.4])
    np.testing.assert_allclose(loss(p)[1], central_difference(lambda p: loss(p)[0], p), atol=1e-7)


@for_adjoints()
def test_an_active_bound(adjoint):
    def solve(c, lower):
        return jaxfp.fixed_point(
            linear, 5.0, (0.5, c), bounds=(lower, None), adjoint=adjoint, solver=ACX()
        ).x

    np.testing.assert_allclose(jax.grad(solve, (0, 1))(-1.0, 0.0), [0, 1], atol=1e-12)


@for_adjoints()
def test_a_singular_but_consistent_system(adjoint):
    def total(t):
        return jaxfp.fixed_point(
            lambda x: x - (x.sum() - t) / 4, jnp.zeros(2), adjoint=adjoint, solver=ACX()
        ).x.sum()

    np.testing.assert_allclose(jax.jit(lambda t: (jax.grad(total)(t), forward(total)(t)))(3.0), 1)


@pytest.mark.parametrize("method", [slow("dense"), "iterative"])
def test_reverse_mode_agrees_with_forward_where_x_is_not_identified(method):
    def solve(t):
        adjoint = Implicit(method, max_steps=100)
        return jaxfp.fixed_point(
            lambda x: x - (x.sum() - t) / 4, jnp.zeros(2), adjoint=adjoint, solver=Plain()
        ).x

    np.testing.assert_allclose(jax.jit(jax.jacrev(solve))(3.0), [0.5, 0.5])


@for_adjoints("unrolled")
def test_a_nan_in_a_rejected_step(adjoint):
    def solve(t):
        return jaxfp.fixed_point(
            lambda x: jnp.sqrt(t * x), jnp.array([0.01, 4]), adjoint=adjoint, solver=ACX()
        ).x[0]

    assert jax.grad(solve)(1.0) == pytest.approx(1)


@for_adjoints("iterative")
def test_tiny_and_huge_cotangents(adjoint, float32):
    slope = jax.jit(jax.grad(lambda t, s: s * answer(t, adjoint=adjoint, tol=1e-6)))
    for s in (0.0, 1e-25, 1e25):
        assert slope(0.5, s) == pytest.approx(4 * s, rel=1e-4, abs=0)


@pytest.mark.parametrize("over", [each, slow(vmapped)])
def test_a_solve_inside_a_map(over):
    def outer(t):
        def inner(y):
            return jaxfp.fixed_point(lambda x: t * x + y / 4 + 1, 0.0, **PLAIN).x

        return jaxfp.fixed_point(inner, 0.0, **PLAIN).x

    t = jnp.array([0.5, 0.25])
    np.testing.assert_allclose(
        over(jax.value_and_grad(outer), t),
        [1 / (0.75 - t), 1 / (0.75 - t) ** 2],
        rtol=1e-7,
    )


def test_a_slow_adjoint_is_right_or_nan():
    rates = np.linspace(0, 0.999, 200)

    def total(c, adjoint):
        return jaxfp.fixed_point(
            linear, c / (1 - rates), (rates, c), adjoint=adjoint, **PLAIN
        ).x.sum()

    slope = jax.jit(jax.grad(total), static_argnums=1)
    assert slope(1.0, Implicit()) == pytest.approx(np.sum(1 / (1 - rates)))
    assert np.isnan(slope(1.0, Implicit(max_steps=4)))
    assert np.isnan(slope(1.0, Unrolled(max_steps=100)))


def test_a_rotation_is_solved_and_a_stalled_krylov_method_gives_nan():
    def first(b, method="iterative"):
        return jaxfp.fixed_point(
            lambda x: 0.99 * jnp.roll(x, 1) + b,
            jnp.zeros(300),
            adjoint=Implicit(method),
            solver=Plain(),
        ).x[0]

    expected = 0.99 ** ((-np.arange(300)) % 300) / (1 - 0.99**300)
    np.testing.assert_allclose(jax.grad(first)(jnp.zeros(300)), expected, atol=1e-6)
    stalling = lineax.GMRES(1e-12, 1e-12, restart=2, max_steps=3)
    assert np.isnan(jax.grad(first)(jnp.zeros(300), stalling)).all()


def test_badly_scaled_parameters():
    def solve(t):
        return jaxfp.fixed_point(
            lambda x: jnp.stack([x[0] / 2 + 1e9 * x[1], x[1] / 2 + 1e-9 * t]),
            jnp.zeros(2),
            solver=Plain(),
        ).x[0]

    assert jax.grad(solve)(1.0) == pytest.approx(4)


@MAY_FAIL
@for_adjoints("dense", "unrolled", one_step=OneStep())
def test_failed_solves_give_nan_unless_masked(adjoint):
    def solve(shared, own):
        return jaxfp.fixed_point(
            lambda x: jnp.sqrt(own) * x / 2 + shared,
            0.0,
            objective=lambda x: own * shared * x,
            adjoint=adjoint,
            solver=Plain(),
            max_maps=100,
        )

    def loss(shared, own, mask):
        sols = jax.vmap(solve, (None, 0))(shared, own)
        return jnp.where(sols.converged | ~mask, sols.x + sols.objective, 0).sum()

    own, slope = jnp.array([1.0, np.nan, -1.0, 4.0]), jax.jit(jax.grad(loss, (0, 1)))
    by_shared, by_own = slope(1.0, own, True)
    assert by_shared == pytest.approx(4 if adjoint == OneStep() else 6) and by_own[1:].tolist() == [
        0,
        0,
        0,
    ]
    by_shared, by_own = slope(1.0, own, False)
    on_a_budget = not isinstance(adjoint, Implicit)  # the last element only runs out of maps
    assert np.isnan(by_shared) and np.isfinite(by_own).tolist() == [True, False, False, on_a_budget]
    assert slope(1.0, own * np.nan, True)[0] == 0


@MAY_FAIL
@pytest.mark.parametrize(
    "derivative", [jax.hessian, slow(forward), slow(lambda f: jax.grad(jax.grad(f)))]
)
def test_higher_derivatives_of_a_failed_solve(derivative):
    assert np.isnan(jax.jit(derivative(lambda t: answer(t, solver=Plain(), max_maps=3)))(0.5))


@pytest.mark.slow
def test_vmap_of_grad_and_grad_of_vmap():
    t = jnp.linspace(0, 0.99, 70)
    np.testing.assert_allclose(jax.vmap(jax.grad(answer))(t), (1 - t) ** -2, rtol=1e-7)
    np.testing.assert_allclose(
        jax.grad(lambda t: jax.vmap(answer)(t).sum())(t), (1 - t) ** -2, rtol=1e-7
    )


@pytest.mark.slow
def test_memory_does_not_grow_with_the_budget():
    def memory(max_maps, adjoint):
        loss = jax.grad(
            lambda t: answer(t, jnp.zeros(10_000), max_maps=max_maps, adjoint=adjoint).sum()
        )
        return jax.jit(loss).lower(jnp.zeros(10_000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000, None) == memory(100, None)
    assert memory(8000, Unrolled()) < 200 * 8 * 10_000


def test_a_module_with_leaves_that_are_not_arrays():
    layer = eqx.nn.MLP(3, 3, 4, 1, activation=jnp.tanh, key=jax.random.key(0))

    def unrolled(layer):
        return jax.lax.fori_loop(0, 200, lambda _, x: layer(x), jnp.zeros(3)).sum()

    implicit = eqx.filter_grad(
        lambda layer: jaxfp.fixed_point(layer, jnp.zeros(3), **PLAIN).x.sum()
    )(layer)
    assert eqx.tree_equal(implicit, eqx.filter_grad(unrolled)(layer), atol=1e-8)


def test_convergence_rate():
    x = np.array([0.3598854, 1.2560951, 2.6634044])
    exact = np.abs(np.linalg.eigvals(jax.jit(jax.jacfwd(poisson_em))(x))).max()
    assert jaxfp.convergence_rate(poisson_em, x, (DEATHS,)) == pytest.approx(exact)
    assert jaxfp.convergence_rate(lambda z: (0.3 + 0.4j) * z, {"z": 0j}["z"]) == pytest.approx(0.5)
    assert jaxfp.convergence_rate(lambda x: x / 2, np.zeros(100)) == pytest.approx(0.5)
    assert jaxfp.convergence_rate(jnp.zeros_like, np.zeros(3)) == 0
    assert jaxfp.convergence_rate(
        linear, np.zeros(2000), (np.linspace(-0.99, 0.98, 2000),)
    ) == pytest.approx(0.99, abs=1e-6)


def test_a_start_with_no_finite_derivative_leaves_the_gradient_alone():
    def answer(t):
        return jaxfp.fixed_point(lambda x: t * x + 1, jnp.sqrt(t - 0.5), **PLAIN).x

    assert jax.grad(answer)(0.5) == pytest.approx(4)


@pytest.mark.parametrize("outer", [jax.grad, slow(forward)])
def test_masking_holds_for_second_derivatives(outer):
    def total(scale):
        t = scale * np.r_[0.5, 1, 0.5]
        sols = jax.vmap(lambda x, t: jaxfp.fixed_point(linear, x, (t,), **PLAIN))(
            np.r_[0, 0, np.nan], t
        )
        return jnp.where(sols.converged, sols.x, 0).sum()

    assert jax.jit(outer(jax.grad(total)))(1.0) == pytest.approx(4)


@MAY_FAIL
def test_a_budget_gives_the_derivative_at_the_point_reached():
    def answer(t, adjoint):
        options = {"solver": jaxfp.Plain(), "max_maps": 5, "adjoint": adjoint}
        return jaxfp.fixed_point(linear, 0.0, (t,), **options).x

    x, slope = float(answer(0.9, None)), jax.grad(answer)
    assert x == pytest.approx(sum(0.9**k for k in range(4)))
    assert np.isnan(slope(0.9, None))
    assert slope(0.9, jaxfp.OneStep()) == pytest.approx(x)
    assert slope(0.9, jaxfp.Implicit(strict=False)) == pytest.approx(x / 0.1)
    assert slope(0.9, jaxfp.Unrolled()) == pytest.approx(1 + 2 * 0.9 + 3 * 0.81)


def test_unrolled_follows_a_limit_that_depends_on_the_start():
    def polar(a):
        return jaxfp.fixed_point(lambda x: 1.5 * x - x @ x.T @ x / 2, a, adjoint=jaxfp.Unrolled()).x

    def by_svd(a):
        u, _, vt = np.linalg.svd(a)
        return u @ vt

    a = np.random.default_rng(0).uniform(-0.4, 0.4, (3, 3))
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(polar))(a), central_difference(by_svd, a), atol=1e-5
    )


@pytest.mark.parametrize("size", [slow(40), 150])
def test_an_ill_conditioned_adjoint_is_right_or_nan(size):
    rng = np.random.default_rng(0)
    basis, weights = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=size)

    @jax.jit
    @jax.grad
    def total(b, matrix):
        return (
            weights
            @ jaxfp.fixed_point(lambda x: x - matrix @ (x - 1) + b, np.ones(size), **PLAIN).x
        )

    for least in (1e-2, 1e-5, 1e-8, 1e-11):
        matrix = basis * np.geomspace(least, 1, size) @ basis.T
        found, exact = total(np.zeros(size), matrix), np.linalg.solve(matrix, weights)
        assert (np.isnan(found).all() and least < 1e-2) or abs(found - exact).max() < 1e-4 * abs(
            exact
        ).max()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dense", "iterative"])
def test_a_system_with_no_solution_gives_nan(method):
    def solve(t):
        return jaxfp.fixed_point(
            lambda x: x * jnp.array([1, 0.5]) + t,
            jnp.zeros(2),
            adjoint=Implicit(method, max_steps=200),
            **PLAIN,
        ).x[0]

    assert np.isnan(jax.grad(solve)(0.0))


@pytest.mark.slow
def test_one_step_is_one_maps_derivative():
    assert jax.grad(lambda t: answer(t, adjoint=OneStep()))(0.5) == pytest.approx(2)


@pytest.mark.slow
def test_unrolled_reaches_the_start_where_the_answer_depends_on_it():
    def solve(x0):
        return jaxfp.fixed_point(
            lambda x: jnp.stack([x.mean(), jnp.sqrt(x.prod())]),
            x0,
            solver=Plain(),
            adjoint=Unrolled(),
            tol=1e-14,
        ).x[0]

    x0 = np.array([1.0, 5.0])
    np.testing.assert_allclose(jax.grad(solve)(x0), central_difference(solve, x0), atol=1e-8)


@pytest.mark.slow
def test_forward_mode_through_a_map_with_a_while_loop():
    def solve(t, adjoint):
        def fn(x):
            return jax.lax.while_loop(
                lambda c: c[0] < 1, lambda c: (c[0] + 1, t * c[1] + 1), (0, x)
            )[1]

        return jaxfp.fixed_point(fn, 0.0, adjoint=adjoint, solver=ACX()).x

    assert jax.jacfwd(solve)(0.5, Implicit("iterative")) == pytest.approx(4)


@pytest.mark.slow
def test_the_derivative_of_a_slow_accelerated_solve():
    assert jax.grad(answer)(0.999) == pytest.approx(1e6)
    assert np.isnan(jax.grad(lambda t: answer(t, adjoint=Unrolled(max_steps=100)))(0.999))
