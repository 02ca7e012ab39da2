"""Timing and reporting for the benchmarks. Importing it turns on float64."""

import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxfp

jax.config.update("jax_enable_x64", True)


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def race(*runs, rounds=7):
    """The best time of each warm run, and its result. They take turns, so noise hits all alike."""
    results, best = [jax.block_until_ready(run()) for run in runs], [np.inf] * len(runs)
    for _ in range(rounds):
        for index, run in enumerate(runs):
            # Idle BLAS threads spin for a while, and would slow whichever library runs next.
            time.sleep(0.15)
            began = time.perf_counter()
            for calls in range(1, 1000):  # noqa: B007
                lap = time.perf_counter()
                jax.block_until_ready(run())
                best[index] = min(best[index], time.perf_counter() - lap)
                if time.perf_counter() - began > 0.1:
                    break
    return best, results


def once(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def compiled(fn, *args):
    """`fn` bound to these arguments and compiled, and the time to trace and compile it."""
    seconds, executable = once(lambda: jax.jit(lambda *args: fn(*args)).lower(*args).compile())
    return lambda: executable(*args), seconds


def peak_memory(executable):
    """The bytes of its arguments, results and scratch space, by XLA's account."""
    held = executable.memory_analysis()
    return held.argument_size_in_bytes + held.output_size_in_bytes + held.temp_size_in_bytes


def outside_the_map(problem, x0, **options):
    """The share of a compiled fit's time that its maps do not explain."""
    fit, _ = compiled(lambda problem, x0: jaxfp.solve(problem, x0, **options), problem, x0)
    count = int(fit().n_maps)
    maps, _ = compiled(
        lambda p, x0: jax.lax.fori_loop(0, count, lambda _, x: p.update(x), x0), problem, x0
    )
    (whole, bare), _ = race(fit, maps, rounds=2)
    return f"{1 - bare / whole:.0%} outside the map"


def show(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def versus_heading(title):
    heading(title, "Case", "jaxfp", "Against", "Its time", "Speed-up", "Notes")


def versus(case, ours, peer, theirs, notes=""):
    ratio = f"{theirs / ours:.3g}×"
    row(case, show(ours), peer, show(theirs), ratio if ours <= theirs else f"**{ratio}**", notes)


def data(name):
    """The path of a third-party data set. If it is missing, the error says where to get it."""
    path = Path(os.environ.get("JAXFP_DATA", "data"), name)
    if not path.exists():
        manual = (Path(__file__).parents[1] / "docs/contributing.md").read_text().splitlines()
        entry = next(line for line in manual if line.startswith(f"| `{name}"))
        _, columns, source = entry.split(" | ")
        raise FileNotFoundError(
            f"This needs {path}, with {columns}. Source: {source.rstrip(' |')}. "
            "The variable JAXFP_DATA names its folder."
        )
    return path
