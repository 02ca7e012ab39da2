"""Taking out of a loop the work that depends only on its data, such as `X.T @ X` in a map.

XLA's CPU compiler would repeat it at every step.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

from .closure import Closure, equations, pruned
from .interpreting import evaluated, interpret
from .kernel import entries, largest_intermediate
from .primitives import CHEAP, FUSIBLE, VIEWS, is_among

LARGEST_STORED = 2**22


def exposed(fn: Closure) -> Closure:
    """`fn`, with those `jit` calls written out that hide such work, as a solve hides its LU."""
    if jax.device_count() > 1:  # a call may say where its arrays belong
        return fn
    calls = _hiding(fn.jaxpr, [True] * len(fn.consts))
    if not calls:
        return fn

    def rule(equation: Any, inputs: list[Any]) -> list[Any]:
        if id(equation) in calls:
            return interpret(equation.params["jaxpr"], inputs, rule)
        return evaluated(equation, inputs, fn.jaxpr)

    def call(*inputs: Any) -> Any:
        return fn.output.unflatten(interpret(fn.jaxpr, [*fn.consts, *inputs], rule))

    return Closure.of(call, *(v.aval for v in fn.jaxpr.invars[len(fn.consts) :]))


def split(fn: Closure) -> tuple[Any, Any]:
    """Two jaxprs: from the constants to more constants, and from all of those and the inputs."""
    jaxpr, count = fn.jaxpr, len(fn.consts)
    once, repeated, stored = _divide(jaxpr, [True] * count)
    consts, inputs = jaxpr.invars[:count], jaxpr.invars[count:]
    jaxpr = jaxpr.replace(debug_info=jaxpr.debug_info.with_unknown_names())
    return (
        pruned(jaxpr.replace(invars=consts, eqns=once, effects=frozenset()), stored),
        jaxpr.replace(invars=[*consts, *stored, *inputs], eqns=repeated),
    )


def prepared(fn: Closure, limit: float = math.inf) -> Closure:
    """`fn`, with that work done now, unless it makes an array of more than `limit` entries."""
    once, repeated = split(fn)
    if not once.outvars or largest_intermediate(once) > limit:
        return fn
    stored = jax.core.eval_jaxpr(once, [], *fn.consts)
    return Closure([*fn.consts, *stored], repeated, fn.output, fn.shapes)


def _constants(jaxpr: Any, fixed: Sequence[bool]) -> set[Any]:
    """The variables that depend only on the leading inputs that are marked as `fixed`."""
    known = {*jaxpr.constvars, *(v for v, flag in zip(jaxpr.invars, fixed, strict=False) if flag)}
    for equation in jaxpr.eqns:
        if all(_flags(equation, known)) and _is_movable(equation):
            known.update(equation.outvars)
    return known


def _is_movable(equation: Any) -> bool:
    """Python behind a callback may be less pure than it says."""
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in equations(jaxpr))
    return not any(e.effects or e.primitive.name == "pure_callback" for e in (equation, *inner))


def _flags(equation: Any, known: set[Any]) -> list[bool]:
    return [isinstance(atom, Literal) or atom in known for atom in equation.invars]


def _divide(jaxpr: Any, fixed: Sequence[bool]) -> tuple[list[Any], list[Any], list[Any]]:
    """The equations to do once, those to repeat, and the variables that pass between them."""
    known, folded = _constants(jaxpr, fixed), _not_worth_storing(jaxpr)
    once, repeated, stored = [], [], []
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        is_fixed = bool(equation.outvars) and equation.outvars[0] in known
        wanted = [v for v in equation.outvars if id(v) in needed]
        if is_fixed:
            once.append(equation)
        if not is_fixed or (wanted and id(equation) in folded):
            repeated.append(equation)
            needed.update(map(id, equation.invars))
        else:
            stored += wanted
    return once[::-1], repeated[::-1], stored


def _not_worth_storing(jaxpr: Any) -> set[int]:
    """The equations that XLA folds into their readers for less than it costs to read a result."""
    spread, folded = set[int](), set[int]()  # the first are variables made of smaller arrays
    for equation in jaxpr.eqns:
        size = entries(equation.outvars)
        if is_among(equation, CHEAP) and all(
            id(atom) in spread or entries([atom]) < size for atom in equation.invars
        ):
            spread.update(map(id, equation.outvars))
            folded.add(id(equation))
        elif is_among(equation, VIEWS if 1 < size <= LARGEST_STORED else FUSIBLE):
            folded.add(id(equation))
    return folded


def _hiding(jaxpr: Any, fixed: Sequence[bool]) -> set[int]:
    """The calls, at any depth, of which a part need be done only once."""
    known, calls = _constants(jaxpr, fixed), set[int]()
    for equation in jaxpr.eqns:
        flags = _flags(equation, known)
        if equation.primitive.name == "jit" and not all(flags):
            inner = equation.params["jaxpr"].jaxpr
            deeper = _hiding(inner, flags)
            if deeper or _divide(inner, flags)[2]:
                calls |= {id(equation), *deeper}
    return calls
