"""Sparse and wide logits, sparse and gappy tensors, and periodic graphs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import each, slow, vmapped
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxfp
from jaxfp import Status
from jaxfp.problems import Logistic, Parafac, PowerIteration
from jaxfp.problems._support.sparse import SparseMatrix

MAY_FAIL = pytest.mark.filterwarnings("ignore::jaxfp.ConvergenceWarning")


def design(n, p, density):
    """With a constant, and columns in different units."""
    rng = np.random.default_rng(n)
    x = rng.normal(size=(n, p)) * (rng.random((n, p)) < density) * rng.lognormal(size=p)
    x[:, 0] = 1
    return x, rng.random(n) < expit(x[:, :3].sum(1))


def newton(x, y, ridge):
    coef = np.zeros(x.shape[1])
    for _ in range(30):
        chance = expit(x @ coef)
        hessian = (x.T * chance * (1 - chance)) @ x + np.diag(ridge + 0 * coef)
        coef -= np.linalg.solve(hessian, (chance - y) @ x + ridge * coef)
    return coef, np.diag(np.linalg.inv(hessian)) ** 0.5


@pytest.mark.parametrize(
    ("shape", "form", "ridge"),
    [
        ((600, 30, 0.1), scipy.sparse.coo_matrix, 0.0),
        slow((600, 30, 0.1), BCOO.fromdense, np.r_[0, np.full(29, 0.5)]),
        slow((600, 30, 0.1), np.asarray, np.r_[0, np.linspace(0.1, 3, 29)]),
        slow((300, 400, 0.1), scipy.sparse.csc_array, 2.0),
        ((30, 200, 1), np.asarray, np.r_[0, np.full(199, 0.5)]),
    ],
)
def test_a_logit_agrees_with_newtons_method(shape, form, ridge):
    x, y = design(*shape)
    problem = Logistic(form(x), y, ridge)
    sol, (coef, se) = jaxfp.solve(problem), newton(x, y, ridge)
    assert_allclose(sol.x, coef, atol=1e-6 * abs(coef).max())
    assert_allclose(problem.report(sol).se, se, rtol=1e-5)
    assert problem.objective(problem.update(sol.x + 1)) < problem.objective(sol.x + 1)


def test_a_sparse_design_stays_sparse():
    places = np.random.default_rng(0).integers(20_000, size=(2, 80_000))
    x = scipy.sparse.coo_array((np.ones(80_000), tuple(places)), (20_000, 20_000))
    stored = jax.tree.leaves(Logistic(x, np.arange(20_000) % 2, 1.0))
    assert sum(leaf.size for leaf in stored) < 5 * x.nnz


@MAY_FAIL
@pytest.mark.parametrize("form", [pd.DataFrame, slow(scipy.sparse.csr_array)])
def test_the_separating_column_is_named(form):
    x, y = design(600, 30, 0.1)
    x[:, 7] = y & (np.arange(600) % 50 == 0)
    for ridge in (0.0, 1.0 * (np.arange(30) != 7)):
        sol = jaxfp.solve(Logistic(form(x), y, ridge))
        assert sol.status == Status.NO_ESTIMATE
        assert "separated by column" in sol.message and "7" in sol.message
    assert jaxfp.solve(Logistic(form(x), y, 1.0 * (np.arange(30) == 7))).converged


@MAY_FAIL
@pytest.mark.parametrize("solver", [None, slow(jaxfp.BFGS())])
def test_a_separated_logit_of_ones_own_does_not_converge(solver):
    fit = jax.jit(
        lambda model: jaxfp.minimize(model.objective, np.zeros(3), solver=solver).converged
    )
    x, y = design(60, 3, 1)
    assert fit(Logistic(x, y))
    assert not fit(Logistic(x, x[:, 1] > 0))
    assert not fit(Logistic(np.c_[x[:, :2], y & (x[:, 2] > 0)], y))


@pytest.mark.parametrize(
    "y", [[0, 1, 2, 1], list("abca"), pd.Series(list("abca"), dtype="category")]
)
def test_three_classes_are_called_so(y):
    with pytest.raises(ValueError, match="3 classes"):
        Logistic(np.arange(4.0), y)


@pytest.mark.slow
@MAY_FAIL
def test_sparse_nonnegative_tensors_are_recovered():
    """At a true rate of 2%, over 3 misses in 40 have a chance below 1%."""
    rng, misses = np.random.default_rng(0), 0
    for _ in range(40):
        factors = [rng.lognormal(0, 1.5, (n, 4)) * (rng.random((n, 4)) < 0.4) for n in (20, 15, 12)]
        problem = Parafac(np.einsum("ir,jr,kr->ijk", *factors), 4, nonnegative=True)
        sol = jaxfp.solve(problem)
        misses += not (sol.converged and sol.objective < 1e-12 * problem.total)
    assert misses <= 3


def test_a_vanished_component_returns():
    tensor = np.zeros((3, 3, 3))
    tensor[0, 0, 0], tensor[2, 2, 2] = 5, 1
    problem = Parafac(tensor, 2, nonnegative=True)
    sol = jaxfp.solve(problem, (np.eye(3, 2),) * 3)
    assert_allclose(problem.report(sol).weights, [5, 1], rtol=1e-6)


@pytest.mark.parametrize("over", [each, slow(vmapped)])
def test_chosen_modes_are_nonnegative_and_traced_gaps_are_seen(over):
    rng = np.random.default_rng(0)
    factors = rng.random((4, 2)), rng.normal(size=(20, 2)), rng.random((9, 2))
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    both = np.stack([tensor, np.where(rng.random(tensor.shape) < 0.2, np.nan, tensor)])
    x = over(lambda t: jaxfp.solve(Parafac(t, 2, nonnegative=[0, 2])).x, both)
    assert x[1].min() < 0 <= min(x[0].min(), x[2].min())
    assert_allclose(np.einsum("bir,bjr,bkr->bijk", *x), [tensor, tensor], atol=1e-6)


@pytest.mark.parametrize("period", [2, 3, 12])
def test_the_perron_vector_of_a_periodic_graph(period):
    rng, group = np.random.default_rng(period), np.arange(24) % period
    for _ in range(5):
        matrix = rng.random((24, 24)) * ((group[:, None] + 1) % period == group)
        matrix = matrix + matrix.T if period == 2 else matrix
        values, vectors = np.linalg.eig(matrix)
        problem = PowerIteration(matrix)
        report = problem.report(jaxfp.solve(problem))
        assert_allclose(report.eigenvector, abs(vectors[:, values.real.argmax()]), atol=1e-6)


@pytest.mark.parametrize(
    "lengths", [[9] * 6, [2] * 6, [9, 0, 1, 0, 1, 0]], ids=["dense", "padded", "triplets"]
)
def test_products_in_each_layout(lengths):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(6, 12)) * rng.permuted(np.arange(12) < np.c_[lengths], axis=1)
    left, right = rng.normal(size=6), rng.normal(size=(12, 5))
    products = jax.jit(lambda a: (a.__rmatmul__(jnp.asarray(left)), a @ right))
    found = products(SparseMatrix.of(scipy.sparse.csr_array(matrix)))
    jax.tree.map(assert_allclose, found, (left @ matrix, matrix @ right))
