"""Traced functions, shared between all the Python functions that trace to the same thing."""

import collections
import functools
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from .closure import equations, opened
from .snapshot import Identity, Opaque, References

MAX_PROGRAMS = 64
# With more numbers than this, passing them in costs more than it is likely to save.
MAX_LIFTED = 32
# A larger constant of an inner `jit` is the user's data, and must not outlive their function.
MAX_COPIED = 1024

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class BoundRule(Exception):
    """A custom derivative closes over a tracer, so it holds only inside the trace that made it."""


class Program(Opaque):
    """A jaxpr with no constants of its own, and its compiled code."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self.calls_back = any("callback" in equation.params for equation in equations(jaxpr))

    @functools.cached_property
    def compiled(self) -> Any:
        jaxpr = self.jaxpr  # and not `self`: with no cycle, dropping a program frees its code

        def jaxfp(*inputs: Any) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, [], *inputs)

        return jax.jit(jaxfp)


_LIVING: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_RECENT: collections.OrderedDict[Program, None] = collections.OrderedDict()


def as_program(closed: Any, strict: bool) -> tuple[Program, list[Any]]:
    """The program of a traced function, and the values that go before the function's inputs.

    Only if `strict` is a `BoundRule` an error; otherwise the program is not shared.
    """
    whole, signer = opened(closed), _Signer()
    if _has_batching_rule(whole):
        return Program(whole), list(closed.consts)
    jaxpr, numbers = _lift_numbers(whole)
    try:
        program = _LIVING.setdefault(signer.jaxpr(jaxpr), Program(jaxpr))
    except BoundRule:
        if strict:
            raise
        return Program(whole), list(closed.consts)
    if not signer.holds_data and not program.calls_back:
        _RECENT.pop(program, None)
        _RECENT[program] = None
        while len(_RECENT) > MAX_PROGRAMS:
            _RECENT.popitem(last=False)
    return program, [*numbers, *closed.consts]


def is_crowded() -> bool:
    """Whether half of the memory maps that Linux allows a process are in use.

    A compiled solve holds hundreds, its derivative over a thousand, and XLA aborts at the limit.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2
    except OSError:
        return False


def _has_batching_rule(jaxpr: Any) -> bool:
    """Such a rule cannot be compared, so the jaxpr equals only itself."""
    return any(equation.primitive.name == "custom_vmap_call" for equation in jaxpr.eqns)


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
    lifted = [
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars)))
        for e in jaxpr.eqns
    ]
    if len(numbers) > MAX_LIFTED:
        return jaxpr, []
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=lifted), numbers


class _Signer:
    """Gives jaxprs values that are equal only if they compute, and differentiate, alike."""

    # JAX reuses the jaxprs of its own functions, whose derivatives are then traced once.
    known: ClassVar[weakref.WeakKeyDictionary[Any, Hashable]] = weakref.WeakKeyDictionary()

    def __init__(self, with_derivatives: bool = True) -> None:
        self.with_derivatives, self.holds_data = with_derivatives, False

    def jaxpr(self, jaxpr: Any) -> Hashable:
        if _has_batching_rule(jaxpr):
            return Identity(jaxpr)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbering: dict[Any, Hashable] = {variable: index for index, variable in enumerate(inputs)}

        def atoms(given: list[Any]) -> Hashable:
            return tuple(
                (a.aval, self._array(a.val)) if isinstance(a, Literal) else numbering[a]
                for a in given
            )

        lines = []
        for equation in jaxpr.eqns:
            lines.append((equation.primitive, atoms(equation.invars), self._settings(equation)))
            numbering.update((out, (len(lines), i)) for i, out in enumerate(equation.outvars))
        return tuple(variable.aval for variable in inputs), tuple(lines), atoms(jaxpr.outvars)

    def _settings(self, equation: Any) -> Hashable:
        params = dict(equation.params)
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            params = {"call": params["call_jaxpr"], "rule": self._derivative(equation)}
        if "callback" in params:
            params["callback"] = Exactly(References(params["callback"]).key)
        values = tuple((name, self._value(value)) for name, value in sorted(params.items()))
        return values, repr(equation.ctx)

    def _derivative(self, equation: Any) -> Any:
        """What the rule traces to. Rules within that are known by their function's source."""
        call = equation.params["call_jaxpr"]
        if not self.with_derivatives:
            return call.jaxpr.debug_info.func_src_info
        if call not in self.known:
            inner = _Signer(with_derivatives=False)
            try:
                signature = inner._value(_trace_pullback(equation))
            except jax.errors.UnexpectedTracerError as error:
                raise BoundRule from error
            except (TypeError, ValueError, NotImplementedError):
                signature = Identity(call)
            self.holds_data |= inner.holds_data
            self.known[call] = signature
        return Exactly(self.known[call])

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, Exactly):
            return value.key
        if isinstance(value, ClosedJaxpr):
            return self.jaxpr(value.jaxpr), tuple(map(self._array, value.consts))
        if isinstance(value, Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, np.ndarray | jax.Array | float):
            return self._array(value)
        try:
            hash(value)
        except TypeError:
            return Identity(value)
        return value

    def _array(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            raise BoundRule
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)
        if is_key or np.size(value) > MAX_COPIED:
            self.holds_data = True
            return Identity(value) if isinstance(value, jax.Array) else object()
        return jax.typeof(value), np.asarray(value).tobytes()


class Exactly:
    """A part of a signature that is finished."""

    def __init__(self, key: Hashable) -> None:
        self.key = key


def _trace_pullback(equation: Any) -> Any:
    """The jaxpr of one equation's reverse derivative, in all but what its function closes over."""
    variables = [Var(atom.aval) for atom in equation.invars]
    debug = equation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    alone = Jaxpr(
        [], variables, equation.outvars, [equation.replace(invars=variables)], set(), debug
    )
    count = equation.params["num_consts"]

    def pullback(*inputs: Any) -> Any:
        def call(*moving: Any) -> Any:
            outputs = jax.core.eval_jaxpr(alone, [], *inputs[:count], *moving)
            return [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]

        outputs, pull = jax.vjp(call, *inputs[count:])
        return [leaf for leaf in pull(outputs) if leaf.dtype != jax.dtypes.float0]

    return jax.make_jaxpr(pullback)(*(variable.aval for variable in variables))
