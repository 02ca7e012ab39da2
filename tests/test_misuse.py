"""Bad input gets an error that names its cause. `fixed_point` and the readers have more cases."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.numpy import cos

import jaxfp
from jaxfp import problems

KEY, ONES, INF = jax.random.key(0), np.ones(4), np.inf
RNG = np.random.default_rng(0)
X, WALK = RNG.normal(size=(4, 2)), RNG.normal(size=(30, 2)).cumsum(0)
OFF_DIAGONAL, BINARY = 1 - np.eye(4), np.arange(4) % 2


def squares(x):
    return (x - ONES) ** 2


def hazards(left=(0, 1, 1, 2), right=(1, 2, 3, INF), **options):
    return problems.IntervalCensoredHazards(left, right, X[:, 0], **options)


def writes_to_a_ref():
    total = jax.new_ref(0.0)
    jaxfp.fixed_point(lambda x: jax.ref.swap(total, (), x), 1.0)


class Empty(problems.Problem):
    def init(self, key=None):
        return {"x": 0.0}


class Halving(Empty):
    def update(self, x):
        return {"x": x["x"] / 2}


# A part of each message, and a call that raises it.
CASES = {
    "keep_iterates=True needs": lambda: jaxfp.fixed_point(cos, 1.0, keep_iterates=True),
    "omega must be in": lambda: jaxfp.Bounds(0, 1, omega=2),
    "must be a number or an array": lambda: jaxfp.fixed_point(cos, 1.0, bounds=("low", None)),
    "no bound": lambda: jaxfp.fixed_point(cos, ONES, bounds=(np.nan, None)),
    "tol must be a number": lambda: jaxfp.fixed_point(cos, 1.0, tol="small"),
    "norm must be": lambda: jaxfp.Residual(1, norm=0.5),
    "linear_solver must be": lambda: jaxfp.Implicit("exact"),
    "rtol and max_steps": lambda: jaxfp.Implicit(rtol=0),
    "Unrolled: max_steps": lambda: jaxfp.Unrolled(0),
    "must be pure": writes_to_a_ref,
    "real scalar, not a tuple": lambda: jaxfp.minimize(lambda x: (x, x), 1.0),
    "array or a PyTree": lambda: jaxfp.least_squares(lambda x: None, 1.0),
    "or an Optimistix minimiser": lambda: jaxfp.minimize(cos, 1.0, solver="BFGS"),
    r"or GaussNewton\(\)": lambda: jaxfp.least_squares(cos, 1.0, solver=jaxfp.BFGS()),
    "argument 'objective'": lambda: jaxfp.root(cos, 1.0, objective=cos),
    # Statistics
    "cluster has 3 labels": lambda: jaxfp.covariance(squares, 1.0, cluster=[0, 1, 1]),
    "two different labels": lambda: jaxfp.covariance(squares, 1.0, cluster=ONES),
    "needs a sandwich": lambda: jaxfp.covariance(
        squares, 1.0, kind="outer_product", cluster=BINARY
    ),
    "fixed must hold booleans": lambda: jaxfp.covariance(squares, 1.0, fixed=0.5),
    "on their first axis": lambda: jaxfp.summarize((ONES, ONES[1:]), (0, 0)),
    "converged must have shape": lambda: jaxfp.summarize(ONES, 0, converged=[True]),
    "level must be": lambda: jaxfp.bootstrap(jnp.mean, ONES, KEY, 9, level=95),
    "the data themselves": lambda: jaxfp.bootstrap(lambda y: jnp.log(y[0]), -ONES, KEY, 9),
    "two clusters": lambda: jaxfp.bootstrap(jnp.mean, ONES, KEY, 9, cluster=ONES),
    "is a file": lambda: jaxfp.monte_carlo(jax.random.uniform, KEY, 2, checkpoint=__file__),
    "key_data": lambda: jaxfp.monte_carlo(lambda key: key, KEY, 2),
    "mesh must be": lambda: jaxfp.monte_carlo(jax.random.uniform, KEY, 2, mesh=2),
    "different values": lambda: jaxfp.monte_carlo(jax.random.t, KEY, 2, grid={"df": [1, 1]}),
    "outside jit": lambda: jax.jit(lambda key: jaxfp.monte_carlo(jax.random.uniform, key, 2))(KEY),
    "solvers is empty": lambda: jaxfp.compare(cos, 1.0, solvers=[]),
    "needs a last axis": lambda: jaxfp.grid_search(cos, np.zeros(0)),
    "Use fewer values": lambda: jaxfp.grid_search(jnp.sum, np.ones((9, 100))),
    "not finite at any point": lambda: jaxfp.grid_search(jnp.log, -ONES),
    "holds its own data": lambda: jaxfp.multistart(Halving(), 2, args=(1,)),
    "same leading axis": lambda: jaxfp.multistart(cos, {"a": ONES, "b": ONES[1:]}),
    "only in their numbers": lambda: jaxfp.multistart(cos, [(1.0, "a"), (1.0, "b")]),
    "same number of problems": lambda: jaxfp.plot.profile({"a": [1], "b": [1, 2]}),
    "costs must be positive": lambda: jaxfp.plot.profile({"a": [0]}),
    # Models
    "must define update": lambda: jaxfp.solve(Empty()),
    "no objective to minimise": lambda: jaxfp.solve(Halving(), solver=jaxfp.BFGS()),
    r"structure that init\(\)": lambda: jaxfp.solve(Halving(), {"y": 0.0}),
    "has no update": lambda: Empty().update(0),
    "has no terms": lambda: Empty().terms(0),
    "wins must be square": lambda: problems.BradleyTerry(abs(X)),
    "below the number of teams": lambda: problems.BradleyTerry(OFF_DIAGONAL, 4),
    "does not play itself": lambda: problems.BradleyTerry(np.ones((3, 3))),
    "independent columns": lambda: problems.CointegratedVAR(WALK, 1, beta=[np.ones((3, 2))]),
    "weight zero": lambda: problems.FixedEffects(ONES, None, [BINARY], BINARY),
    "groups is empty": lambda: problems.FixedEffects(ONES, None, {}),
    "must hold the labels": lambda: problems.FixedEffects(ONES, None, "firm"),
    "at least left": lambda: hazards(right=[1, 0, 3, 3]),
    "all rows are right-censored": lambda: hazards(right=INF * ONES),
    "increasing times": lambda: hazards(knots=[2, 1]),
    "knots must span": lambda: hazards(knots=[0, 1]),
    "ridge must be a number or 2": lambda: problems.Logistic(X, BINARY, ONES),
    "4 unpenalised columns": lambda: problems.Logistic(X.T, [0, 1]),
    "is zero. Drop it": lambda: problems.Logistic(scipy.sparse.csr_array(X * [1, 0]), BINARY),
    "it is complex": lambda: problems.LinearRegression(1j * X, ONES),
    "must have 1 dimension": lambda: problems.LinearRegression(X, X),
    "exposure must be positive": lambda: problems.PoissonRegression(X, ONES, -ONES),
    "with shape=": lambda: problems.LowRank(X, ONES, 1),
    "rank must be at most 1": lambda: problems.LowRank(X, ONES, 2, (2, 1)),
    "too few for": lambda: problems.LowRank(np.ones((4, 3, 3)), ONES, 1),
    "below the number of objects": lambda: problems.MDS(OFF_DIAGONAL, 4),
    "weights must have shape": lambda: problems.MDS(OFF_DIAGONAL, 1, 1 - np.eye(3)),
    "separate groups": lambda: problems.MDS(OFF_DIAGONAL, 1, np.eye(4)[::-1]),
    "more rows than columns": lambda: problems.MultivariateT(X.T),
    "mask must have shape": lambda: problems.Parafac(X, 1, mask=np.ones((3, 3), bool)),
    "no observation above 0": lambda: problems.PoissonMixture([9, 0]),
    "size is needed": lambda: problems.PowerIteration(cos),
    "matrix must be square": lambda: problems.PowerIteration(X),
    "n must be even": lambda: problems.Rosenbrock(3),
    "no count on any ray": lambda: problems.Tomography(np.eye(4), BINARY, 9),
}


@pytest.mark.parametrize("message", CASES)
def test_the_error_names_the_cause(message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        CASES[message]()
