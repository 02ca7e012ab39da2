"""What every model has in common."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.tree import leaf_names
from .._floats import is_pandas
from .._loop.stopping import Certified, Rule, as_rule
from .._report import Report
from .._solution import Solution
from .._types import Array, Function, PyTree


class Problem(eqx.Module):
    """A model with its data, for `jaxfp.solve`.

    It is a PyTree, so a stack of problems goes through `vmap` and the data can be differentiated.
    A subclass defines `init`, and `update` or `objective` or both. The rest is optional.

    Example:
        >>> class Mean(jaxfp.problems.Problem):
        ...     y: jax.Array
        ...
        ...     def init(self, key=None):
        ...         return 0.0
        ...
        ...     def objective(self, x):
        ...         return jnp.sum((self.y - x) ** 2)
        >>> print(f"{jaxfp.solve(Mean(jnp.array([1.0, 3.0]))).x:.1f}")
        2.0
    """

    # `jax.jit(problem.update)` hashes the problem, which its arrays would not allow.
    __hash__ = object.__hash__

    @abc.abstractmethod
    def init(self, key: Array | None = None) -> PyTree:
        """A good start, or with a key a random one."""

    def update(self, x: PyTree) -> PyTree:
        """One step of the model's own iteration."""
        raise NotImplementedError(f"{type(self).__name__} has no update.")

    def objective(self, x: PyTree) -> Array:
        """What the fit minimises: by default the sum of `terms`."""
        if not self._has("terms"):
            raise NotImplementedError(f"{type(self).__name__} has no objective.")
        return self.terms(x).sum()

    def gradient(self, x: PyTree) -> PyTree:
        """The objective's gradient. Override it if there is a cheaper way than `jax.grad`."""
        return jax.grad(lambda y: self.objective(y))(x)

    def terms(self, x: PyTree) -> Array:
        """The objective, observation by observation: for `BHHH`, `Marquardt` and `covariance`."""
        raise NotImplementedError(f"{type(self).__name__} has no terms by observation.")

    @property
    def bounds(self) -> Any:
        """The bounds on `x`, as `fixed_point` takes them."""
        return None

    @property
    def solver(self) -> Any:
        """The preferred solver; `None` for the library's default."""
        return None

    @property
    def tol(self) -> Any:
        """The preferred stopping rule; `None` for the library's default."""
        return None

    def report(self, sol: Solution) -> Report:
        """The quantities that a user of the model wants, by name."""
        return self._report(sol, x=sol.x, objective=sol.objective)

    def _report(self, sol: Solution, labels: Any = None, /, **fields: Any) -> Report:
        """`labels` names rows: by field, or as one tuple for every field of that length.

        Each field of standard errors follows its estimates, and is NaN unless the fit converged.
        """
        if isinstance(labels, tuple):
            labels = {k: labels for k, v in fields.items() if np.shape(v)[:1] == (len(labels),)}
        for name in [name for name in fields if name.split("_")[-1] == "se"]:
            fields[name] = jnp.where(sol.converged, fields[name], jnp.nan)
        return Report(type(self).__name__, labels, converged=sol.converged, **fields)

    def _likelihood_report(self, sol: Solution, **fields: Any) -> Report:
        names = getattr(self, "names", None)
        return self._report(sol, names, loglik=-self.objective(sol.x), **fields)

    def _diagnosis(self, sol: Solution) -> str | None:
        """Why this concrete fit failed, if the model can tell."""
        return None

    def _has(self, method: str) -> bool:
        is_own = getattr(type(self), method) is not getattr(Problem, method)
        return is_own or (method == "objective" and self._has("terms"))

    def _example(self) -> PyTree:
        """Any point of the right form."""
        return self.init()

    def _as_point(self, x: PyTree) -> PyTree:
        """A user's start in the form that `init` gives. Lists stand for arrays."""
        like = jax.eval_shape(lambda: self._example())
        try:
            x = type(like)(x) if isinstance(like, dict) or type(like) is tuple else x
            x = jax.tree.map(lambda _, v: jnp.asarray(v.to_numpy() if is_pandas(v) else v), like, x)
        except (TypeError, ValueError):
            raise ValueError(f"x0 must have the structure that init() gives: {like}.") from None
        leaves = map(jax.tree.leaves, (like, x))
        for name, wanted, leaf in zip(leaf_names("x0", like), *leaves, strict=True):
            if leaf.shape != wanted.shape:
                raise ValueError(f"{name} must have shape {wanted.shape}, not {leaf.shape}.")
        return x

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """The solver to run for the one asked for: a model may precondition it."""
        return solver

    def _rule(self, tol: Any) -> Rule:
        """The user's rule or else the model's, with the model's test that an estimate exists."""
        rule = as_rule(self.tol if tol is None else tol)
        return Certified(rule, _lacks_estimate) if self._has("_lacks_estimate") else rule

    def _lacks_estimate(self, x: PyTree, converged: Array) -> Array:
        """Whether the end point shows that the model has no estimate on these data."""
        raise NotImplementedError


def _lacks_estimate(x: PyTree, converged: Array, problem: Problem) -> Array:
    return problem._lacks_estimate(x, converged > 0)


class Parameters(dict[str, Any]):
    """A dict whose entries are attributes too: `x["rates"]` or `x.rates`."""

    def __getattr__(self, name: str) -> Array:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


jax.tree_util.register_pytree_with_keys(
    Parameters,
    lambda x: ([(jax.tree_util.DictKey(key), x[key]) for key in sorted(x)], tuple(sorted(x))),
    lambda keys, values: Parameters(zip(keys, values, strict=True)),
)


def compiled(report: Function) -> Function:
    """Compile a report whole. Operation by operation, a Hessian takes many seconds."""
    run = eqx.filter_jit(report)
    return functools.wraps(report)(lambda *args, **kwargs: run(*args, **kwargs))


def seeded(key: Array | None) -> Array:
    """`key`, or a fixed one."""
    return jax.random.key(0) if key is None else key
