"""Arrays on a mesh. Each test has a process of its own, with four devices."""

import pytest
from helpers import python, slow

PRELUDE = """
import re, sys
import jax, jax.numpy as jnp, numpy as np, jaxfp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from numpy.testing import assert_allclose
jax.config.update("jax_enable_x64", True)
explicit = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2)
auto = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
put = lambda x, *spec, mesh=explicit: jax.device_put(x, NamedSharding(mesh, P(*spec)))
plain, rng = {"solver": jaxfp.Plain(), "tol": 1e-10}, np.random.default_rng(0)
"""


def on_four_devices(program, *argv):
    python(PRELUDE + program, *argv, JAX_NUM_CPU_DEVICES="4")


def test_explicit_axes_on_the_start_the_data_and_the_batch():
    on_four_devices("""
shapes = [(6, 4), (2, 6), (3, 8), (3,)]
specs = [(None, "b"), ("b", "a"), (None, ("b", "a")), ()]
c = [put(rng.normal(size=shape), *spec) for shape, spec in zip(shapes, specs)]
c[1] *= 1 + 2j
lower = [rng.normal(size=4), None, None, rng.normal(size=3)]
sol = jaxfp.fixed_point(
    lambda x: [v / 2 + w for v, w in zip(x, c)], c,
    **plain, bounds=(lower, None), history=1, keep_iterates=True,
)
for x, rows, w, least in zip(sol.x, sol.history.x, c, lower):
    assert_allclose(x, 2 * w if least is None else np.maximum(2 * w, least), atol=1e-6)
    assert jax.typeof(x) == jax.typeof(w) and rows.shape == (1, *w.shape)

y = put(np.arange(8.0), "a")
assert_allclose(jaxfp.least_squares(lambda p: p - y, 0.0).x, 3.5)
assert_allclose(jaxfp.convergence_rate(lambda x: x * y / 10, y), 0.7)
batch = jax.vmap(lambda t: jaxfp.fixed_point(lambda x: t * x + 1, 0.0, **plain).x)(y / 10)
assert_allclose(batch, 1 / (1 - y / 10), rtol=1e-6)
assert batch.sharding == y.sharding

with jax.set_mesh(explicit):
    step = lambda x, y: jax.sharding.reshard(x / 2, P("a")) + y**2
    slope = jax.grad(lambda y: jaxfp.fixed_point(step, y, (y,), **plain).x.sum())(y)
assert_allclose(slope, 4 * y)
""")


@pytest.mark.parametrize("axes", ["auto", slow("explicit")])
def test_a_sharded_state_is_never_gathered(axes):
    on_four_devices(
        """
solve = lambda a: jaxfp.fixed_point(lambda x: [jnp.cos(v) / 2 for v in x], [a, a + 1]).x
a = put(np.ones((256, 64)), None, ("a", "b"), mesh=globals()[sys.argv[1]])
compiled = jax.jit(solve).lower(a).compile()
moved = re.findall(r"\\[([\\d,]*)\\]\\S* (?:all-gather|collective-permute)", compiled.as_text())
assert set(moved) <= {"", "4"}, moved  # no more than a number from each device
for x in compiled(a):
    assert x.sharding.is_equivalent_to(a.sharding, 2)
    assert_allclose(x, 0.45018361, rtol=1e-6)
x = jaxfp.fixed_point(lambda x: x / 2 + 1, a, **plain).x
assert x.sharding.is_equivalent_to(a.sharding, 2)
""",
        axes,
    )
