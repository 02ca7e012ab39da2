"""Run the benchmarks, write `results.md`, and fill in the README's table from it.

Usage: python benchmarks/run.py [SCRIPT ...], where a script may be quoted with its arguments.

Each script has a process of its own, and a section of the results: its docstring, which gives the
method, then what it printed. The other sections are kept. All of them take about two hours.
"""

import ast
import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

FOLDER = Path(__file__).parent
RESULTS, README = FOLDER / "results.md", FOLDER.parent / "README.md"
SCRIPTS = """timing scorecard poisson scaling tensors logistic minimization roots nist cutest
    derivatives layer compiling studies replications cointegration fixed_effects models sequences
    speedmapping gauntlet startup lepage_saucier doornik lange munk_nielsen"""
# Each {script/row/column} is that cell of the results.
HEADLINES = {
    "Ten maps that the default was not developed on, against a hand-written `lax.while_loop`": (
        "With no options, {timing/Geometric mean/Less time with no options} as fast. Compiling "
        "takes {timing/Geometric mean/Longer to compile} as long, so a single small solve is "
        "{timing/Geometric mean/And compiling} as fast"
    ),
    "25 maps of different kinds, with no options": (
        "{scorecard/The gauntlet: % right/Figure}% of runs right, "
        "{scorecard/The gauntlet: % falsely converged/Figure}% falsely converged"
    ),
    "5,000 vmapped Poisson mixtures": (
        "{poisson/`Auto`, by its own rule/Time}, with "
        "{poisson/`Auto`, by its own rule/At the optimum} at the optimum. squarem-jaxopt is "
        "faster: {poisson/squarem-jaxopt, with bounds/Time}, with "
        "{poisson/squarem-jaxopt, with bounds/At the optimum}"
    ),
    "2,000 normal mixtures of 200 observations": (
        "{poisson/2,000 normal mixtures of 200/Speed-up} as fast as a vmapped, unaccelerated loop"
    ),
    "Rosenbrock, 1,000 parameters": (
        "{minimization/Rosenbrock, `minimize`/Speed-up} as fast as `optax.lbfgs`"
    ),
    "A gradient through a solve of 100,000 unknowns": (
        "{derivatives/100,000 unknowns/Speed-up} as fast as Optimistix"
    ),
}


def sections():
    parts = re.split(r"^## `(\w+)\.py`\n", RESULTS.read_text(), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def cell(script, label, column):
    """The first cell of a script's tables in this row and column."""
    for table in re.findall(r"(?:^\|.*\n)+", sections()[script], flags=re.MULTILINE):
        head, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        for row in rows:
            if row[0] == label and column in head:
                return row[head.index(column)]
    raise KeyError((script, label, column))


def headlines():
    table = "".join(f"| {job} | {result} |\n" for job, result in HEADLINES.items())
    return "| Job | Result |\n|---|---|\n" + re.sub(
        r"\{(.*?)\}", lambda match: cell(*match[1].split("/")), table
    )


def measure(script, *arguments):
    path = FOLDER / f"{script}.py"
    method = re.sub(r"Usage: .*\n*", "", ast.get_docstring(ast.parse(path.read_text()))).strip()
    commit = subprocess.getoutput(f"git -C {FOLDER} rev-parse --short HEAD")
    printed = subprocess.check_output([sys.executable, path, *arguments], text=True)
    setting = f"Commit `{commit}`, JAX {version('jax')}, {os.cpu_count()} cores."
    known = sections() | {script: f"\n{method}\n\n{setting}\n\n{printed.strip()}\n\n"}
    text = "".join(f"## `{name}.py`\n{known[name]}" for name in SCRIPTS.split() if name in known)
    RESULTS.write_text(text)


if __name__ == "__main__":
    for command in sys.argv[1:] or SCRIPTS.split():
        measure(*command.split())
    README.write_text(re.sub(r"\| Job \| Result \|\n(\|.*\n)+", headlines(), README.read_text()))
