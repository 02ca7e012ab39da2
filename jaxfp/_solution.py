"""What a solve returns, and how it reports failure."""

import enum
import inspect
import traceback
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ._checks import is_traced
from ._types import Array, PyTree


class Status(enum.IntEnum):
    """Why a solve ended. `Solution.status` is an integer array that compares equal to these.

    Example:
        >>> print(jaxfp.fixed_point(jnp.cos, 1.0).status == jaxfp.Status.CONVERGED)
        True
    """

    CONVERGED = 0
    MAX_MAPS = 1
    NONFINITE = 2
    STALLED = 3
    NO_ESTIMATE = 4
    DIVERGED = 5
    CYCLING = 6


class ConvergenceWarning(RuntimeWarning):
    """A solve outside any JAX transformation did not converge.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=jaxfp.ConvergenceWarning):
        ...     print(jaxfp.fixed_point(jnp.cos, 1.0, max_maps=2).converged)
        False
    """


class ConvergenceError(RuntimeError):
    """A solve with `throw=True` did not converge. Under `jit`, JAX raises an error of its own.

    Example:
        >>> try:
        ...     jaxfp.fixed_point(jnp.cos, 1.0, max_maps=2, throw=True)
        ... except jaxfp.ConvergenceError:
        ...     print("failed")
        failed
    """


# As `throw`, for a caller that reports failures itself.
QUIET = "quiet"

UNUSED_BRANCH = (
    "The unused branch of a jnp.where must have a finite derivative too: guard its argument with a "
    "second jnp.where. A root or a norm has none at zero: start elsewhere, or give bounds."
)
# By status.
ADVICE = (
    "The stopping rule holds at x.",
    "The budget ran out before the stopping rule held. Raise max_maps, or pass history=n to see "
    "whether the residual is falling. If it is not, try another start or solver, or give an "
    "objective and bounds.",
    "The map or the objective is NaN or infinite at a point that could not be avoided. Check the "
    "start and the data, and give bounds if the function has a limited domain. A map that "
    "diverges fast overflows in this way. A minimiser also needs a finite derivative. "
    f"{UNUSED_BRANCH}",
    "No more progress is possible, most likely at the limit of the dtype's precision. Loosen tol, "
    "or use float64: jax.config.update('jax_enable_x64', True). Under minimize it may also be a "
    "plateau or a kink: start nearer the data.",
    "The model has no estimate on these data: separation in a regression, a group with no events, "
    "an unbeaten team, too many ties, or no single dominant eigenvalue. More maps will not help. "
    "Add a ridge, or change the model.",
    "The iteration diverges: x grows without limit, or drifts by steps that do not shrink. The "
    "map may have no fixed point that attracts, or an estimate may be infinite. Check the map's "
    "rate and the data, or give bounds.",
    "The iteration cycles: it keeps moving to and fro, and comes no nearer to a fixed point. Look "
    "for a random draw, a discrete choice, or labels or signs that flip between maps.",
)


class History(eqx.Module):
    """The first evaluations of a solve, rejected ones included. Unused rows are NaN.

    Attributes:
        residual: The residual at each point.
        objective: The objective at each point, if there is one. `n_objectives` omits these calls.
        x: The points, stacked on a leading axis, with `keep_iterates=True`.
        length: The number of rows in use.

    Example:
        >>> print(f"{jaxfp.fixed_point(jnp.cos, 0.0, history=5).history.residual[0]:.1f}")
        1.0
    """

    residual: Array
    objective: Array | None
    x: PyTree
    length: Array


class Solution(eqx.Module):
    """The result of a solve. It is a PyTree, so under `vmap` every field gains an axis.

    Attributes:
        x: The answer, or after a failure the best finite point.
        converged: Whether the stopping rule holds at `x`, with finite values.
        status: A `Status` code.
        residual: The size of `fn(x) - x`, or under `minimize` of the projected gradient.
        objective: The objective at `x`, if there is one.
        aux: The auxiliary output at `x`, with `has_aux=True`.
        n_maps: Evaluations of the map, or under `minimize` of the gradient.
        n_objectives: Separate evaluations of the objective, and of gradients for a Hessian.
        n_steps: The solver's own iterations, each of one or more maps.
        history: A `History`, with `history=n`.
        error: An estimate of `max(abs(x - x*))`, where `x*` is the point that the iteration is
            approaching; `inf` if nothing is known.
        state: What the solver learned, for the next solve, with `warm_start`; otherwise `None`.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0)
        >>> print(f"{sol.x:.3f}", sol.converged)
        0.739 True
    """

    x: PyTree
    converged: Array
    status: Array
    residual: Array
    objective: Array | None
    aux: PyTree
    n_maps: Array
    n_objectives: Array
    n_steps: Array
    history: History | None
    error: Array | None = None
    state: dict[str, Any] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before `error` and `state` existed knows nothing of them."""
        if "error" not in state:
            state = state | {"error": np.full_like(state["residual"], np.inf)}
        self.__dict__.update({"state": None} | state)

    @property
    def message(self) -> str:
        """Why the solve ended and what to try; for a batch, a line for each status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs concrete values: return the Solution from jit or vmap.")
        codes, counts = np.unique(self.status, return_counts=True)
        shares = [f" ({count})" if np.ndim(self.status) else "" for count in counts]
        pairs = zip(map(Status, codes), shares, strict=True)
        return "\n".join(f"{status.name}{share}: {self._advice(status)}" for status, share in pairs)

    def _advice(self, status: Status) -> str:
        return vars(self).get("_diagnosis") or ADVICE[status]

    def __repr__(self) -> str:
        fields = self.status, self.residual, self.n_maps, self.objective, self.x
        if is_traced(fields) or not eqx.is_array(self.status) or self.status.dtype.kind != "i":
            return eqx.tree_pformat(self)
        return "\n".join(self._batch_lines() if self.status.ndim else self._lines())

    def _lines(self) -> list[str]:
        status = Status(int(self.status))
        lines = [f"Solution: {status.name} after {int(self.n_maps)} maps"]
        lines += [f"  x          {_brief(self.x)}", f"  residual   {float(self.residual):.2e}"]
        lines += [f"  error      {float(np.inf if self.error is None else self.error):.2e}"]
        if self.objective is not None:
            lines.append(f"  objective  {float(self.objective):.10g}")
        return lines if status == Status.CONVERGED else [*lines, f"  {self._advice(status)}"]

    def _batch_lines(self) -> list[str]:
        codes, counts = np.unique(self.status, return_counts=True)
        lines = [f"Solution: a batch of {' × '.join(map(str, self.status.shape))}"]
        lines += [f"  {Status(c).name:<10} {n}" for c, n in zip(codes, counts, strict=True)]
        if self.status.size:
            maps = np.asarray(self.n_maps)
            lines.append(f"  maps       mean {maps.mean():.1f}, most {maps.max()}")
        return lines


def _brief(tree: PyTree) -> str:
    if sum(np.size(leaf) for leaf in jax.tree.leaves(tree)) > 12:
        return eqx.tree_pformat(tree, width=1000)[:200]

    class Text(str):
        __repr__ = str.__str__

    def show(leaf: Any) -> Text:
        if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            return Text(eqx.tree_pformat(leaf))
        return Text(np.array2string(np.asarray(leaf), precision=7).replace("\n", ""))

    return repr(jax.tree.map(show, tree))


def diagnose(solution: Solution, text: str | None) -> None:
    """Have the message give this cause of a failure, in place of the general advice."""
    if text:
        vars(solution)["_diagnosis"] = text


def announce(solution: Solution, throw: bool) -> Solution:
    """Warn of a failure, or raise. Under a transformation only `throw` has an effect."""
    if throw == QUIET:
        return solution
    if isinstance(solution.status, jax.core.Tracer):
        if throw:
            texts = [f"jaxfp did not converge. {s.name}: {ADVICE[s]}" for s in Status]
            return eqx.branched_error_if(solution, ~solution.converged, solution.status, texts)
    elif not solution.converged:
        text = f"jaxfp did not converge in {int(solution.n_maps)} maps. {solution.message}"
        if throw:
            raise ConvergenceError(text)
        warnings.warn(text, ConvergenceWarning, stacklevel=_depth_in_package())
    return solution


def _depth_in_package() -> int:
    """The `stacklevel` at which a warning points to the user's call."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames] + [""]
    return [name.startswith(("jaxfp.", "contextlib")) for name in modules].index(False)
