"""The large jobs, on whatever device JAX has, in float64 and float32.

Usage: python benchmarks/gpu.py [--small] [JOB ...]

A CPU takes the small sizes. Each solver of a job stops at the same residual, and its error is
measured against a float64 reference. The script fails if jaxfp's error is over the job's limit.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import once, peak_memory, row, show
from jax.scipy.special import gammaln
from lbfgs import lbfgs

import jaxfp
from jaxfp.problems import Logistic, Parafac

KEY, BUDGET = jax.random.key(0), 5000


class Job(NamedTuple):
    """Every solver is called as `solver(tol, *prepare(*data))`. Pairs are by precision."""

    data: tuple
    ours: Callable  # it returns the answer and the count of maps
    peers: dict[str, Callable]
    error: Callable
    tol: tuple[float, float]
    limit: tuple[float, float]
    prepare: Callable = lambda *data: data
    bare_map: Any = None  # `(x, *prepared)`, where the last of those is the start


def distance(a, b):
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return jnp.max(jnp.stack([abs(u - v).max() for u, v in pairs]))


def loop(fn, x, tol):
    """The loop that anyone would write."""

    def step(carry):
        new = fn(carry[0])
        return new, distance(new, carry[0]) > tol, carry[2] + 1

    return jax.lax.while_loop(lambda c: c[1] & (c[2] < BUDGET), step, (x, True, 0))[0]


def counted(solution):
    return solution.x, solution.n_maps


def mixtures(small):
    """Poisson mixtures. The counts are the expected ones, so the answer is the truth."""
    low, high = np.array([0.25, 0.8, 2.5]), np.array([0.5, 1.3, 3.0])
    truth = low + (high - low) * jax.random.uniform(KEY, (200 if small else 100_000, 3))

    def parts(x):
        k = jnp.arange(24, dtype=x.dtype)
        return k, *(w * jnp.exp(k * jnp.log(r) - r) for w, r in ((x[0], x[1]), (1 - x[0], x[2])))

    def em(x, y):
        k, a, b = parts(x)
        u, v = y * a / (a + b), y * b / (a + b)
        return jnp.stack([u.sum() / y.sum(), (k * u).sum() / u.sum(), (k * v).sum() / v.sum()])

    def squarem(x, y):
        """Varadhan and Roland's S3, with a stabilising map."""
        first = em(x, y)
        second = em(first, y)
        r, v = first - x, second - 2 * first + x
        step = jnp.maximum(jnp.sqrt(jnp.sum(r * r) / jnp.sum(v * v)), 1)
        new = x + 2 * step * r + step**2 * v
        return em(jnp.where((new > 0).all() & (new[0] < 1), new, second), y)

    def each(solve):
        return lambda tol, y, x0: jax.vmap(lambda y: solve(tol, y, x0))(y)

    k, a, b = jax.vmap(parts)(truth)
    return Job(
        ((a + b) * jnp.exp(-gammaln(k + 1)), jnp.array([0.5, 0.5, 4.0])),
        each(lambda tol, y, x0: counted(jaxfp.fixed_point(em, x0, (y,), tol=tol))),
        {
            "a vmapped loop": each(lambda tol, y, x0: loop(lambda x: em(x, y), x0, tol)),
            "vmapped SQUAREM": each(lambda tol, y, x0: loop(lambda x: squarem(x, y), x0, tol)),
        },
        lambda x: distance(x, truth),
        tol=(1e-9, 2e-6),
        limit=(1e-6, 1e-2),
    )


def parafac(small):
    """A collinear tensor. The error is the share by which the sum of squares is too high."""
    side, rank = (12, 3) if small else (400, 20)
    model = Parafac.simulate(KEY, (side,) * 3, rank)

    def sweep(factors, tensor):
        factors = list(factors)
        for mode, name in enumerate("ijk"):
            (first, a), (second, b) = (
                (n, f) for n, f in zip("ijk", factors, strict=True) if n != name
            )
            target = jnp.einsum(f"ijk,{first}r,{second}r->r{name}", tensor, a, b)
            factors[mode] = jnp.linalg.solve((a.T @ a) * (b.T @ b), target).T
        return tuple(factors)

    start = model.init()
    least = model.objective(
        jax.jit(lambda t, x: loop(lambda x: sweep(x, t), x, 1e-9))(model.data, start)
    )
    return Job(
        (model.data, start),
        lambda tol, problem, x0: counted(jaxfp.solve(problem, x0, tol=tol)),
        {"plain ALS": lambda tol, problem, x0: loop(lambda x: sweep(x, problem.data), x0, tol)},
        lambda x: model.objective(x) / least - 1,
        tol=(1e-8, 2e-5),
        limit=(1e-6, 1e-2),
        prepare=lambda tensor, x0: (Parafac(tensor, rank), x0),
        bare_map=lambda x, problem, x0: problem.update(x),
    )


def logistic(small):
    """The reference is by Newton's method."""
    rows, columns = (2000, 10) if small else (2_000_000, 500)
    model = Logistic.simulate(KEY, rows, columns)

    @jax.jit
    def newton(coef, x, y):
        p = jax.nn.sigmoid(x @ coef)
        return coef - jnp.linalg.solve((x.T * (p * (1 - p))) @ x, (p - y) @ x)

    def by_optax(tol, problem, x0):
        def loss(coef):
            eta = problem.x @ coef
            return jnp.sum(jax.nn.softplus(eta) - problem.y * eta)

        return lbfgs(loss, x0, tol, 200)[0]

    start = reference = jnp.zeros(columns)
    for _ in range(15):
        reference = newton(reference, model.x, model.y)
    return Job(
        (model.x, model.y, start),
        lambda tol, problem, x0: counted(jaxfp.solve(problem, x0, tol=tol)),
        {"`optax.lbfgs`": by_optax},
        lambda coef: distance(coef, reference),
        tol=(1e-9 * rows, 1e-5 * rows),
        limit=(1e-6, 1e-2),
        prepare=lambda x, y, x0: (Logistic(x, y), x0),
        bare_map=lambda coef, problem, x0: problem.update(coef),
    )


def large_map(small):
    """A nonlinear smoother on a ring, at a rate of 0.99, around a known answer."""
    truth = jax.random.normal(KEY, (2000 if small else 10_000_000,))

    def smooth(x, b, x0=None):
        return 0.99 * (jnp.roll(x, 1) + 2 * x + jnp.roll(x, -1)) / 4 - 1e-3 * jnp.tanh(x) + b

    return Job(
        (truth - smooth(truth, 0), 0 * truth),
        lambda tol, b, x0: counted(jaxfp.fixed_point(smooth, x0, (b,), tol=tol)),
        {"a loop": lambda tol, b, x0: loop(lambda x: smooth(x, b), x0, tol)},
        lambda x: distance(x, truth),
        tol=(1e-9, 1e-5),
        limit=(1e-6, 1e-2),
        bare_map=smooth,
    )


def layer(small):
    """The gradient of an equilibrium layer. The error is for the size of the gradient."""
    batch, width = (8, 16) if small else (1024, 1024)
    first, second = jax.random.split(KEY)
    weights = 0.98 * jnp.linalg.qr(jax.random.normal(first, (width, width)))[0]
    inputs = jax.random.normal(second, (batch, width)) / 20

    def fn(z, w, x):
        return jnp.tanh(z @ w + x)

    def by_hand(tol, w, x):
        z = loop(lambda z: fn(z, w, x), 0 * x, tol)
        pull = jax.vjp(lambda z, w: fn(z, w, x), z, w)[1]
        return pull(loop(lambda u: z + pull(u)[0], z, tol))[1]

    def ours(tol, w, x):
        def loss(w):
            solution = jaxfp.fixed_point(fn, 0 * x, (w, x), tol=tol)
            return jnp.sum(solution.x**2) / 2, solution.n_maps

        return jax.grad(loss, has_aux=True)(w)

    reference = jax.jit(by_hand)(1e-13, weights, inputs)
    return Job(
        (weights, inputs),
        ours,
        {"two loops": by_hand},
        lambda gradient: distance(gradient, reference) / abs(reference).max(),
        tol=(1e-9, 1e-5),
        limit=(1e-6, 1e-2),
    )


def measure(fn, *args):
    """The result, the best time, the time to compile and the most memory held, in bytes."""
    compiling, executable = once(lambda: jax.jit(fn).lower(*args).compile())
    began, runs = time.perf_counter(), []
    while len(runs) < 2 or (len(runs) < 7 and time.perf_counter() - began < 3):
        runs.append(once(lambda: executable(*args)))
    return runs[-1][1], min(seconds for seconds, _ in runs), compiling, peak_memory(executable)


def run(name, job, dtype):
    def cast(tree, dtype):
        return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)

    def report(solver, answer, seconds, compiling, memory, *more):
        with jax.enable_x64(True):
            error = float(job.error(cast(answer, "float64")))
        figures = show(seconds), show(compiling), f"{memory / 1e6:.3g} MB", f"{error:.0e}"
        row(name, dtype, solver, *figures, *more)
        return error

    single, data = dtype == "float32", cast(job.data, dtype)
    with jax.enable_x64(not single), jax.default_matmul_precision("highest"):
        args = job.prepare(*data)
        (answer, maps), seconds, *costs = measure(lambda *a: job.ours(job.tol[single], *a), *args)
        outside = ""
        if job.bare_map is not None:

            def bare(*a):
                return jax.lax.fori_loop(0, int(maps), lambda _, x: job.bare_map(x, *a), a[-1])

            outside = f"{1 - measure(bare, *args)[1] / seconds:.0%}"
        error = report("jaxfp", answer, seconds, *costs, f"{np.mean(maps):.0f}", outside, "")
        for peer, solve in job.peers.items():
            found = measure(lambda *a, solve=solve: solve(job.tol[single], *a), *args)
            report(peer, *found, "", "", f"{found[1] / seconds:.3g}×")
    if not error <= job.limit[single]:
        raise SystemExit(f"{name} in {dtype} is off by {error:.1e}, over {job.limit[single]}.")


JOBS = {job.__name__: job for job in (mixtures, parafac, logistic, large_map, layer)}


def main(names=tuple(JOBS), small=False):
    device = jax.devices()[0]
    small |= device.platform == "cpu"
    print(f"{device.device_kind}, JAX {jax.__version__}, {'small' if small else 'full'} sizes\n")
    columns = "Job", "Type", "Solver", "Time", "Compile", "Peak memory", "Error", "Maps"
    row(*columns, "Outside the map", "jaxfp's speed-up")
    row(*["---"] * (len(columns) + 2))
    for name in names:
        job = JOBS[name](small)
        for dtype in "float64", "float32":
            run(name, job, dtype)
        del job
        jax.clear_caches()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    main(given.jobs, given.small)
