"""Making XLA compute once a value that has several readers.

It folds cheap arithmetic into each reader, with all the cheap arithmetic before it. A step of the
loop is a web of such flags and counts, and would grow to several times its size. A fence takes
time to compile, which a batch repays and a single solve does not.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Var
from jaxtyping import PyTree

from .closure import Closure
from .primitives import CHEAP, VIEWS, is_among, named

# A value is stored once its readers would repeat this many operations.
REPEATS = 10
_REPEATED = (CHEAP | named("split")) - named("div rem rsqrt sqrt")


def apart(fn: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`fn(*operands)`, as a call that XLA does not merge with what surrounds it. For CPU only."""
    call = jax.jit(lambda *operands: fn(*operands))
    return set_xla_metadata(call(*operands), inlineable="false")


def with_fences(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`fn`, with a fence after each such value, at any depth. For CPU only."""

    def run(operand: PyTree) -> PyTree:
        traced = Closure.of(fn, operand)
        return dataclasses.replace(traced, jaxpr=_fenced(traced.jaxpr))(operand)

    return run


def _fenced(jaxpr: Any) -> Any:
    readers = collections.Counter(key for equation in jaxpr.eqns for key in _inputs(equation))
    behind = collections.Counter[int]()  # how many operations a reader would take in with a value
    equations = []
    for equation in jaxpr.eqns:
        if not is_among(equation, _REPEATED):
            params = {name: _fenced_inside(param) for name, param in equation.params.items()}
            equations.append(equation.replace(params=params))
            continue
        count = (not is_among(equation, VIEWS)) + sum(behind[key] for key in _inputs(equation))
        outputs, fences = list(equation.outvars), []
        for place, variable in enumerate(outputs):
            if count * (readers[id(variable)] - 1) < REPEATS:
                behind[id(variable)] = count
            else:
                outputs[place] = Var(variable.aval)
                fences += _fence(outputs[place], variable)
        equations += [equation.replace(outvars=outputs), *fences]
    return jaxpr.replace(eqns=equations)


def _inputs(equation: Any) -> set[int]:
    return set(map(id, equation.invars))


def _fenced_inside(param: Any) -> Any:
    if type(param) is tuple:
        return tuple(map(_fenced_inside, param))
    return param.replace(jaxpr=_fenced(param.jaxpr)) if isinstance(param, ClosedJaxpr) else param


def _through_a_call(x: jax.Array) -> jax.Array:
    # The result must be a copy. If it were `x` under another name, XLA might overwrite `x` in place
    # while reading it by that name.
    always = jax.lax.optimization_barrier(True)
    return apart(lambda flag, x: jax.lax.select(flag, x, jax.lax.full_like(x, 0)), always, x)


def _fence(source: Any, target: Any) -> list[Any]:
    """Equations that hand `source` on as `target`."""
    template = jax.make_jaxpr(_through_a_call)(source.aval).jaxpr
    names = {id(v): Var(v.aval) for equation in template.eqns for v in equation.outvars}
    names |= {id(template.invars[0]): source, id(template.outvars[0]): target}

    def renamed(atoms: list[Any]) -> list[Any]:
        return [names.get(id(atom), atom) for atom in atoms]

    return [e.replace(invars=renamed(e.invars), outvars=renamed(e.outvars)) for e in template.eqns]
