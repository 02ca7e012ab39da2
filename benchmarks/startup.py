"""The import and the first call, each in fresh processes, against Optimistix."""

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
{}.block_until_ready()
print(imported - began, time.perf_counter() - imported)
"""
OURS = PROGRAM.format("jaxfp", "jaxfp.fixed_point(jnp.cos, 1.0).x")
THEIRS = PROGRAM.format(
    "optimistix as o",
    "o.fixed_point(lambda x, _: jnp.cos(x), o.FixedPointIteration(1e-6, 1e-6), 1.0).value",
)

if __name__ == "__main__":
    runs = [
        [subprocess.check_output([sys.executable, "-c", code]).split() for code in (OURS, THEIRS)]
        for _ in range(7)
    ]
    ours, theirs = np.array(runs, float).min(0)
    versus_heading("Start-up (in float32)")
    for case, a, b in zip(
        ("`import`", "First `fixed_point(jnp.cos, 1.0)`"), ours, theirs, strict=True
    ):
        versus(case, a, "Optimistix", b)
