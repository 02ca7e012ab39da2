"""What `multistart` and `compare` share: a function or a problem, from many starts."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.tree import as_inexact, is_number
from .._checks import require_memory, whole_number
from .._solution import QUIET, Solution
from .._types import Args, Array, Function, PyTree
from ..problems._base import Problem, seeded
from ..problems._solve import solve


def solving(target: Any, args: Args, using: Function, options: dict[str, Any]) -> Function:
    """The solve, as a function of its start."""
    options = options | {"throw": options.get("throw") or QUIET}
    if not isinstance(target, Problem):
        return lambda x0: using(target, x0, args, **options)
    if args:
        raise TypeError("args is for functions: a problem holds its own data.")
    return lambda x0: solve(target, x0, **options)


def stacked_starts(target: Any, starts: Any, key: Array | None) -> PyTree:
    """`starts` with a leading axis on each leaf. For a problem, a number means random ones."""
    if isinstance(starts, int | np.integer) and isinstance(target, Problem):
        count, like = whole_number(starts, "starts", 1), jax.eval_shape(lambda: target._example())
        # A start and its answer, each on the device and on the host, and the rest of a solution.
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(like))
        require_memory(count, 4 * size + 256, "starts")
        return jax.vmap(lambda key: target.init(key))(jax.random.split(seeded(key), count))
    if isinstance(starts, list) and starts:
        is_list = lambda node: isinstance(node, list) and np.isscalar(jax.tree.leaves(node)[0])  # noqa: E731
        starts = jax.tree.map(_stacked, *starts, is_leaf=is_list)
    starts = as_inexact(starts, "starts")
    lengths = {leaf.shape[:1] for leaf in _arrays(starts)}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        stacked = "one PyTree with the same leading axis on every leaf"
        raise ValueError(f"starts must be a list of starts, {stacked}, or for a problem a number.")
    return starts


def over_starts(run: Function, compiled: bool) -> Function:
    """`run` for stacked starts: in one `vmap`, or with `jit=False` one at a time."""
    if compiled:
        return eqx.filter_vmap(run)

    def in_turn(starts: PyTree) -> Solution:
        solutions = [run(element(starts, index)) for index in range(len(_arrays(starts)[0]))]
        bare = [replace(sol, x=None, history=None) for sol in solutions]
        x, history = jax.tree.map(_stacked, *((sol.x, sol.history) for sol in solutions))
        return replace(jax.tree.map(lambda *leaves: np.stack(leaves), *bare), x=x, history=history)

    return in_turn


def element(tree: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, tree)


def _arrays(tree: PyTree) -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


def _stacked(*leaves: Any) -> Any:
    """Leaves on a leading axis. One that is not a number, such as a function, is shared."""
    if isinstance(leaves[0], jax.Array) and not is_number(leaves[0]):
        return jnp.stack(leaves)  # random keys
    if is_number(leaves[0]) or isinstance(leaves[0], list):
        return np.stack(leaves)
    if any(leaf != leaves[0] for leaf in leaves):
        raise ValueError(f"The starts may differ only in their numbers, not in {leaves[0]!r}.")
    return leaves[0]


def signatures(target: Any, sols: Solution, identified: Any) -> tuple[np.ndarray, bool]:
    """For each solution, a row that tells answers apart; and whether that is the objective."""
    by_objective = isinstance(target, Problem) and not identified and sols.objective is not None
    values = sols.objective if by_objective else sols.x
    values = values if identified is None else eqx.filter_vmap(identified)(values)
    numbers = map(np.asarray, filter(is_number, jax.tree.leaves(values)))
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in numbers]), by_objective


def agree(rows: np.ndarray, reference: np.ndarray, tol: Any, by_objective: bool) -> np.ndarray:
    """Whether each row is the same answer as `reference`. An objective is flat at its minimum."""
    if tol is None:
        double = np.finfo(rows.dtype).eps < 1e-10
        tol = (1e-8 if double else 1e-5) if by_objective else (1e-4 if double else 1e-2)
    scale = np.maximum(np.abs(reference).max(-1, keepdims=True), 1)
    return (np.abs(rows - reference) <= tol * scale).all(-1)
