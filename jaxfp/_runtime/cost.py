"""Roughly how much work a traced function is, from its operations. Counts then repeat exactly."""

import math
from typing import Any

from jax.extend.core import jaxprs_in_params

from .kernel import CHEAP, VIEWS, largest_of

# An entry of any other operation, such as `exp`, a sort or a scatter, counts as this many.
DEAR = 20
_OPAQUE = ("ffi_call", "io_callback", "pallas_call", "pure_callback")


def work(jaxpr: Any) -> float:
    """In multiply-adds. It is infinite if the function calls code that JAX cannot see."""
    return sum(map(_work, jaxpr.eqns))


def _work(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    size = largest_of([*equation.invars, *equation.outvars])
    if name in _OPAQUE:
        return math.inf
    if name == "dot_general":
        shape, axes = equation.invars[0].aval.shape, params["dimension_numbers"][0][0]
        return largest_of(equation.outvars) * math.prod(shape[axis] for axis in axes)
    if name == "conv_general_dilated":
        kernel, features = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
        return largest_of(equation.outvars) * kernel.size / max(kernel.shape[features], 1)
    if (inner := list(jaxprs_in_params(params))) and not name.startswith(("reduce", "scatter")):
        return max(map(work, inner)) * params.get("length", DEAR if name == "while" else 1)
    return 0 if name in VIEWS else size if name in CHEAP and "cum" not in name else DEAR * size
