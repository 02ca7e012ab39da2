"""The stopping rules that the `tol` argument can name."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._arrays.vector import largest, max_abs, two_norm
from .._checks import instantiated
from .._runtime.closure import call_hook
from .._runtime.control import cond
from .._solution import Status
from .._types import Array, ArrayLike, Function, Operator, PyTree
from ..solvers._base import Context, Evaluation


class Verdict(NamedTuple):
    met: Array
    residual: Array  # in the rule's norm
    n_objectives: ArrayLike = 0


class Rule(eqx.Module):
    """What the `tol` argument stands for."""

    def _judge(self, point: Evaluation, task: Context) -> Verdict:
        """What shows at this point alone."""
        return Verdict(jnp.bool_(False), point.size)

    def _certify(self, x: Array, status: Array, task: Context) -> Array:
        """The final status, given the point that the solve returns."""
        return status

    @property
    def _core(self) -> "Rule":
        """The rule that judges each point."""
        return self


class Accurate(Rule):
    """The default: stop when the estimated error is small for the size of `x`.

    That takes the whole run to judge, so the work is in `accuracy.py` and `arrival.py`.

    Attributes:
        scale: The size that an entry counts as having, however small it is: one number, or one
            for each entry.
        identified: `identified(x)` gives the array to judge, where `x` itself is not identified.
    """

    scale: Any = 0.0
    identified: Function | None = None


def _tolerance(value: Any, name: str) -> Any:
    """A tolerance as an array, so that a new value needs no new compilation."""
    if isinstance(value, jax.core.Tracer):
        return value
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not value >= 0:
        raise ValueError(f"{name} must be at least 0, not {value}.")
    return np.asarray(value, float)


class Residual(Rule):
    """Stop when `norm(fn(x) - x) <= atol + rtol * norm(x)`.

    Under `minimize` the residual is the projected gradient.

    Attributes:
        atol: The absolute tolerance.
        rtol: The relative tolerance.
        norm: `math.inf` (or `"max"`), 2 or another order from 1, or a function of one flat vector
            that holds the entries of all leaves. `Solution.residual` is in this norm.

    Example:
        >>> print(jaxfp.fixed_point(jnp.cos, 1.0, tol=jaxfp.Residual(1e-4)).residual <= 1e-4)
        True
    """

    atol: Any
    rtol: Any
    norm: float | Operator

    def __init__(self, atol: ArrayLike = 0.0, rtol: ArrayLike = 0.0, norm: Any = math.inf) -> None:
        order = math.inf if norm == "max" else norm
        if isinstance(order, str) or not (callable(order) or order >= 1):
            raise ValueError(f"Residual: norm must be 'max', at least 1 or a function: {norm!r}.")
        self.atol, self.rtol = _tolerance(atol, "tol: atol"), _tolerance(rtol, "tol: rtol")
        self.norm = order

    def _judge(self, point: Evaluation, task: Context) -> Verdict:
        def measure(v: Array) -> Array:
            if callable(self.norm):
                return self.norm(ravel_pytree(task.space.unflatten(v))[0] if is_complex else v)
            if self.norm == 2:
                return two_norm(v)
            v = task.space.modulus(v)
            return largest(v) if self.norm == math.inf else jnp.linalg.norm(v, self.norm)

        is_max, is_complex = self.norm == math.inf, any(task.space.is_complex)
        residual = point.size if is_max else measure(point.residual)
        met = residual <= self.atol + self.rtol * measure(point.x)
        return Verdict(met, jnp.asarray(residual, point.size.dtype))


class RelativeChange(Rule):
    """Doornik's equation (10), between `x` and `fn(x)`.

    Stop when `|Δf| / (1 + |f|) <= eps` for the objective, if there is one, and
    `|Δp| / (1 + |p|) <= sqrt(eps)` for every parameter. Doornik compares successive iterates, after
    his line search. This rule belongs to the returned point whatever the solver: it is the same for
    plain iteration, and may stop an accelerated run sooner.

    See Doornik (2018).

    Attributes:
        eps: The tolerance.
        identified: `identified(x)` gives the parameters `p` to compare, where `x` itself is not
            identified: αβ′ in place of α and β. By default they are `x`.

    Example:
        >>> print(f"{jaxfp.fixed_point(jnp.cos, 1.0, tol=jaxfp.RelativeChange(1e-10)).x:.3f}")
        0.739
    """

    eps: Any
    identified: Any

    def __init__(self, eps: ArrayLike = 1e-12, identified: Function | None = None) -> None:
        self.eps, self.identified = _tolerance(eps, "tol: eps"), identified

    def _judge(self, point: Evaluation, task: Context) -> Verdict:
        x, image = point.x, task.clip(point.x + point.residual)

        def compare(old: PyTree, new: PyTree, *args: Any) -> Array:
            p, q = (ravel_pytree(call_hook(self.identified, (y,), args))[0] for y in (old, new))
            return max_abs(jnp.abs(q - p) / (1 + jnp.abs(p)))

        if self.identified is None:
            change = largest(task.space.modulus(point.residual) / (1 + task.space.modulus(x)))
        else:
            change = task.apply(compare, x, image, like=point.size)
        near = change <= jnp.sqrt(self.eps)
        if not task.has_objective:
            return Verdict(near, point.size)

        def level() -> Array:
            before, after = task.objective(x), task.objective(image)
            return jnp.abs(after - before) / (1 + jnp.abs(before)) <= self.eps

        return Verdict(cond(near, level, lambda: near), point.size, 2 * near)


class Certified(Rule):
    """A rule, and a model's own test of whether its end point shows that no estimate exists."""

    rule: Rule
    lacks_estimate: Function

    @property
    def _core(self) -> Rule:
        return self.rule

    def _certify(self, x: Array, status: Array, task: Context) -> Array:
        converged = (status == Status.CONVERGED).astype(x.dtype)
        lacking = task.apply(self.lacks_estimate, x, converged, like=converged)
        return jnp.where(lacking > 0, jnp.int32(Status.NO_ESTIMATE), status)


DEFAULT = Accurate()


def as_rule(tol: Any) -> Rule:
    """The rule that the `tol` argument stands for."""
    if tol is None:
        return DEFAULT
    return tol if isinstance(instantiated(tol, "tol"), Rule) else Residual(_tolerance(tol, "tol"))
