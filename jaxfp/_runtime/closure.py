"""Functions as PyTrees whose leaves are the values that they close over."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import DebugInfo, Jaxpr, Literal, Var, jaxprs_in_params

from .._types import Args, Function, PyTree
from .control import vary


class Closure(eqx.Module):
    """A function traced once. Custom derivative and batching rules can reach its `consts`."""

    consts: list[Any]
    jaxpr: Any = eqx.field(static=True)
    output: Any = eqx.field(static=True)
    shapes: tuple[Any, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, fn: Function, *example: PyTree) -> "Closure":
        # The lambda keeps JAX from reusing a trace whose closed-over values are out of date.
        closed, result = jax.make_jaxpr(lambda *xs: fn(*xs), return_shape=True)(*example)
        shapes, output = jax.tree.flatten(result)
        return cls(list(closed.consts), opened(closed), output, tuple(shapes))

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes of what the function returns."""
        return self.output.unflatten(self.shapes)

    def part(self, choose: Function = lambda result: result) -> "Closure":
        """The function that returns `choose(result)`, and computes nothing else."""
        places, output = jax.tree.flatten(choose(self.output.unflatten(range(len(self.shapes)))))
        jaxpr = pruned(self.jaxpr, [self.jaxpr.outvars[place] for place in places])
        return Closure(self.consts, jaxpr, output, tuple(self.shapes[place] for place in places))

    def uses(self, *primitives: str) -> bool:
        return any(equation.primitive.name in primitives for equation in equations(self.jaxpr))

    def __call__(self, *inputs: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(inputs), self.jaxpr.invars[len(self.consts) :], strict=True)
        leaves = [vary(leaf, variable.aval.manual_axis_type.varying) for leaf, variable in pairs]
        return self.output.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *self.consts, *leaves))


def opened(closed: Any) -> Any:
    """The jaxpr with its constants as leading inputs, and no hold on their values."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def pruned(jaxpr: Any, results: list[Any]) -> Any:
    """The jaxpr that returns these variables, and computes nothing else."""
    needed, kept = set(map(id, results)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    debug = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(eqns=kept[::-1], outvars=results, debug_info=debug)


def values_of(atoms: list[Any], values: dict[Any, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def evaluated(equation: Any, inputs: list[Any]) -> list[Any]:
    """The results of one equation, by JAX's own rule."""
    variables = [Var(atom.aval) for atom in equation.invars]
    eqns, debug = [equation.replace(invars=variables)], DebugInfo("jaxfp", "jaxfp", None, None)
    jaxpr = Jaxpr([], variables, equation.outvars, eqns, set(), debug)
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def call_hook(hook: Function, points: tuple[Any, ...], args: Args) -> Any:
    """Call a function given to a solver or a stopping rule, with `args` if it takes them."""
    try:
        inspect.signature(hook).bind(*points, *args)
    except (TypeError, ValueError):
        return hook(*points)
    return hook(*points, *args)


@contextlib.contextmanager
def default_promotion() -> Iterator[None]:
    """The library's own arithmetic mixes flags with counts, whatever rules the user has set."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of `jaxpr`, and of every jaxpr inside one. A jaxpr that recurs is read once."""
    pending, seen = [jaxpr], set[int]()
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            new = {id(j): j for j in _inside(equation) if id(j) not in seen}
            seen.update(new)
            pending += new.values()


def _inside(equation: Any) -> list[Any]:
    """An equation's jaxprs. Of a choice by platform, only the one that a CPU runs."""
    if choices := equation.params.get("branches_platforms"):
        pairs = zip(choices, equation.params["branches"], strict=True)
        return [branch.jaxpr for names, branch in pairs if not names or "cpu" in names][:1]
    return list(jaxprs_in_params(equation.params))


def refuse_collectives(*functions: Closure | None) -> None:
    """Raise if any of them communicates along a named `vmap` axis."""
    effects = [effect for fn in functions if fn is not None for effect in fn.jaxpr.effects]
    names = {effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect"}
    if axes := names.difference(jax.sharding.get_abstract_mesh().manual_axes):
        raise ValueError(
            f"The function has a collective over the vmap axis {', '.join(map(repr, axes))}, but "
            "the elements of a vmap are solved separately, and each stops in its own time. If the "
            "collective does not involve x, compute it before the solve. If it does, the elements "
            "are one problem: make the whole batch the start, and move the vmap into the function."
        )
