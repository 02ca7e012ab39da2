"""Roughly how much work a traced function is."""

import math
from typing import Any

from jax.extend.core import jaxprs_in_params

from .primitives import DEAR, VIEWS

_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")
# A loop of unknown length counts as this many trips.
TRIPS = 10


def work(jaxpr: Any) -> float:
    """In multiply-adds. Infinite if it calls back into Python."""
    return sum(map(_work, jaxpr.eqns))


def _work(equation: Any) -> float:
    name, params = equation.primitive.name.partition("-")[0], equation.params
    if name in ("pure_callback", "io_callback"):
        return math.inf
    if name == "reduce" or not (inner := list(jaxprs_in_params(params))) or name == "scatter":
        return _arithmetic(name, equation)
    return max(map(work, inner)) * params.get("length", TRIPS if name == "while" else 1)


def _arithmetic(name: str, equation: Any) -> float:
    inputs: list[Any]
    inputs, outputs = (
        [getattr(v.aval, "shape", ()) for v in side] for side in (equation.invars, equation.outvars)
    )
    made, read = (max(map(math.prod, side), default=0) for side in (outputs, inputs))
    if name == "dot_general":
        return made * math.prod(inputs[0][i] for i in equation.params["dimension_numbers"][0][0])
    if name in _FACTORISATIONS:
        return read * (inputs[0][-1] + 100)
    size = made if name in ("gather", "dynamic_slice") else max(made, read)
    return 0 if name in VIEWS else size * DEAR.get(name, 1)
