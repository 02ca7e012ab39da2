"""5,000 small solves in one vmap, against Optimistix, squarem-jaxopt and R's SQUAREM."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import compiled, race, versus, versus_heading
from maps import poisson_mixture
from squarem_jaxopt import SquaremAcceleration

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


def quality(x):
    """The share at the optimum with the residual, recomputed here, within twice the tolerance."""
    small = jnp.abs(jax.vmap(MIXTURE.fn)(x) - x).max(1) <= 2 * TOL
    optimal = jnp.abs(jax.vmap(MIXTURE.objective)(x) - 1989.94586) < 1e-4
    return f"{jnp.mean(small & optimal):.1%} at the optimum"


def acx(x0):
    solver, bounds = (
        jaxfp.ACX(stabilize=True, min_step=1.0),
        jaxfp.Bounds(*MIXTURE.bounds, omega=0.8),
    )
    return jaxfp.fixed_point(MIXTURE.fn, x0, solver=solver, bounds=bounds, tol=TOL)


def auto(x0, **options):
    return jaxfp.fixed_point(MIXTURE.fn, x0, tol=TOL, **options)


def plain_optimistix(fn, x0, args=None):
    solver = optimistix.FixedPointIteration(rtol=0, atol=TOL)
    return optimistix.fixed_point(fn, solver, x0, args, max_steps=100_000, throw=False).value


def squarem_jaxopt(x0):
    # The slowest start sets the time of a vmapped loop, so its budget is kept tight.
    return SquaremAcceleration(MIXTURE.fn, maxiter=100, tol=TOL).run(x0).params


def main():
    x0 = starts(5000)
    versus_heading("Many small solves")
    fns = [acx, lambda x: plain_optimistix(lambda x, _: MIXTURE.fn(x), x), squarem_jaxopt, auto]
    fns.append(lambda x: auto(x, objective=MIXTURE.objective, bounds=MIXTURE.bounds))
    runs, _ = zip(*(compiled(jax.vmap(fn), x0) for fn in fns), strict=True)
    sols = runs[0]()
    maps = round(float(sols.n_maps.mean()))
    bare, _ = compiled(
        lambda x: jax.lax.fori_loop(0, maps, lambda _, x: jax.vmap(MIXTURE.fn)(x), x), x0
    )
    tenfold, _ = compiled(jax.vmap(acx), starts(50_000))
    (ours, plain, squarem, default, guided, floor, large), results = race(
        *runs, bare, tenfold, rounds=5
    )

    case = "ACX, Poisson mixture"
    versus(case, ours, "Optimistix", plain, f"ours {quality(sols.x)}; theirs {quality(results[1])}")
    versus(case, ours, "squarem-jaxopt", squarem, f"theirs {quality(results[2])}")
    if shutil.which("Rscript"):
        text = " ".join(map(repr, x0.ravel().tolist()))
        printed = subprocess.run(
            ["Rscript", "-e", R_PROGRAM], input=text, capture_output=True, text=True, check=True
        ).stdout
        seconds, *fits = map(float, printed.split())
        versus(case, ours, "R SQUAREM", seconds, f"theirs {quality(np.reshape(fits, (-1, 3)))}")
    versus(case, ours, f"{maps} bare maps a start", floor, f"{ours / floor:.2f}× their time")
    versus("ACX, 50,000 starts", large, "5,000 starts", ours, f"{large / ours:.1f}× their time")
    for name, seconds, sol in (
        ("Auto", default, results[3]),
        ("Auto, objective and bounds", guided, results[4]),
    ):
        versus(
            name,
            seconds,
            "ACX",
            ours,
            f"{seconds / ours:.2f}× its time; {sol.n_maps.mean():.1f} maps; {quality(sol.x)}",
        )

    times = np.min(
        [
            [(jax.clear_caches(), compiled(jax.vmap(fn), x0)[1])[1] for fn in fns[:2]]
            for _ in range(5)
        ],
        0,
    )
    versus(
        "ACX, trace and compile",
        times[0],
        "Optimistix",
        times[1],
        f"{times[0] / times[1]:.2f}× its time",
    )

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
    versus("Plain, one slow map in 5,000", ours, "Optimistix", theirs)


if __name__ == "__main__":
    main()
