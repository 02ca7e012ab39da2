"""The import, the first call and later ones, in fresh processes, against Optimistix."""

import subprocess
import sys

import numpy as np
from common import versus, versus_heading

PROGRAM = """
import time
began = time.perf_counter()
import {}
imported = time.perf_counter()
import jax.numpy as jnp
def seconds(fn):
    began = time.perf_counter()
    {}.block_until_ready()
    return time.perf_counter() - began
cos = lambda x, *_: jnp.cos(x)
first = time.perf_counter() - imported + seconds(cos)
again = sorted(seconds(cos) for _ in range(200))[100]
anew = sorted(seconds(lambda x, *_: jnp.cos(x)) for _ in range(5))[2]
print(imported - began, first, again, anew)
"""
OURS = PROGRAM.format("jaxfp", "jaxfp.fixed_point(fn, 1.0).x")
THEIRS = PROGRAM.format(
    "optimistix as o",
    "o.fixed_point(fn, o.FixedPointIteration(1e-6, 1e-6), 1.0).value",
)

if __name__ == "__main__":
    runs = [
        [subprocess.check_output([sys.executable, "-c", code]).split() for code in (OURS, THEIRS)]
        for _ in range(7)
    ]
    ours, theirs = np.array(runs, float).min(0)
    versus_heading("Start-up (in float32)")
    cases = "`import`", "First `fixed_point(jnp.cos, 1.0)`", "The same again", "With a new `lambda`"
    for case, a, b in zip(cases, ours, theirs, strict=True):
        versus(case, a, "Optimistix", b)
