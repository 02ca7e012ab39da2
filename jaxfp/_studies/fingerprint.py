"""A digest of what a traced experiment computes, which is the same in every process."""

import functools
import hashlib
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def fingerprint(jaxpr: Any, values: list[Any]) -> str:
    """The digest of the software, a space, and that of the program on these inputs."""
    return f"{_software()} {_outputs(jaxpr, list(map(_of, values)))}"


def _outputs(jaxpr: Any, inputs: list[str]) -> str:
    """A value's digest comes from its operands', so names, order and unused work do not count."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def digests(atoms: list[Any]) -> list[str]:
        return [_of(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        params = [(key, _of(v)) for key, v in sorted(equation.params.items()) if key != "name"]
        digest = _digest(equation.primitive.name, params, digests(equation.invars))
        known.update((out, f"{digest}.{index}") for index, out in enumerate(equation.outvars))
    return _digest(digests(jaxpr.outvars))


def _of(value: Any) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        consts, jaxpr = list(map(_of, getattr(value, "consts", []))), getattr(value, "jaxpr", value)
        count = len(jaxpr.constvars) + len(jaxpr.invars)
        return _outputs(jaxpr, consts + list(map(str, range(len(consts), count))))
    if isinstance(value, tuple | list):
        return _digest(*map(_of, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _of(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return _digest(array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).digest())
    if callable(value) and not isinstance(value, type):
        return ""  # a Python function, which shows in the program only by what it traced to
    text = repr(sorted(value) if isinstance(value, frozenset) else value)
    return re.sub("at 0x[0-9a-f]+", "", text)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def _software() -> str:
    """All else that decides how a function is traced."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    return _digest(jax.__version__, jax.default_backend(), sources)
