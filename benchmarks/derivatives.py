"""Value and gradient through a solve, against Optimistix's plain iteration and implicit adjoint.

The maps have rates of 0.99 or more.
"""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from common import compiled, race, show, versus, versus_heading
from maps import LONDON_TIMES

import jaxfp

TOL = 1e-9


def diffusion(x, b):
    """A nonlinear smoother on a ring, whose rate is 0.99."""
    return 0.99 * (jnp.roll(x, 1) + 2 * x + jnp.roll(x, -1)) / 4 + 1e-3 * jnp.tanh(b - 0.01 * x**3)


def em(x, y):
    k = np.arange(10.0)
    a, b = (w * jnp.exp(k * jnp.log(rate) - rate) for w, rate in ((x[0], x[1]), (1 - x[0], x[2])))
    u, v = y * a / (a + b), y * b / (a + b)
    return jnp.stack([u.sum() / y.sum(), (k * u).sum() / u.sum(), (k * v).sum() / v.sum()])


def ours(fn, x0, **options):
    return lambda p: jnp.sum(jaxfp.fixed_point(fn, x0, (p,), tol=TOL, **options).x ** 2)


def theirs(fn, x0, linear_solver):
    solver, adjoint = (
        optimistix.FixedPointIteration(0, TOL),
        optimistix.ImplicitAdjoint(linear_solver),
    )
    return lambda p: jnp.sum(
        optimistix.fixed_point(fn, solver, x0, p, max_steps=100_000, adjoint=adjoint).value ** 2
    )


def main():
    versus_heading("Value and gradient")
    large = jax.random.normal(jax.random.key(0), (100_000,))
    cases = [
        ("3 unknowns", em, jnp.array([0.3, 1, 2.5]), jnp.array(LONDON_TIMES), lineax.LU()),
        ("100,000 unknowns", diffusion, jnp.zeros(100_000), large, lineax.BiCGStab(1e-9, 1e-12)),
    ]
    for name, fn, x0, p, linear_solver in cases:
        fns = (
            ours(fn, x0),
            jax.value_and_grad(ours(fn, x0)),
            jax.value_and_grad(theirs(fn, x0, linear_solver)),
        )
        runs, compiling = zip(*(compiled(f, p) for f in fns), strict=True)
        (forward, both, peer), (_, (_, gradient), (_, expected)) = race(*runs, rounds=3)
        np.testing.assert_allclose(
            gradient, expected, rtol=1e-3, atol=1e-5 * jnp.abs(expected).max()
        )
        versus(
            f"{name}, over its solve",
            both,
            "the solve alone",
            forward,
            f"{both / forward:.2f}× its time",
        )
        rate = jaxfp.convergence_rate(fn, jaxfp.fixed_point(fn, x0, (p,)).x, (p,))
        (cheap,), _ = race(compiled(jax.value_and_grad(ours(fn, x0, solver=jaxfp.ACX())), p)[0])
        versus(f"{name}, under ACX", cheap, "Optimistix", peer)
        versus(
            name,
            both,
            "Optimistix",
            peer,
            f"rate {rate:.3f}; compile {show(compiling[1])} against {show(compiling[2])}",
        )

    rates = jnp.full(5000, 0.5).at[1234].set(0.999)
    one = ours(lambda x, t: t * x + 1, 0.0, solver=jaxfp.Plain(), max_maps=100_000)
    fns = (
        jax.vmap(jax.grad(one)),
        jax.grad(lambda t: jax.vmap(one)(t).sum()),
        jax.vmap(jax.grad(theirs(lambda x, t: t * x + 1, 0.0, lineax.LU()))),
    )
    (inner, outer, peer), _ = race(*(compiled(f, rates)[0] for f in fns))
    versus("vmap of grad, one slow map in 5,000", inner, "Optimistix", peer)
    versus("grad of vmap, the same", outer, "Optimistix", peer)


if __name__ == "__main__":
    main()
