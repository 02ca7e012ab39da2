"""The code in the README, the manual, the docstrings and the examples runs."""

import ast
import doctest
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import run
from helpers import optimised, poisson_em, poisson_starts, python, slow

import jaxfp

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text()
]
MODULES = [path for path in sorted(ROOT.glob("jaxfp/**/*.py")) if ">>>" in path.read_text()]
# Each example's arguments, and something that it must print.
EXAMPLES = {
    "bus_engines": ([], r"standard errors \[0\.\d+ +0\.\d+ *\]"),
    "cereal_demand": ([], r"objective 4\.561514, price -62\.73 \(14\.80\)"),
    "equilibrium_layer": ([], r"step 400: loss 0\.00"),
    "influence": ([], r"low_rate"),
    "london_times": (["100", "plain EM", "ACX"], r"plain EM +2\d{3}\.\d +100\.0%"),
    "money_demand": ([], r"p_value +0\.\d"),
    "optax_pipeline": ([], r"accelerated .* \d\.\de-(0[6-9]|1\d)"),
    "pictures": ([], r"Auto \(default\) .* 100\.0%"),
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [PAGES[0], *map(slow, PAGES[1:])], ids=lambda page: page.name)
def test_page(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(code, page, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_docstrings(path, float32):
    # Public classes name their public module, which hides them from doctest's own search.
    runner, names = doctest.DocTestRunner(), {"jax": jax, "jnp": jnp, "np": np, "jaxfp": jaxfp}
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text = ast.get_docstring(node) or ""
            runner.run(doctest.DocTestParser().get_doctest(text, names, path.stem, None, 0))
    assert runner.tries and not runner.failures


def test_every_public_name_has_an_example():
    for module in (jaxfp, jaxfp.problems, jaxfp.optax, jaxfp.mm, jaxfp.inference, jaxfp.plot):
        for name in module.__all__:
            value = getattr(module, name)
            assert not callable(value) or re.search(">>>|has an example", value.__doc__), name


def test_the_readme_has_the_latest_results():
    assert run.headlines() in (ROOT / "README.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, monkeypatch, capsys):
    argv, expected = EXAMPLES[script.stem]
    monkeypatch.setattr(sys, "argv", [str(script), *argv])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out)


def test_the_main_job_under_xlas_own_optimisation():
    """This batch runs in a pool, as one kernel."""
    sols = optimised(jax.vmap(lambda x0: jaxfp.fixed_point(poisson_em, x0)))(poisson_starts(5000))
    right = abs(np.sort(sols.x[:, 1:]) - [1.2560951, 2.6634044]).max(1) < 1e-6
    assert (sols.converged & right).mean() >= 0.997 and sols.n_maps.mean() < 60


@pytest.mark.slow
def test_the_readmes_example_under_xlas_own_optimisation():
    """Every start of the model must reach the optimum."""
    path = ROOT / "examples/london_times.py"
    code = f"import runpy; runpy.run_path({str(path)!r}, run_name='__main__')"
    assert re.search(r"Auto.* 100\.0%", python(code, 300, "Auto (default)", XLA_FLAGS=""))
