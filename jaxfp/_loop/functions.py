"""The user's functions: checked, flattened, and traced to the programs that they are now."""

import functools
import math
import operator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .._arrays.layout import Blocks
from .._arrays.small import matmul
from .._arrays.tree import Space
from .._runtime import modes
from .._runtime.closure import Closure, call_hook
from .._runtime.cost import work
from .._runtime.sharding import automatic, mesh_of, on_mesh, ravel, retyped
from .._runtime.staging import forget_with, stage_function
from .._types import Args, Array, Function, Operator, PyTree


class Output(NamedTuple):
    """The result of one counted call: of the map, or under `minimize` of the gradient."""

    vector: Any  # a NumPy array with `jit=False`
    value: Array | None
    aux: PyTree
    # An empty array of the coarsest dtype that the map returned, if that is coarser than the start.
    precision: Any = None
    hvp: Operator | None = None
    residuals: tuple[Array, Any] | None = None  # of equations, with their Jacobian if it is formed


@jax.tree_util.register_dataclass
@dataclass
class UserFunctions:
    """The functions as the user gave them. `fn` is `None` under `minimize`."""

    fn: Any
    objective: Any
    gradient: Any
    args: Args
    has_aux: bool = jax.tree.static()
    space: Space = jax.tree.static()
    # How an objective that returns many terms becomes a scalar: "sum", or "squares", halved.
    total: str | None = jax.tree.static(default=None)
    # Whether the solve can do without the gradient.
    derivative_free: bool = jax.tree.static(default=False)

    def image(self, x: Any, xp: Any = jnp) -> Output:
        image, aux = split_aux(self.fn(self.space.unflatten(x), *self.args), self.has_aux, "fn")
        residuals = None
        if self.total == "squares":  # a large root: the preconditioned residual, and its own
            image, residuals = image[0], (self.space.flatten(image[1], xp), None)
        self.space.check(image, "fn")
        vector, precision = self.space.flatten(image, xp), self.space.precision(image)
        return Output(vector, None, aux, precision, residuals=residuals)

    def value(self, x: Any, xp: Any = jnp) -> tuple[Array, PyTree]:
        """The objective, and under `minimize` its auxiliary output."""
        value, aux = self.raw_objective(x)
        if self.total is not None:
            # Leaf by leaf, so that sharded terms stay where they are.
            parts = _real_parts(value, xp)
            totals = [(p * p).sum() / 2 if self.total == "squares" else p.sum() for p in parts]
            value = functools.reduce(operator.add, totals)
        if isinstance(value, tuple | list | dict) or value is None:
            raise TypeError(f"objective must return a real scalar, not a {type(value).__name__}.")
        if np.shape(value) != () or np.iscomplexobj(value):
            found = f"shape {np.shape(value)} and dtype {jnp.result_type(value)}"
            raise ValueError(f"objective must return a real scalar, but returned {found}.")
        return xp.asarray(value, xp.result_type(value, self.space.dtype)), aux

    def hook(self, hook: Function, *points: Any) -> Any:
        """Call a solver's or a rule's function. Vectors become PyTrees, and scalars stay."""
        trees = tuple(self.space.unflatten(x) if x.ndim else x for x in points)
        return call_hook(hook, trees, self.args)

    def terms(self, hook: Function | None, x: Any, xp: Any = jnp) -> Array:
        """The terms of the objective as one vector, from `hook` or from the objective itself."""
        if hook is not None:
            return _as_vector(self.hook(hook, x), xp)
        terms, _ = self.raw_objective(x)
        if self.total == "sum" and np.shape(terms) == ():
            remedy = "Return them from the objective, unsummed, or give the solver terms=..."
            raise ValueError(f"BHHH and Marquardt need one term for each observation. {remedy}")
        return _as_vector(terms, xp)

    def residuals(self, x: Any, xp: Any = jnp) -> tuple[Array, PyTree]:
        terms, aux = self.raw_objective(x)
        return _as_vector(terms, xp), aux

    def own_gradient(self, x: Any, xp: Any = jnp) -> Array:
        """The user's gradient. For complex leaves it follows the convention of `jax.grad`."""
        gradient = self.gradient(self.space.unflatten(x), *self.args)
        self.space.check(gradient, "gradient")
        conjugates = map(xp.conj, self.space.numbers(gradient))
        return self.space.flatten(self.space.assemble(conjugates), xp)

    def raw_objective(self, x: Array) -> tuple[Any, PyTree]:
        """What the objective returns, not yet totalled, and its auxiliary output."""
        result = self.objective(self.space.unflatten(x), *self.args)
        return split_aux(result, self.has_aux and self.fn is None, "objective")


def split_aux(result: Any, has_aux: bool, source: str) -> tuple[Any, PyTree]:
    if not has_aux:
        return result, None
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With has_aux=True, {source} must return a pair (result, aux).")
    return result[0], result[1]


def _real_parts(tree: PyTree, xp: Any) -> list[Array]:
    arrays = [xp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    if not arrays:
        raise ValueError(f"objective must return an array or a PyTree of them, not {tree!r}.")
    return [p for a in arrays for p in ((a.real, a.imag) if np.iscomplexobj(a) else (a,))]


def _as_vector(tree: PyTree, xp: Any) -> Array:
    return xp.concatenate([ravel(part) for part in _real_parts(tree, xp)])


@jax.tree_util.register_dataclass
class StagedFunctions(UserFunctions):
    """The functions already traced, on flat vectors. `args` is for hooks."""

    def image(self, x: Any, xp: Any = jnp) -> Output:
        return self.fn(x)

    def raw_objective(self, x: Array) -> tuple[Any, PyTree]:
        return self.objective(x)

    def own_gradient(self, x: Any, xp: Any = jnp) -> Array:
        return self.gradient(x)


class TracedFunctions(eqx.Module):
    """Functions that JAX can trace. The leaves are everything that they depend on."""

    evaluate: Closure
    value: Any  # the objective, if there is one
    own_gradient: Closure | None
    user: UserFunctions

    @classmethod
    def of(cls, user: UserFunctions, x: Array) -> "TracedFunctions":
        value: Any = None if user.objective is None else Closure.of(user.value, x)
        gradient = None if user.gradient is None else Closure.of(user.own_gradient, x)

        def differentiate(x: Array) -> Output:
            if user.total == "squares":
                terms, jacobian, aux = modes.value_and_jacobian(user.residuals, x, "residuals")
                terms, jacobian = terms.astype(x.dtype), jacobian.astype(x.dtype)
                slope = matmul(terms, jacobian) if gradient is None else gradient(x)
                return Output(slope, matmul(terms, terms) / 2, aux, residuals=(terms, jacobian))
            if gradient is not None:
                return Output(gradient(x), None, value(x)[1] if user.has_aux else None)
            try:
                (level, aux), slope = modes.value_and_gradient(value, x, "objective")
            except modes.NotDifferentiable:
                if not user.derivative_free:
                    raise
                (level, aux), slope = value(x), jnp.nan * x
            return Output(slope, level.astype(x.dtype), aux)

        evaluate = Closure.of(differentiate if user.fn is None else user.image, x)
        return cls(evaluate, value, gradient, user)

    @classmethod
    def none(cls, space: Space) -> "TracedFunctions":
        """For a loop whose caller runs the map. Only a rule's or a solver's function is called."""
        return cls(cast(Any, None), None, None, UserFunctions(None, None, None, (), False, space))

    @property
    def has_objective(self) -> bool:
        return self.value is not None

    @property
    def work(self) -> float:
        """That of one map. One that the caller runs is taken to be dear."""
        return math.inf if self.evaluate is None else work(self.evaluate.jaxpr)

    def vector(self, x: Array) -> Array:
        return self.evaluate(x).vector

    def objective(self, x: Array) -> Array:
        return self.value(x)[0]

    def gradient(self, x: Array) -> Array:
        if self.own_gradient is not None:
            return self.own_gradient(x)
        return modes.value_and_gradient(self.value, x, "objective")[1]

    def hessian(self, x: Array) -> Array:
        return modes.jacobian(self.gradient, x, "the objective's gradient")

    @property
    def n_terms(self) -> int:
        return self.evaluate.result.residuals[0].size

    @property
    def holds_a_loop(self) -> bool:
        """Whether it does, as with a solve inside, so that each use takes long to compile."""
        return self.evaluate.uses("while")

    def linearized(self, x: Array) -> Output:
        """`evaluate`, with the Hessian as an operator if JAX can take it."""

        def both(x: Array) -> tuple[Array, Output]:
            return (output := self.evaluate(x)).vector, output

        try:
            output, hvp = modes.linearized(both, x, "the objective's gradient")(x)
        except modes.NotDifferentiable:
            return self.evaluate(x)
        return output._replace(hvp=hvp)

    def hvp(self, x: Array) -> Operator | None:
        return self.linearized(x).hvp

    def outer_product(self, terms: Function | None, x: Array) -> Array:
        jacobian = modes.jacobian(lambda y: self.user.terms(terms, y), x, "the objective's terms")
        return matmul(jacobian.T, jacobian).astype(x.dtype)

    def apply(self, hook: Function, points: tuple[Array, ...], finish: Any, like: Array) -> Array:
        return finish(self.user.hook(hook, *points))


def stage(user: UserFunctions, x: list[Any]) -> StagedFunctions:
    """The functions at points like the numbers `x`, laid out for the mesh that they are on."""
    mesh = mesh_of(jax.tree.leaves((x, user.args)))
    if mesh.empty:
        staged = _stage(user, mesh)
        # Data that a function closes over come to light only as it is traced.
        if (mesh := mesh_of(jax.tree.leaves(staged))).empty:
            return staged
    space = replace(user.space, layout=Blocks.on(mesh, x))
    return _stage(replace(user, space=space), mesh)


def _stage(user: UserFunctions, mesh: AbstractMesh) -> StagedFunctions:
    space, bare = user.space, replace(user, args=()) if user.args else user
    x = _vector(space.size, space.dtype, mesh)

    def staged(method: Any, fn: Any) -> Any:
        if fn is None:
            return None
        program = stage_function(_call, user.args, (method, bare, mesh), x)
        if program.program.holds_objects:
            forget_with(fn, program.program)
        return replace(program, mesh=mesh) if mesh.explicit_axes else program

    methods = UserFunctions.image, UserFunctions.raw_objective, UserFunctions.own_gradient
    fn, objective, gradient = map(staged, methods, (user.fn, user.objective, user.gradient))
    settings = user.has_aux, space, user.total, user.derivative_free
    return StagedFunctions(fn, objective, gradient, (), *settings)


@functools.lru_cache(maxsize=64)
def _vector(size: int, dtype: Any, mesh: AbstractMesh) -> jax.ShapeDtypeStruct:
    sharding = None if mesh.empty else NamedSharding(automatic(mesh), PartitionSpec())
    return jax.ShapeDtypeStruct((size,), dtype, sharding=sharding)


def _call(args: Args, settings: tuple[Any, ...], x: Array) -> Any:
    method, user, mesh = settings
    if mesh.explicit_axes:
        given = {name: getattr(user, name) for name in ("fn", "objective", "gradient")}
        wrapped = {n: _explicitly(f, mesh, user.space) for n, f in given.items() if f is not None}
        user = replace(user, **wrapped)
    with on_mesh(automatic(mesh)):
        return method(replace(user, args=args), x)


def _explicitly(fn: Function, mesh: AbstractMesh, space: Space) -> Function:
    """`fn`, which expects the user's explicit axes, for a caller that has made them automatic."""
    layout = space.layout
    specs = layout.specs if isinstance(layout, Blocks) else [None] * len(space.shapes)

    def call(x: PyTree, *args: Any) -> PyTree:
        pairs = zip(space.numbers(x), specs, strict=True)
        with on_mesh(mesh):
            result = fn(space.assemble(retyped(leaf, mesh, spec) for leaf, spec in pairs), *args)
        return jax.tree.map(lambda leaf: retyped(leaf, automatic(mesh)), result)

    return call
