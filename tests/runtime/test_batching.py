"""The scheduler behind `vmap`, on each of its paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    DEFAULT_FIRST,
    MAY_FAIL,
    for_solvers,
    linear,
    linear_objective,
    optimised,
    python,
    slow,
)

import jaxfp
from jaxfp import ACX, Plain


def sorting(x, t, c=1.0):
    """A sort keeps the loop from being one kernel, so this takes the pool of lanes."""
    return t * jnp.sort(x) + c


PATHS = {"kernel": (linear, 2), "pool": (sorting, 2), "large": (linear, 20_000)}


def paths(*quick):
    cases = [case if name in quick else slow(*case) for name, case in PATHS.items()]
    return pytest.mark.parametrize(("fn", "n"), cases, ids=PATHS)


@MAY_FAIL
@paths("kernel", "pool")
def test_each_element_is_as_if_alone(fn, n):
    def solve(t):
        return jaxfp.fixed_point(
            lambda x, t: (fn(x, t), x[0]),
            jnp.zeros(n),
            (t,),
            solver=Plain(),
            max_maps=200,
            has_aux=True,
            history=3,
        )

    rates = np.random.default_rng(0).uniform(0, 0.8, 150 if n < 100 else 8)
    rates[[3, 5, -1]] = np.nan, 1.0, 0.85
    batch, alone = jax.vmap(solve)(rates), jax.jit(solve)
    for i in (0, 3, 5, len(rates) // 2, -1):
        jax.tree.map(
            lambda all_, one, i=i: np.testing.assert_allclose(all_[i], one, rtol=1e-13, atol=1e-14),
            batch,
            alone(rates[i]),
        )


@paths("kernel")
def test_nested_vmaps(fn, n):
    def solve(t, c, x0):
        return jaxfp.fixed_point(fn, jnp.full(n, x0), (t, c), solver=ACX()).x[0]

    t, c, x0 = np.linspace(0.1, 0.9, 9), np.arange(36.0).reshape(4, 9), np.arange(3.0)
    nested = jax.vmap(jax.vmap(jax.vmap(solve, (0, 0, None)), (None, None, 0)), (None, 0, None))
    np.testing.assert_allclose(nested(t, c, x0), np.repeat((c / (1 - t))[:, None], 3, 1), atol=1e-8)


@for_solvers(DEFAULT_FIRST)
def test_every_solver_in_the_pool(solver):
    def solve(t):
        return jaxfp.fixed_point(
            sorting, jnp.zeros(2), (t,), solver=solver, objective=linear_objective
        )

    rates = np.linspace(0, 0.95, 100)
    np.testing.assert_allclose(jax.vmap(solve)(rates).x[:, 0], 1 / (1 - rates), atol=1e-8)


def test_one_slow_element_does_not_hold_up_the_rest():
    calls = []

    def fn(x, t):
        return jax.pure_callback(
            lambda x: (calls.append(x.size), x)[1], x, t * x + 1, vmap_method="broadcast_all"
        )

    rates = jnp.full(2000, 0.5).at[7].set(0.98)
    sols = jax.vmap(lambda t: jaxfp.fixed_point(fn, 0.0, (t,), solver=Plain()))(rates)
    assert sols.converged.all() and sum(calls) < sols.n_maps.max() * len(rates) / 15


def test_batches_of_none_and_of_one():
    for size in (0, 1):
        sols = jax.vmap(lambda t: jaxfp.fixed_point(sorting, jnp.zeros(2), (t,)))(
            jnp.full(size, 0.5)
        )
        np.testing.assert_allclose(sols.x, np.full((size, 2), 2.0))


def test_batched_tolerances_bounds_and_solver_settings():
    def solve(tol, upper, relaxation):
        return jaxfp.fixed_point(
            linear, 0.0, tol=tol, bounds=(None, upper), solver=Plain(relaxation)
        ).x

    np.testing.assert_allclose(
        jax.vmap(solve)(jnp.array([0.3, 1e-9]), jnp.array([9.0, 1]), jnp.array([1, 0.5])),
        [1.5, 1],
        atol=1e-8,
    )


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((8, 8), (8, 8)),
        ((7, 7), (7, 7)),
        ((12, 3), (3, 3)),
        slow((1000, 1), (1, 1)),
        slow((4, 9, 2), (4, 2, 2)),
    ],
)
def test_products_on_either_side_of_the_kernels_limits(left, right):
    """The limits are those of XLA's default code generator."""

    def solve(matrix):
        return jaxfp.fixed_point(
            lambda x: x @ matrix + 1, np.zeros(left), solver=Plain(), tol=1e-9
        ).x

    np.testing.assert_allclose(optimised(solve)(np.broadcast_to(np.eye(right[-1]) / 2, right)), 2)


@paths("pool")
def test_progress_is_one_bar_for_a_batch(fn, n, capsys):
    solve = jax.jit(
        jax.vmap(lambda t: jaxfp.fixed_point(fn, jnp.zeros(n), (t,), solver=ACX(), progress=True).x)
    )
    for _ in range(2):
        solve(jnp.linspace(0, 0.9, 100)).block_until_ready()
        jax.effects_barrier()
        printed = capsys.readouterr().err
        assert printed.count("\n") == 1 and "100/100" in printed.split("\r")[-1]


def test_progress_for_one_solve_and_no_cost_when_off(capsys):
    def solve(progress):
        return jax.jit(lambda x0: jaxfp.fixed_point(linear, x0, solver=Plain(), progress=progress))

    sol = solve(True)(0.0)
    jax.effects_barrier()
    assert f"{sol.n_maps} maps" in capsys.readouterr().err.split("\r")[-1]
    assert (
        "callback" in solve(True).lower(0.0).as_text()
        and "callback" not in solve(False).lower(0.0).as_text()
    )


@pytest.mark.parametrize("solver", ["ACX", slow("Auto"), slow("L1Step")])
def test_on_several_devices(solver):
    python(
        """
import sys, jax, jax.numpy as jnp, numpy as np, jaxfp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
mesh, t = Mesh(np.array(jax.devices()), ("i",)), jnp.linspace(0, 0.9, 400)
solver = getattr(jaxfp, sys.argv[1])()
def solve(t):
    objective = lambda x: (1 - t) * x**2 / 2 - x
    return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=solver, objective=objective).x
mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
slopes, x = jax.jit(jax.grad(lambda t: ((x := mapped(t)).sum(), x), has_aux=True))(t)
np.testing.assert_allclose(x, 1 / (1 - t), rtol=1e-4)
np.testing.assert_allclose(slopes, (1 - t) ** -2, rtol=1e-3)
sharded = jax.device_put(t, NamedSharding(mesh, P("i")))
np.testing.assert_allclose(jax.jit(jax.vmap(solve))(sharded), 1 / (1 - t), rtol=1e-4)
""",
        solver,
        JAX_NUM_CPU_DEVICES="4",
    )
