"""Running a jaxpr by rules of one's own."""

import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var

from .closure import Closure, equations, opened
from .control import BOUND, fori_loop, select

# The equations that only call another jaxpr, and the parameter that holds it.
CALLS = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def interpret(jaxpr: Any, inputs: list[Any], rule: Callable[..., list[Any]]) -> list[Any]:
    """The outputs of a jaxpr, closed or not, if `rule(equation, inputs)` gives each equation's."""
    jaxpr, consts = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def evaluated(equation: Any, inputs: list[Any], template: Any) -> list[Any]:
    """An equation's outputs, by JAX's own rule. The template is any jaxpr without constants."""
    variables = [Var(atom.aval) for atom in equation.invars]
    alone = template.replace(
        invars=variables,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=variables)],
        effects=equation.effects,
        debug_info=template.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *inputs)


def loop_parts(equation: Any, inputs: list[Any], run: Callable[..., list[Any]]) -> tuple[Any, ...]:
    """The test, body and first carry of a `while`, by `run(jaxpr, inputs, *rest)`."""
    params, split = equation.params, equation.params["cond_nconsts"]
    end = split + params["body_nconsts"]
    return (
        lambda carry, *rest: run(params["cond_jaxpr"], [*inputs[:split], *carry], *rest)[0],
        lambda carry, *rest: run(params["body_jaxpr"], [*inputs[split:end], *carry], *rest),
        inputs[end:],
    )


def straightened(fn: Closure) -> Closure:
    """`fn`, with each bounded loop run to its bound and its idle trips discarded.

    `vmap` then leaves no branch in it, each of which is a round trip to an accelerator's host.
    """

    def run(jaxpr: Any, inputs: list[Any]) -> list[Any]:
        return interpret(jaxpr, inputs, rule)

    def rule(equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if bound := _bound(equation):
            running, step, carry = loop_parts(equation, inputs, run)
            return fori_loop(bound, lambda _, c: select(running(c), step(c), c), carry, bound == 1)
        if name == "cond" and not equation.effects and any(map(_has_bound, params["branches"])):
            results = zip(*(run(branch, inputs[1:]) for branch in params["branches"]), strict=True)
            return [jax.lax.select_n(inputs[0], *map(jnp.asarray, cases)) for cases in results]
        if name == "jit" and _has_bound(params["jaxpr"]):
            return run(params["jaxpr"], inputs)
        return evaluated(equation, inputs, fn.jaxpr)

    shapes = [variable.aval for variable in fn.jaxpr.invars]
    closed = jax.make_jaxpr(lambda *inputs: run(fn.jaxpr, list(inputs)))(*shapes)
    return Closure([*closed.consts, *fn.consts], opened(closed), fn.output, fn.shapes)


def has_inner_loop(jaxpr: Any) -> bool:
    """Whether it has a loop that may take more than one trip, or a linear solve."""
    loops = "scan", "while", "custom_linear_solve"
    return any(e.primitive.name in loops and _bound(e) != 1 for e in equations(jaxpr))


def _bound(equation: Any) -> int | None:
    if equation.primitive.name != "while" or equation.effects:
        return None
    found = re.search(rf"{BOUND}(\d+)\)*$", str(equation.source_info.name_stack))
    return found and int(found[1])


def _has_bound(closed: Any) -> bool:
    return any(map(_bound, equations(closed.jaxpr)))
