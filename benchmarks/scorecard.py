"""The default solve against each of its targets: right answers and size.

Usage: python benchmarks/scorecard.py [families] [answers] [size] [--seed N]

It judges 2,000 random maps of each of eight families in both precisions: falsely converged,
converged at a repelling point, lost where plain iteration converges, and with the error understated
a hundredfold. It also runs the gauntlet's 25 maps from ten starts, in three sets of units.
"""

import argparse
import ast
import io
import tokenize
from pathlib import Path

import families
import held_out
import jax
import jax.numpy as jnp
import maps
import numpy as np
from common import heading, row
from judge import Judge
from lowering import one_pass

import jaxfp

PACKAGE = Path(jaxfp.__file__).parent
DRAWS, STARTS = 2000, 10
# The files that hold the default solver, its loop and its stopping rule.
DEFAULT_PATH = """solvers/_auto.py solvers/_support/safeguards.py _loop/accuracy.py
    _loop/fixed_point.py"""
OF_OTHER_SOLVERS = {"RESIDUAL_GROWTH", "HALVINGS"}


def on_families(seed):
    heading(f"Random maps, {DRAWS} of each", "Family", "False", "Repelled", "Lost", "Under", "Maps")
    rows = []
    for name, family in families.FAMILIES.items():
        for dtype in families.PROMISE:
            rows.append(families.score(family, dtype, seed, DRAWS))
            row(f"{name}, {dtype}", *rows[-1].values())
    for column, most in ("false", 0), ("repelled", 0), ("lost", 0.5), ("under", 0.5):
        yield (
            f"Random maps: {column}, % in the worst row",
            max(r[column] for r in rows) * 100 / DRAWS,
            "≤",
            most,
        )


def on_answers(seed):
    def measure(make):
        case, rng = make(np.random.default_rng(0)), np.random.default_rng(seed)
        starts = np.array([case.start(rng) for _ in range(STARTS)])

        @jax.jit
        def solve(unit):
            def one(x):
                return jaxfp.fixed_point(lambda z: unit * case.fn(z / unit), unit * x)

            return jax.lax.map(one, starts)

        half = np.arange(starts.shape[1]) >= starts.shape[1] // 2
        own, *others = (jax.device_get(solve(np.where(half, unit, 1.0))) for unit in (1, 1e-6, 1e6))
        right, false = Judge(case, starts).verdicts(own)
        lost = sum(np.sum(own.converged & ~other.converged) for other in others)
        ratio = np.mean([np.log(other.n_maps / own.n_maps) for other in others])
        jax.clear_caches()
        return right, false, lost, ratio

    right, false, lost, ratio = np.transpose([*map(measure, maps.DEVELOPMENT + held_out.HELD_OUT)])
    yield "The gauntlet: % right", 100 * right.mean(), "≥", 97
    yield "The gauntlet: % falsely converged", 100 * false.mean(), "≤", 0
    yield "The gauntlet: runs lost in other units", lost.sum(), "≤", 0
    yield "The gauntlet: maps in other units", np.exp(ratio.mean()), "≤", 1.15


def lines_of_code(path):
    """Those that are not blank, a comment or a docstring."""
    text = path.read_text()
    strings = [
        n
        for n in ast.walk(ast.parse(text))
        if isinstance(n, ast.Expr) and isinstance(n.value, ast.Constant)
    ]
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    code = [t for t in tokens if t.string.strip() and t.type != tokenize.COMMENT]
    lines = {line for t in code for line in range(t.start[0], t.end[0] + 1)}
    return len(lines.difference(*(range(n.lineno, n.end_lineno + 1) for n in strings)))


def constants(path):
    """The names that the module assigns numbers to."""
    assignments = [
        node for node in ast.parse(path.read_text()).body if isinstance(node, ast.Assign)
    ]
    numeric = [node for node in assignments if not isinstance(node.value, ast.Call)]
    return {n.id for node in numeric for n in ast.walk(node.targets[0]) if isinstance(n, ast.Name)}


def on_size(seed):
    operations, carried, waits = one_pass(
        lambda c: jaxfp.fixed_point(lambda x: x + (c / x - x) / 50, c).x, jnp.ones(1000)
    )
    files = [path for folder in ("_runtime", "_loop") for path in (PACKAGE / folder).glob("*.py")]
    names = set().union(*(constants(PACKAGE / name) for name in DEFAULT_PATH.split()))
    yield "Tuning constants", len((names | {"ROUNDOFF"}) - OF_OTHER_SOLVERS), "≤", 25
    yield "Carried arrays", carried, "≤", 35
    yield "Operations in a pass", operations, "≤", 800
    yield "Waits for the host in a pass", waits, "≤", 0
    yield "Lines of code in _runtime and _loop", sum(map(lines_of_code, files)), "≤", 1899


if __name__ == "__main__":
    parts = {"families": on_families, "answers": on_answers, "size": on_size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    results = [result for name in given.parts for result in parts[name](given.seed)]
    heading("Scorecard", "Measure", "Figure", "Target", "Met")
    for name, figure, sense, target in results:
        met = figure <= target if sense == "≤" else figure >= target
        row(name, f"{figure:.4g}", f"{sense} {target}", "yes" if met else "**no**")
