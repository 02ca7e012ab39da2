"""The Rosenbrock function and logistic regression, against L-BFGS and scikit-learn.

Usage: python benchmarks/minimization.py [rosenbrock] [small] [large]

Every solver runs to a gradient of 1e-7. Rosenbrock's function has 1,000 parameters. A logistic row
that does not name `minimize` is the `Logistic` model's.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from common import compiled, outside_the_map, race, show, versus, versus_heading
from lbfgs import lbfgs
from sklearn.linear_model import LogisticRegression

import jaxfp
from jaxfp.problems import Logistic, Rosenbrock

TOL = 1e-7


def scipy_lbfgs(value_and_gradient, x0, bounds=None):
    options = {"gtol": TOL, "ftol": 0, "maxfun": 10_000}
    return scipy.optimize.minimize(
        value_and_gradient, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def numpy_rosenbrock(x):
    a, b = x[::2], x[1::2]
    gap = a * a - b
    return np.sum(100 * gap**2 + (a - 1) ** 2), np.column_stack(
        [400 * a * gap + 2 * (a - 1), -200 * gap]
    ).ravel()


def rosenbrock(draws=10):
    keys = jax.random.split(jax.random.key(0), draws)
    free, bounded = Rosenbrock(1000), Rosenbrock.simulate(jax.random.key(1))

    def worst(problem, answers):
        upper = np.inf if problem.upper is None else np.asarray(problem.upper)
        return max(
            np.abs(np.maximum(numpy_rosenbrock(x)[1], x - upper)).max() for x in np.asarray(answers)
        )

    def bounded_by_scipy(starts):
        box = scipy.optimize.Bounds(ub=np.asarray(bounded.upper))
        return [scipy_lbfgs(numpy_rosenbrock, x0, box) for x0 in starts]

    for problem, name in ((free, "optax.lbfgs"), (bounded, "SciPy L-BFGS-B")):
        x0 = jnp.stack([problem.init(key) for key in keys])
        ours, compiling = compiled(
            lambda xs, p=problem: jax.lax.map(lambda x: jaxfp.solve(p, x, tol=TOL).x, xs), x0
        )
        default, building = compiled(
            lambda xs, p=problem: jax.lax.map(
                lambda x: jaxfp.minimize(p.objective, x, bounds=p.bounds, tol=TOL).x, xs
            ),
            x0,
        )
        if problem is free:
            peer, _ = compiled(
                lambda xs: jax.lax.map(lambda x: lbfgs(free.objective, x, TOL)[0], xs), x0
            )
        else:
            peer = functools.partial(bounded_by_scipy, np.asarray(x0))
        times, answers = race(default, ours, peer, rounds=3)
        case = "Rosenbrock" + ", bounded" * (problem is bounded)
        for index, (route, seconds) in enumerate((("minimize", building), ("ACX", compiling))):
            notes = f"gradients {worst(problem, answers[index]):.0e} and "
            notes += f"{worst(problem, answers[2]):.0e}; compile {show(seconds)}"
            versus(f"{case}, `{route}`", times[index] / draws, name, times[2] / draws, notes)


def logistic(n, p, rounds):
    problem = Logistic.simulate(jax.random.key(0), n, p)
    x, y = np.array(problem.x), np.array(problem.y)

    def value_and_gradient(coef):
        eta = x @ coef
        return np.sum(np.logaddexp(0, eta) - y * eta), (scipy.special.expit(eta) - y) @ x

    def jax_objective(x, y):
        return lambda coef: jnp.sum(jax.nn.softplus(x @ coef) - y * (x @ coef))

    def scikit_learn(solver):
        model = LogisticRegression(
            C=np.inf, fit_intercept=False, solver=solver, tol=TOL / n, max_iter=1000
        )
        return lambda: model.fit(x, y).coef_[0]

    peers = {
        "optax.lbfgs": compiled(
            lambda x, y: lbfgs(jax_objective(x, y), jnp.zeros(p), TOL, 100)[0], problem.x, problem.y
        )[0],
        "SciPy L-BFGS-B": lambda: scipy_lbfgs(value_and_gradient, np.zeros(p)),
        "scikit-learn lbfgs": scikit_learn("lbfgs"),
        "scikit-learn newton-cholesky": scikit_learn("newton-cholesky"),
    }
    executable, compiling = compiled(lambda problem: jaxfp.solve(problem, tol=TOL), problem)
    default, building = compiled(
        lambda x, y: jaxfp.minimize(jax_objective(x, y), jnp.zeros(p), tol=TOL),
        problem.x,
        problem.y,
    )
    ours = [
        default,
        executable,
        lambda: jaxfp.solve(problem, tol=TOL),
        lambda: jaxfp.solve(Logistic(problem.x, problem.y), tol=TOL),
    ]
    with warnings.catch_warnings(action="ignore"):
        times, answers = race(*ours, *peers.values(), rounds=rounds)
    (general, solving, eager, whole, *times), (by_default, sol, _, _, *answers) = times, answers

    def gradient(coef):
        return f"{np.abs(value_and_gradient(np.asarray(coef))[1]).max():.0e}"

    case = f"Logistic, {n:,} × {p}"
    notes = (
        f"gradient {gradient(by_default.x)} in {by_default.n_maps} maps; compile {show(building)}"
    )
    versus(f"{case}, `minimize`", general, "optax.lbfgs", times[0], notes)
    for name, seconds, answer in zip(peers, times, answers, strict=True):
        notes = f"gradients {gradient(sol.x)} and {gradient(answer)}; ours in {sol.n_maps} maps"
        versus(case, solving, name, seconds, f"{notes}; compile {show(compiling)}")
    share = outside_the_map(problem, problem.init(), tol=TOL)
    versus(f"{case}, outside `jit`", eager, "the fastest of those", min(times), share)
    versus(f"{case}, with construction", whole, "the fastest of those", min(times))


SECTIONS = {
    "rosenbrock": rosenbrock,
    "small": functools.partial(logistic, 2000, 100, rounds=7),
    "large": functools.partial(logistic, 200_000, 200, rounds=2),
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(SECTIONS):
        sys.exit(__doc__)
    versus_heading("Minimisation")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
