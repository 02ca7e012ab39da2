"""Traced functions, shared between all the Python functions that trace to the same thing."""

import dataclasses
import functools
import types
import weakref
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from .closure import evaluated, opened

# With more numbers than this, passing them in costs more than it is likely to save.
MAX_LIFTED = 32
# A larger constant of an inner `jit` is known by its identity, not by a copy of its entries.
MAX_COPIED = 1024

# The primitives with a rule in Python, and the parameter that holds the function itself.
_RULED = dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
_RULED["custom_vmap_call"] = "call"
_PACKAGE = str(Path(__file__).parents[1])


class BoundRule(Exception):
    """A custom derivative closes over a tracer, so it holds only inside the trace that made it."""


@dataclass(eq=False)
class Program:
    """A jaxpr with no constants of its own."""

    jaxpr: Any
    holds_objects: bool = False  # whether it keeps a callback or a large array alive


_LIVING: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def as_program(closed: Any, tag: Hashable) -> tuple[Program, list[Any]]:
    """The program of a traced function, and the values that go before the function's inputs.

    An earlier one that computes the same and has the same `tag` stands for it.
    """
    whole, signer = opened(closed), _Signer()
    jaxpr, numbers = _lift_numbers(whole)
    try:
        program = _LIVING.setdefault((tag, signer.jaxpr(jaxpr)), Program(jaxpr))
    except BoundRule:
        if tag is None:
            raise
        return Program(whole), list(closed.consts)
    program.holds_objects = signer.holds_objects
    return program, [*numbers, *closed.consts]


def _lift_numbers(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Turn floating literals into leading inputs, so that new values are the same program."""
    variables, numbers = [], []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, jnp.inexact):
            return atom
        variables.append(Var(aval))
        numbers.append(np.array(atom.val, aval.dtype))
        return variables[-1]

    # XLA turns a power into products or a root only if it sees the exponent.
    def lifted_in(e: Any) -> Any:
        return e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars)))

    lifted = list(map(lifted_in, jaxpr.eqns))
    if len(numbers) > MAX_LIFTED:
        return jaxpr, []
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=lifted), numbers


class _Signer:
    """Gives jaxprs values that are equal only if they compute, differentiate and batch alike."""

    def __init__(self, within: tuple[str, ...] = ()) -> None:
        self.within, self.holds_objects = within, False  # the rules that are being signed

    def jaxpr(self, jaxpr: Any) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbering: dict[Any, Hashable] = {variable: index for index, variable in enumerate(inputs)}

        def atom(a: Any) -> Hashable:
            return (a.aval, self._array(a.val)) if isinstance(a, Literal) else numbering[a]

        lines = []
        for equation in jaxpr.eqns:
            operands = tuple(map(atom, equation.invars))
            lines.append((equation.primitive, operands, self._settings(equation)))
            numbering.update((out, (len(lines), i)) for i, out in enumerate(equation.outvars))
        return tuple(variable.aval for variable in inputs), tuple(lines), *map(atom, jaxpr.outvars)

    def _settings(self, equation: Any) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name in _RULED:
            return self._value(params[_RULED[name]]), self._rule(equation)
        self.holds_objects |= "callback" in params
        # A reduction's Python function is left out, since its jaxpr is there too.
        pairs = sorted(pair for pair in params.items() if pair[0] != "computation")
        values = ((k, _callback(v) if k == "callback" else self._value(v)) for k, v in pairs)
        return tuple(values), repr(equation.ctx)

    def _rule(self, equation: Any) -> Hashable:
        """What a custom rule traces to. jaxfp's own, and one within itself, go by their source."""
        call = equation.params[_RULED[equation.primitive.name]]
        source = call.jaxpr.debug_info.func_src_info
        if source in self.within or _PACKAGE in source:
            return source
        if call not in _RULES:
            try:
                _RULES[call] = _Signer((*self.within, source))._value(_trace_rule(equation, call))
            except jax.errors.UnexpectedTracerError as error:
                raise BoundRule from error
            except (TypeError, ValueError, NotImplementedError):
                return id(call)
        return _RULES[call]

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr):
            return self.jaxpr(value.jaxpr), tuple(map(self._array, value.consts))
        if isinstance(value, Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, np.ndarray | jax.Array | float):
            return self._array(value)
        return value  # JAX requires that it be hashable

    def _array(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            raise BoundRule
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
        if is_key or np.size(value) > MAX_COPIED:
            self.holds_objects = True
            return _Same(value)
        return jax.typeof(value), np.asarray(value).tobytes()


# JAX reuses the jaxprs of its own functions, whose rules are then traced once.
_RULES: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class _Same:
    """Equal only to another of the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _callback(value: Any, depth: int = 6) -> Any:
    """A callback's identity. Each trace makes its wrappers anew, so they go by what they wrap."""
    own: Any
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        own, parts = (value.__code__, id(value.__globals__)), [*cells, value.__defaults__]
    elif isinstance(value, functools.partial):
        own, parts = None, [value.func, value.args, *value.keywords.items()]
    elif isinstance(value, types.MethodType):
        own, parts = value.__func__, [value.__self__]
    elif isinstance(value, tuple):
        own, parts = None, list(value)
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        own, parts = type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
    else:
        is_plain = isinstance(value, int | float | str | jax.tree_util.PyTreeDef)
        return (type(value), value) if is_plain else _Same(value)
    return (own, *(_callback(part, depth - 1) for part in parts)) if depth else _Same(value)


def _trace_rule(equation: Any, call: Any) -> Any:
    """The jaxpr of one equation's `vmap` or reverse derivative, whichever it has a rule for."""
    count = equation.params.get("num_consts", len(call.consts))

    def transformed(*inputs: Any) -> Any:
        def fn(*moving: Any) -> Any:
            outputs = evaluated(equation, [*inputs[:count], *moving])
            return [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]

        if equation.primitive.name == "custom_vmap_call":
            return jax.vmap(fn)(*(jnp.stack([v, v]) for v in inputs[count:]))
        outputs, pull = jax.vjp(fn, *inputs[count:])
        return [leaf for leaf in pull(outputs) if leaf.dtype != jax.dtypes.float0]

    return jax.make_jaxpr(transformed)(*(atom.aval for atom in equation.invars))
