"""Compiling a step, or a linear solve, as few CPU kernels, around whatever no kernel can hold.

A step is one kernel as a rule, but its objective may call a library. The solver's own operations
would then cost several times as much, if XLA dispatched them one by one.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Var
from jaxtyping import PyTree

from . import kernel
from .closure import Closure, equations, pruned
from .platforms import deferred

# Fewer operations in a row are left to XLA.
LEAST = 24


def in_pieces(limit: int, fn: Callable[[list[Any]], PyTree], arrays: list[Any]) -> PyTree:
    """`fn(arrays)`, with no array beyond `limit` entries inside a kernel. For CPU only."""
    jaxpr, shapes = jax.make_jaxpr(fn, return_shape=True)(arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), _run(limit, jaxpr, arrays))


def compactly(fn: Callable[..., PyTree], like: PyTree, *operands: PyTree) -> PyTree:
    """`fn(*operands)`, a result `like` this one, which no derivative flows through.

    It is traced only if it is used, and on a CPU it is as few kernels as it can be, which compile
    several times faster than its operations would one by one. `fn` must close over no tracer.
    """
    arrays, rest = eqx.partition(operands, eqx.is_array)
    parts = jax.tree.leaves(operands, is_leaf=lambda part: isinstance(part, Closure))
    has_effects = any(isinstance(part, Closure) and part.jaxpr.effects for part in parts)
    if has_effects or not kernel.can_fuse() or not jax.sharding.get_abstract_mesh().empty:
        return fn(*operands)
    treedef: Any
    leaves, treedef = jax.tree.flatten(arrays)
    on_cpu = functools.partial(in_pieces, kernel.MAX_DATA)
    return deferred(lambda xs: fn(*eqx.combine(treedef.unflatten(xs), rest)), like, leaves, on_cpu)


def _run(limit: int, jaxpr: Any, inputs: list[Any], carried: int | None = None) -> list[Any]:
    """The outputs of a jaxpr, closed or not. In a loop they replace its inputs from `carried`."""
    jaxpr, consts = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    jaxpr = pruned(jaxpr.replace(constvars=[]), jaxpr.outvars)
    slots, done = _slots(jaxpr, carried), 0

    def read(atoms: list[Any]) -> list[Any]:
        return [values[atom] if isinstance(atom, Var) else atom.val for atom in atoms]

    for inline, group in itertools.groupby(jaxpr.eqns, lambda e: kernel.can_hold(e, limit)):
        stretch = list(group)
        done += len(stretch)
        if inline and sum(1 for _ in equations(jaxpr.replace(eqns=stretch))) >= LEAST:
            wanted = {*_reads(jaxpr.eqns[done:]), *_variables(jaxpr.outvars)}
            values |= _fused(_piece(jaxpr, stretch, wanted), wanted, slots, values)
            continue
        for equation in stretch:
            results = _around(limit, equation, read(equation.invars), jaxpr)
            values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _around(limit: int, equation: Any, inputs: list[Any], template: Any) -> list[Any]:
    """One equation outside the kernels. A loop or a branch may have some inside it."""
    name, params, run = equation.primitive.name, equation.params, functools.partial(_run, limit)
    if name == "while":
        split, count = params["cond_nconsts"], params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], [*inputs[:split], *carry])[0],
            lambda carry: run(params["body_jaxpr"], [*inputs[split:][:count], *carry], count),
            inputs[split + count :],
        )
    if name == "cond" and kernel.cpu_branch(equation) is None:
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, inputs[1:])
    variables = [Var(atom.aval) for atom in equation.invars]
    eqns, effects = [equation.replace(invars=variables)], equation.effects
    alone = template.replace(invars=variables, outvars=equation.outvars, eqns=eqns, effects=effects)
    return jax.core.eval_jaxpr(alone, [], *inputs)


def _piece(jaxpr: Any, stretch: list[Any], wanted: set[Any]) -> Any:
    """These equations as a jaxpr, from what they read to what they make that is `wanted` later."""
    made = dict.fromkeys(variable for equation in stretch for variable in equation.outvars)
    return jaxpr.replace(
        invars=[variable for variable in dict.fromkeys(_reads(stretch)) if variable not in made],
        outvars=[variable for variable in made if variable in wanted],
        eqns=stretch,
        effects=frozenset(),
    )


def _slots(jaxpr: Any, carried: int | None) -> dict[Any, frozenset[Any]]:
    """The variables that succeed each other in some loop's carry, and so should share memory."""
    pairs = [] if carried is None else [*zip(jaxpr.invars[carried:], jaxpr.outvars, strict=False)]
    for loop in (equation for equation in jaxpr.eqns if equation.primitive.name == "while"):
        pairs += zip(reversed(loop.invars), reversed(loop.outvars), strict=False)
    slots: dict[Any, frozenset[Any]] = {}
    for old, new in pairs:
        if old.aval == new.aval:
            slot = frozenset[Any]().union(*(slots.get(v, {v}) for v in _variables((old, new))))
            slots |= dict.fromkeys(slot, slot)
    return slots


def _fused(
    piece: Any, wanted: set[Any], slots: dict[Any, Any], values: dict[Any, Any]
) -> dict[Any, Any]:
    """The piece's outputs, by a kernel that writes each over a spent input of its slot, if any."""
    spent = {slots.get(v, v): v for v in piece.invars if v not in wanted}
    olds = [spent.pop(slots.get(new, new), Var(new.aval)) for new in piece.outvars]
    others = [variable for variable in piece.invars if variable not in olds]
    shapes = jax.eval_shape(lambda shapes: shapes, [new.aval for new in piece.outvars])
    jaxpr = piece.replace(invars=[*olds, *others])
    step = Closure([], jaxpr, jax.tree.structure(shapes), tuple(shapes))
    news = kernel.fuse_step(step, [*map(values.get, olds, shapes)], [values[v] for v in others])
    return dict(zip(piece.outvars, news, strict=True))


def _reads(stretch: list[Any]) -> list[Any]:
    return _variables(atom for equation in stretch for atom in equation.invars)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, Var)]
