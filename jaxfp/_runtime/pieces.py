"""A step as a few CPU kernels, around whatever no kernel can hold.

A map or an objective may call a library. The solver's own operations would then take several times
as long, if XLA dispatched them one by one.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from .._types import PyTree
from . import kernel
from .closure import Closure, pruned, values_of
from .control import update_if

# Fewer operations in a row are left to XLA.
LEAST = 24


def in_pieces(limit: int, step: Closure, carry: PyTree) -> PyTree:
    """`step(carry)`, with no array beyond `limit` entries inside a kernel."""
    jaxpr, done = pruned(step.jaxpr, step.jaxpr.outvars), 0
    values = dict(zip(jaxpr.invars, [*step.consts, *jax.tree.leaves(carry)], strict=True))
    pairs = zip(jaxpr.outvars, jaxpr.invars[len(step.consts) :], strict=True)
    replaces = {new: old for new, old in pairs if isinstance(new, Var)}

    def is_inline(equation: Any) -> bool:
        return kernel.can_fuse(jaxpr.replace(eqns=[equation]), limit=limit)

    for inline, group in itertools.groupby(jaxpr.eqns, is_inline):
        stretch = list(group)
        done += len(stretch)
        wanted = {*_reads(jaxpr.eqns[done:]), *replaces}
        outputs = [v for equation in stretch for v in equation.outvars if v in wanted]
        inputs = [v for v in _reads(stretch) if v in values]
        piece = jaxpr.replace(invars=inputs, outvars=outputs, eqns=stretch)
        if inline and len(stretch) >= LEAST:
            spent = [None if replaces.get(v) in wanted else replaces.get(v) for v in outputs]
            results = _in_place(piece, spent, values)
        else:
            results = jax.core.eval_jaxpr(piece, [], *values_of(piece.invars, values))
        values.update(zip(outputs, results, strict=True))
    return step.output.unflatten(values_of(jaxpr.outvars, values))


def _in_place(piece: Any, spent: list[Any], values: dict[Any, Any]) -> list[Any]:
    """The outputs of a piece, by a kernel that writes each over its `spent` variable, if any."""
    others = [v for v in piece.invars if v not in spent]

    # XLA copies what a kernel updates, unless that is the carry of a loop inside it.
    def run(given: list[Any], once: Any, olds: list[Any]) -> list[Any]:
        def update(olds: list[Any]) -> list[Any]:
            own = dict(zip([*spent, *others], [*olds, *given], strict=True))
            return jax.core.eval_jaxpr(piece, [], *values_of(piece.invars, own))

        pairs = zip(olds, piece.outvars, strict=True)
        firsts = [jnp.zeros_like(v.aval) if old is None else old for old, v in pairs]
        return update_if(once, update, firsts)

    return kernel.fuse(run, values_of(others, values), True, list(map(values.get, spent)))


def _reads(stretch: list[Any]) -> dict[Any, None]:
    return dict.fromkeys(v for equation in stretch for v in equation.invars if isinstance(v, Var))
