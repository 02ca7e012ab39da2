"""Each minimiser's trials against the textbook's formulas in NumPy, on a logit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import named
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxfp

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 4)) * [1, 1.5, 2, 0.7]
Y, START, COUNT = 1.0 * (RNG.random(200) < expit(X @ [1, -1, 0.5, 2])), np.full(4, 0.1), 8


def terms(x, xp=np):
    return xp.logaddexp(0, X @ x) - Y * (X @ x)


def slopes(x):
    return expit(X @ x) * expit(-X @ x)


def scores(x):
    return X * (expit(X @ x) - Y)[:, None]


def jacobian(x):
    return X * slopes(x)[:, None]


# An objective, its gradient, and the call that minimises it.
LIKELIHOOD = (
    lambda x: terms(x).sum(),
    lambda x: scores(x).sum(0),
    lambda solver, **options: jaxfp.minimize(
        lambda x: terms(x, jnp) if solver.total else terms(x, jnp).sum(),
        START,
        solver=solver,
        **options,
    ),
)
SQUARES = (
    lambda x: np.sum((expit(X @ x) - Y) ** 2) / 2,
    lambda x: slopes(x) @ scores(x),
    lambda solver, **options: jaxfp.least_squares(
        lambda x: jax.nn.sigmoid(X @ x) - Y, START, solver=solver, **options
    ),
)


def trials(problem, solver):
    """The first points of a run, which must end where SciPy does."""
    _, gradient, solve = problem
    sol = solve(solver, history=COUNT, keep_iterates=True)
    assert sol.converged
    assert_allclose(sol.x, scipy.optimize.root(gradient, START, tol=1e-13).x, rtol=1e-5)
    return np.asarray(sol.history.x)[: sol.history.length]


def hessian(x):
    return X.T @ jacobian(x)


def outer_product(x):
    return scores(x).T @ scores(x)


def gauss_newton(x):
    return jacobian(x).T @ jacobian(x)


# Each of these gives the inverse Hessian at x, after these pairs of a step and a gradient's change.
def inverse_of(matrix):
    return lambda x, pairs: np.linalg.inv(matrix(x))


def barzilai_borwein(x, pairs):
    if not pairs:  # the first step moves the start by a tenth
        return np.eye(4) * abs(x).max() / (10 * abs(scores(x).sum(0)).max())
    s, y = pairs[-1]
    return np.eye(4) * (s @ y) / (y @ y)


def updated(inverse, pairs):
    """Nocedal and Wright's (6.17)."""
    for s, y in pairs:
        v = np.eye(4) - np.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
    return inverse


def bfgs(x, pairs):
    return updated(barzilai_borwein(x, pairs[:1]), pairs)


def lbfgs(x, pairs):
    """Their (7.19). Entries far from the common scale of (7.20) are drawn towards their own."""
    moved, changed, inverse = 0, 0, barzilai_borwein(x, [])
    for k, (s, y) in enumerate(pairs):
        kept = 1 - 1 / (10 + k / 4)
        moved, changed = kept * moved + s * s / (s @ y), kept * changed + y * y / (s @ y)
        own = np.sqrt(moved / moved.sum() / (changed / changed.sum()))
        shape = np.diag(np.clip(1, own / 5, own * 5))
        inverse = shape * (s @ y) / (y @ shape @ y)
    return updated(inverse, pairs[-3:])


LINE_SEARCHES = {
    "SteepestDescent": (LIKELIHOOD, jaxfp.SteepestDescent(), barzilai_borwein, 0.1),
    "BFGS": (LIKELIHOOD, jaxfp.BFGS(), bfgs, 0.9),
    "LBFGS": (LIKELIHOOD, jaxfp.LBFGS(memory=3), lbfgs, 0.9),
    "Newton": (LIKELIHOOD, jaxfp.Newton(), inverse_of(hessian), 0.3),
    "BHHH": (LIKELIHOOD, jaxfp.BHHH(), inverse_of(outer_product), 0.3),
    "GaussNewton": (SQUARES, jaxfp.GaussNewton(), inverse_of(gauss_newton), 0.3),
}


@pytest.mark.parametrize("name", named(LINE_SEARCHES, set(LINE_SEARCHES) - {"Newton"}))
def test_a_search_keeps_to_its_direction_until_the_strong_wolfe_conditions_hold(name):
    problem, solver, inverse, c2 = LINE_SEARCHES[name]
    (f, g, _), x, pairs, is_first = problem, START, [], True
    for trial in trials(problem, solver)[1:]:
        direction, s = -inverse(x, pairs) @ g(x), trial - x
        length = 1 if is_first else abs(s @ direction) / (direction @ direction)
        assert_allclose(s, length * direction, atol=1e-9)
        if is_first := f(trial) <= f(x) + 1e-4 * g(x) @ s and abs(g(trial) @ s) <= -c2 * g(x) @ s:
            x, pairs = trial, [*pairs, (s, g(trial) - g(x))]
    assert len(pairs) >= 2


TRUST_REGIONS = {
    "TrustRegion": (LIKELIHOOD, jaxfp.TrustRegion(), hessian),
    "HillClimbing": (LIKELIHOOD, jaxfp.HillClimbing(), hessian),
    "Marquardt": (LIKELIHOOD, jaxfp.Marquardt(), outer_product),
    "LevenbergMarquardt": (SQUARES, jaxfp.LevenbergMarquardt(), gauss_newton),
}


@pytest.mark.parametrize("name", named(TRUST_REGIONS, ["TrustRegion", "Marquardt"]))
def test_the_first_trial_minimises_the_model_in_a_region_as_large_as_the_start(name):
    problem, solver, matrix = TRUST_REGIONS[name]
    metric = np.eye(4) * (1 if name == "TrustRegion" else np.diag(matrix(START)))

    def step(ridge):
        return -np.linalg.solve(matrix(START) + ridge * metric, problem[1](START))

    def excess(ridge):
        return step(ridge) @ metric @ step(ridge) - START @ metric @ START

    ridge = scipy.optimize.brentq(excess, 0, 1e6)
    assert_allclose(trials(problem, solver)[1] - START, step(ridge), atol=1e-9)


def test_nelder_mead_finds_the_same_best_vertices_as_scipy():
    options = {"adaptive": True, "return_all": True}
    found = scipy.optimize.minimize(LIKELIHOOD[0], START, method="Nelder-Mead", options=options)
    vertices = list(dict.fromkeys(map(tuple, found.allvecs)))
    assert_allclose(trials(LIKELIHOOD, jaxfp.NelderMead()), vertices[:COUNT], atol=1e-12)
