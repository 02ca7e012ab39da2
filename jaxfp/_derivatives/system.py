"""The equation that an answer satisfies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.bounds import Box
from .._arrays.scaling import curvatures
from .._loop.loop import Loop
from .._runtime.closure import Closure
from .._runtime.modes import Modes, Operator


class System(eqx.Module):
    """The equation that a solution satisfies. Its leaves are all that derivatives reach."""

    evaluate: Closure
    objective: Closure | None
    box: Box
    x0: Array
    kind: type[Loop] = eqx.field(static=True)

    @property
    def vector(self) -> Closure:
        """The map or the gradient, without the other outputs, which may have no derivative."""
        return self.evaluate.part(lambda output: output.vector)

    def residual(self, x: Array, length: Array | float = 1.0) -> Array:
        """clip(fn(x)) − x; under `minimize`, the projected gradient step of this length."""
        return self.kind.residual(x, self.vector(x), self.box, length)

    def outputs(self, x: Array, places: list[int]) -> list[Array]:
        """Some leaves of the auxiliary output and the objective, and no work for the others."""

        def every(x: Array) -> list[Array]:
            output = self.evaluate(x)
            if output.value is not None or self.objective is None:
                return jax.tree.leaves((output.aux, output.value))
            return jax.tree.leaves((output.aux, self.objective(x)[0]))

        return Closure.of(every, x).part(lambda leaves: [leaves[place] for place in places])(x)

    def hessian(self, x: Array) -> Operator:
        """Under `minimize`. It is symmetric, so either mode of differentiation will do."""
        return Modes.of(self.vector, x, "the objective's gradient").product(self.vector, x)

    def lengths(self, x: Array) -> Array:
        """A step length that gives the residual the units of `x`: 1 for a map, or one an entry."""
        return jnp.asarray(self.kind.step_length(lambda: curvatures(self.hessian(x), x)), x.dtype)
