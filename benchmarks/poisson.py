"""5,000 small solves in one `vmap`, against Optimistix, squarem-jaxopt and R's SQUAREM.

A user's three-parameter Poisson mixture, with its E-step written in two ways, is solved to a
residual of 1e-7. The peers' vmapped loops wait for their slowest element, so squarem-jaxopt has a
budget of 100 steps. With `JAX_NUM_CPU_DEVICES=2`, every solver's batch is split over two devices.
"""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import compiled, heading, race, row, show, versus, versus_heading
from maps import LONDON_TIMES, poisson_mixture
from squarem_jaxopt import SquaremAcceleration
from timing import by_hand

import jaxfp

TOL, MIXTURE = 1e-7, poisson_mixture()
R_PROGRAM = """
library(SQUAREM)
starts <- matrix(scan("stdin", quiet = TRUE), ncol = 3, byrow = TRUE)
y <- c(162, 267, 271, 185, 111, 61, 27, 8, 3, 1); k <- 0:9
em <- function(x) {
  a <- x[1] * exp(-x[2]) * x[2]^k; b <- (1 - x[1]) * exp(-x[3]) * x[3]^k
  u <- y * a / (a + b); v <- y - u
  c(sum(u) / sum(y), sum(k * u) / sum(u), sum(k * v) / sum(v))
}
fit <- function(x) squarem(x, em, control = list(tol = 1e-7))$par
seconds <- system.time(fits <- apply(starts, 1, fit))
cat(format(c(seconds[["elapsed"]], fits), digits = 17))
"""


def starts(n):
    rng = np.random.default_rng(0)
    return jnp.array([MIXTURE.start(rng) for _ in range(n)])


def with_sigmoid(x):
    """The same EM step with one exponential for each count, where `MIXTURE.fn` has two."""
    y, k = LONDON_TIMES, np.arange(10.0)
    u = y * jax.nn.sigmoid(jnp.log(x[0] / (1 - x[0])) + k * jnp.log(x[1] / x[2]) + x[2] - x[1])
    v = y - u
    return jnp.stack([u.sum() / y.sum(), (k * u).sum() / u.sum(), (k * v).sum() / v.sum()])


def quality(x):
    """The share at the optimum with the residual, recomputed here, within twice the tolerance."""
    small = jnp.abs(jax.vmap(MIXTURE.fn)(x) - x).max(1) <= 2 * TOL
    optimal = jnp.abs(jax.vmap(MIXTURE.objective)(x) - 1989.94586) < 1e-4
    return f"{jnp.mean(small & optimal):.1%}"


def plain_optimistix(fn, x0, args=None):
    solver = optimistix.FixedPointIteration(rtol=0, atol=TOL)
    return optimistix.fixed_point(fn, solver, x0, args, max_steps=100_000, throw=False).value


def contenders(fn):
    def ours(**options):
        return lambda x0: jaxfp.fixed_point(fn, x0, tol=TOL, **options).x

    def squarem(step):
        return lambda x0: SquaremAcceleration(step, maxiter=100, tol=TOL).run(x0).params

    upper = np.array([1 - 1e-3, np.inf, np.inf])  # it has no bounds, so its map clips the point
    acx, bounds = jaxfp.ACX(stabilize=True, min_step=1.0), jaxfp.Bounds(*MIXTURE.bounds, omega=0.8)
    return {
        "`Auto`, by its own rule": lambda x0: jaxfp.fixed_point(fn, x0).x,
        "`Auto`": ours(),
        "`ACX`": ours(solver=jaxfp.ACX()),
        "`ACX`, tuned and with bounds": ours(solver=acx, bounds=bounds),
        "`Plain`": ours(solver=jaxfp.Plain()),
        # The slowest start sets the time of a vmapped loop, so its budget is kept tight.
        "squarem-jaxopt": squarem(fn),
        "squarem-jaxopt, with bounds": squarem(lambda x: fn(jnp.clip(x, 1e-3, upper))),
        "Optimistix": lambda x0: plain_optimistix(lambda x, _: fn(x), x0),
        "55 bare maps, as `ACX` takes": lambda x0: jax.lax.fori_loop(0, 55, lambda _, x: fn(x), x0),
    }


def batched(solve):
    if jax.device_count() == 1:
        return jax.vmap(solve)
    mesh, rows = jax.sharding.Mesh(jax.devices(), "starts"), jax.P("starts")
    return jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)


def normal_mixtures():
    """A study: 2,000 samples of 200 from two normal components, fitted from one start."""
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(2000, 200)) + 3 * (rng.uniform(size=(2000, 200)) < 0.4)
    x0, tol = jnp.array([0.5, -0.5, 3.5, 1, 1]), 1e-9

    def em(x, y):
        a, b = (
            w * jax.scipy.stats.norm.pdf(y, x[i], x[i + 2]) for i, w in ((1, x[0]), (2, 1 - x[0]))
        )
        u = a / (a + b)
        means = [w @ y / w.sum() for w in (u, 1 - u)]
        spreads = [
            jnp.sqrt(w @ (y - m) ** 2 / w.sum()) for w, m in zip((u, 1 - u), means, strict=True)
        ]
        return jnp.stack([u.mean(), *means, *spreads])

    def study(y):
        return jaxfp.fixed_point(em, x0, (y,), tol=tol).x

    ours, building = compiled(jax.vmap(study), samples)
    tenth, _ = compiled(jax.vmap(study), samples[:200])
    theirs, _ = compiled(jax.vmap(lambda y: by_hand(lambda x: em(x, y), x0, tol)[0]), samples)
    (seconds, fewer, plain), (x, _, limit) = race(ours, tenth, theirs, rounds=2)
    notes = f"{np.mean(abs(x - limit).max(1) < 1e-5):.1%} agree; compile {show(building)}; "
    notes += f"{seconds / fewer:.1f}× the time of a tenth"
    versus("2,000 normal mixtures of 200", seconds, "a vmapped loop", plain, notes)


def main():
    x0 = starts(5000)
    for title, fn in (("Two exponentials", MIXTURE.fn), ("One sigmoid", with_sigmoid)):
        heading(title, "Solver", "Time", "Compile", "At the optimum")
        solvers = contenders(fn)
        runs, compiling = zip(*(compiled(batched(s), x0) for s in solvers.values()), strict=True)
        for name, seconds, x, building in zip(
            solvers, *race(*runs, rounds=3), compiling, strict=True
        ):
            row(name, show(seconds), show(building), quality(x))
    if jax.device_count() > 1:
        return
    if shutil.which("Rscript"):
        text = " ".join(map(repr, x0.ravel().tolist()))
        printed = subprocess.run(
            ["Rscript", "-e", R_PROGRAM], input=text, capture_output=True, text=True, check=True
        ).stdout
        seconds, *fits = map(float, printed.split())
        row("R's SQUAREM", show(seconds), "", quality(np.reshape(fits, (-1, 3))))

    def linear(x, t):
        return t * x + 1

    rates = jnp.full(5000, 0.5).at[1234].set(0.999)
    options = {"solver": jaxfp.Plain(), "tol": TOL, "max_maps": 100_000}
    scheduled, _ = compiled(
        jax.vmap(lambda t: jaxfp.fixed_point(linear, 0.0, (t,), **options).x), rates
    )
    lockstep, _ = compiled(jax.vmap(lambda t: plain_optimistix(linear, 0.0, t)), rates)
    (ours, theirs), results = race(scheduled, lockstep)
    assert all(jnp.abs(linear(x, rates) - x).max() <= TOL for x in results)
    versus_heading("Other batches")
    versus("Plain, one slow map in 5,000", ours, "Optimistix", theirs)
    normal_mixtures()


if __name__ == "__main__":
    main()
