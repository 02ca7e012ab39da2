"""The time to trace and compile derivatives, minimisers, `accelerate` and the models.

A model's first fit is set beside a first `fixed_point`, and the others beside their peers.
"""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
from common import compiled, heading, once, row, show
from danish import danish
from derivatives import diffusion, ours, theirs

import jaxfp

TIMES = np.linspace(0, 4, 30)


def residuals(x, _=None):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - np.exp(-TIMES)


def squares(x, _=None):
    return jnp.sum(residuals(x) ** 2)


def training_step(optimizer):
    def step(x):
        # The state must depend on the input, as a saved one does.
        state = jax.lax.optimization_barrier(optimizer.init(x))
        return optimizer.update(jax.grad(lambda x: jnp.sum(jnp.tanh(x @ x) ** 2))(x), state, x)

    return step


def cases():
    for size in (3, 200, 100_000):
        x0, linear = jnp.zeros(size), lineax.LU() if size < 1000 else lineax.BiCGStab(1e-9, 1e-12)
        pair = map(jax.grad, (ours(diffusion, x0), theirs(diffusion, x0, linear)))
        yield f"A gradient, {size:,} unknowns", "Optimistix", *pair, x0
    bfgs, levenberg = optimistix.BFGS(1e-9, 1e-9), optimistix.LevenbergMarquardt(1e-9, 1e-9)
    for name, solver in (("`minimize`", None), ("`minimize` by `BFGS`", jaxfp.BFGS())):
        pair = (
            lambda x, solver=solver: jaxfp.minimize(squares, x, solver=solver).x,
            lambda x: optimistix.minimise(squares, bfgs, x).value,
        )
        yield name, "its BFGS", *pair, jnp.ones(3)
    pair = (
        lambda x: jaxfp.least_squares(residuals, x).x,
        lambda x: optimistix.least_squares(residuals, levenberg, x).value,
    )
    yield "`least_squares`", "its Levenberg–Marquardt", *pair, jnp.ones(3)
    inner = optax.adam(1e-3)
    pair = map(training_step, (jaxfp.optax.accelerate(inner), inner))
    yield "`accelerate(adam)`", "`adam`", *pair, jnp.ones((30, 30))


def models():
    def first(run):
        jax.clear_caches()
        return once(run)[0] - once(run)[0]

    once(lambda: jaxfp.fixed_point(jnp.cos, np.ones(3)))
    base = min(
        first(lambda: jaxfp.fixed_point(diffusion, np.zeros(200), (np.ones(200),)))
        for _ in range(2)
    )
    heading(f"A first fit, over a first `fixed_point` of {show(base)}", "Model", "Compile", "Ratio")
    problems, key = jaxfp.problems, jax.random.key(0)
    for name in sorted(set(problems.__all__) - {"Problem"}):
        if name == "CointegratedVAR":
            problem = danish("Ab")
        else:
            problem = getattr(problems, name).simulate(key)
        seconds = first(lambda problem=problem: jaxfp.solve(problem))
        row(name, show(seconds), f"{seconds / base:.1f}×")


def others():
    heading("Compile time", "Case", "jaxfp", "Against", "Its time", "Ratio")
    compiled(jnp.sin, 1.0)
    for name, peer, *pair, x in cases():
        seconds = []
        for fn in pair:
            jax.clear_caches()
            seconds.append(compiled(fn, x)[1])
        row(name, show(seconds[0]), peer, show(seconds[1]), f"{seconds[0] / seconds[1]:.1f}×")


if __name__ == "__main__":
    others()
    models()
