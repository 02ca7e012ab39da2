"""What every model promises."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    SOLVERS,
    central_difference,
    for_solvers,
    linear,
    linear_objective,
    named,
    python,
    slow,
)

import jaxfp
from jaxfp import problems

KEY = jax.random.key(0)
WALK = np.random.default_rng(0).normal(size=(80, 3)).cumsum(0)
SMALL = {
    "PoissonMixture": lambda: problems.PoissonMixture.simulate(KEY, rates=(1, 4)),
    "Rosenbrock": lambda: problems.Rosenbrock.simulate(KEY, 4),
    "Logistic": lambda: problems.Logistic.simulate(KEY, 100, 3),
    "CointegratedVAR": lambda: problems.CointegratedVAR(
        WALK, 1, alpha=[np.eye(3)[:, :2]], beta=[np.eye(4)[:, 1:]]
    ),
    "Parafac": lambda: problems.Parafac.simulate(KEY, (4, 5, 6), 2, 0.5),
    "FixedEffects": lambda: problems.FixedEffects.simulate(KEY, 100, 12, 4, 0.3),
    "PowerIteration": lambda: problems.PowerIteration.simulate(KEY, 20),
    "BradleyTerry": lambda: problems.BradleyTerry.simulate(KEY, 12),
    "LeastAbsoluteDeviation": lambda: problems.LeastAbsoluteDeviation.simulate(KEY, 51, 3),
    "PoissonRegression": lambda: problems.PoissonRegression.simulate(KEY, 50, 3),
    "LinearRegression": lambda: problems.LinearRegression.simulate(KEY, 50, 3),
    "AsymmetricLeastSquares": lambda: problems.AsymmetricLeastSquares.simulate(KEY, 50, 3),
    "MultivariateT": lambda: problems.MultivariateT.simulate(KEY, 30, 3),
    "LowRank": lambda: problems.LowRank.simulate(KEY, 40, (4, 3), 1),
    "IntervalCensoredHazards": lambda: problems.IntervalCensoredHazards.simulate(KEY, 200),
    "MDS": lambda: problems.MDS.simulate(KEY, 10),
    "Tomography": lambda: problems.Tomography.simulate(KEY, 3, 8),
}


def assert_lowers_for_cuda(fn, *args):
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text


def test_the_list_is_complete():
    assert {*SMALL, "Problem"} == set(problems.__all__)


@pytest.mark.parametrize("name", named(SMALL, ["Logistic"]))
def test_it_solves_in_float32_and_reports(name, float32):
    problem = SMALL[name]()
    sol = jaxfp.solve(problem)
    assert sol.converged and all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(sol.x))
    assert repr(eqx.filter_jit(type(problem).report)(problem, sol)).startswith(name)

    @jax.jit
    def one_step(model):
        x = model.init(KEY)
        return model.objective(x), model.objective(
            sol.x if name == "Rosenbrock" else model.update(x)
        )

    before, after = one_step(problem)
    assert sol.objective - 1e-4 * abs(sol.objective) <= after < before


@pytest.mark.parametrize("name", sorted(set(SMALL) - {"Rosenbrock"}))
def test_its_update_descends_from_a_random_start(name, float32):
    @jax.jit
    def two_values():
        problem = built or SMALL[name]()
        x = problem.init(KEY)
        return problem.objective(x), problem.objective(problem.update(x))

    built = SMALL[name]() if name == "FixedEffects" else None  # its labels must be concrete
    before, after = two_values()
    assert after < before


@pytest.mark.parametrize("name", named(SMALL, ["Logistic"]))
def test_a_batch_of_it_lowers_for_a_gpu(name, float32):
    stack = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), SMALL[name]())
    assert_lowers_for_cuda(jax.vmap(lambda problem: jaxfp.solve(problem).x), stack)


@for_solvers(
    [
        SOLVERS[1],
        jaxfp.HillClimbing(),
        *map(slow, [SOLVERS[0], *SOLVERS[2:], jaxfp.Newton(), jaxfp.TrustRegion()]),
    ]
)
def test_every_solver_lowers_for_a_gpu(solver):
    def solve(t):
        if solver in SOLVERS:
            return jaxfp.fixed_point(
                linear, jnp.zeros(3), (t,), solver=solver, objective=linear_objective
            ).x.sum()
        return jaxfp.minimize(linear_objective, jnp.zeros(3), (t,), solver=solver).x.sum()

    assert_lowers_for_cuda(jax.vmap(jax.value_and_grad(solve)), jnp.zeros(5))


def test_the_accelerators_plan_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, **_: default(*args))
    t = jnp.linspace(0, 0.9, 12).reshape(3, 4)
    sols = jax.vmap(
        jax.vmap(
            lambda t: jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=jaxfp.Plain(), tol=1e-9)
        )
    )(t)
    np.testing.assert_allclose(sols.x, 1 / (1 - t))
    np.testing.assert_array_equal(
        sols.n_maps.ravel()[1:], 1 + np.ceil(np.log(1e-9) / np.log(t.ravel()[1:]))
    )


RNG = np.random.default_rng(1)
X, TENSOR = RNG.normal(size=(30, 2)), RNG.uniform(size=(3, 4, 3))
WALKS = {
    "PoissonMixture": (
        np.array([30.0, 25, 14, 12, 12, 8, 4]),
        lambda c: problems.PoissonMixture(c),
        "rates",
    ),
    "Logistic": (X, lambda x: problems.Logistic(x, np.arange(30) % 2), "coef"),
    "Parafac": (TENSOR, lambda t: problems.Parafac(t, 1), "weights"),
    "FixedEffects": (
        X,
        lambda x: problems.FixedEffects(x[:, 0], x[:, 1], [np.arange(30) % 4, np.arange(30) // 7]),
        "coef",
    ),
    "CointegratedVAR": (
        WALK[:40],
        lambda y: problems.CointegratedVAR(y, 1, beta=[np.eye(4)[:, 1:]]),
        "beta",
    ),
    "MDS": (X[:6], lambda x: problems.MDS(jnp.abs(x[:, None] - x).sum(2)), "stress"),
}


@pytest.mark.parametrize("name", named(WALKS, ["Logistic"]))
def test_derivatives_reach_the_data(name):
    values, make, field = WALKS[name]
    direction = np.random.default_rng(2).normal(size=values.shape)

    def estimate(step):
        problem = make(values + step * direction)
        return problem.report(jaxfp.solve(problem, tol=1e-12))[field].sum()

    both = jax.jit(jax.value_and_grad(estimate))
    assert both(0.0)[1] == pytest.approx(
        central_difference(lambda step: both(float(step))[0], 0.0), rel=1e-6, abs=1e-7
    )


@pytest.mark.slow
def test_sharded_data_are_never_gathered():
    python(
        """
import re, jax, numpy as np, jaxfp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
from jaxfp.problems import Logistic, Parafac
rows, rng = NamedSharding(Mesh(np.array(jax.devices()), ("i",)), P("i")), np.random.default_rng(0)
x, y = rng.normal(size=(400, 6)).astype("f"), (rng.random(400) < 0.5).astype("f")
tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (24, 18, 14))).astype("f")
tensor += rng.normal(size=tensor.shape) / 10
for make, arrays in ((Logistic, (x, y)), (lambda t: Parafac(t, 2), (tensor,))):
    problem = make(*jax.device_put(arrays, rows))
    compiled = jax.jit(jaxfp.solve).lower(problem).compile()
    collective = r"= \\w+\\[([\\d,]*)\\]\\S* (?:all-gather|all-to-all|all-reduce)"
    shapes = re.findall(collective, compiled.as_text())
    sizes = [np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes]
    assert 0 < max(sizes) < arrays[0].size / 4
    assert "DEFAULT" not in jax.jit(jaxfp.solve).lower(problem).as_text()
    sol = compiled(problem)
    assert sol.converged
    np.testing.assert_allclose(sol.objective, jaxfp.solve(make(*arrays)).objective, rtol=1e-4)
""",
        JAX_NUM_CPU_DEVICES="4",
    )


def test_a_problem_of_ones_own():
    class Mean(problems.Problem):
        data: jax.Array

        def init(self, key=None):
            return {"mean": jnp.zeros(())}

        def objective(self, x):
            return jnp.sum((self.data - x["mean"]) ** 2)

    problem = Mean(jnp.arange(4.0))
    assert problem.report(jaxfp.solve(problem)).x["mean"] == pytest.approx(1.5)
    with pytest.raises(ValueError, match=r"x0\['mean'\] must have shape"):
        jaxfp.solve(problem, {"mean": [1, 2]})
    with pytest.raises(TypeError, match="fixed_point"):
        jaxfp.solve(jnp.cos)


def test_a_users_numpy_start_keeps_its_precision_without_jit(float32):
    class Halving(problems.Problem):
        def init(self, key=None):
            return np.zeros(2)

        def update(self, x):
            return x / 2 + 1

    sol = jaxfp.solve(Halving(), jit=False)
    assert sol.x.dtype == np.float64
    np.testing.assert_allclose(sol.x, 2, atol=1e-9)
