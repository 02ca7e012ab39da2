"""The implicit function theorem: −A dx = b, where the residual changes by A dx + b."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.small import matmul
from .._runtime.modes import Modes, Operator, pullback
from .dense import directly
from .iterative import Iteratively
from .linear import Accuracy, Equations, Method, normalized
from .pushing import Moving, in_either_mode
from .system import System
from .units import as_units, magnitudes, probe, propagated

# Above this many unknowns, forming the Jacobian costs more than a Krylov solve.
DENSE_LIMIT = 64


def implicit_tangent(moving: Moving, x: Array, choice: Any, accuracy: Accuracy) -> Array:
    """The change in the answer `x` of a system. `choice` is `Implicit.linear_solver`."""
    held, at = moving.held(), jax.lax.stop_gradient(x)
    lengths = held.primal.lengths(at)
    modes = Moving((held.primal, at), (held.tangent, at)).modes(
        lambda pair: pair[0].residual(pair[1], lengths), "the map, or the objective's gradient,"
    )
    is_dense = choice == "dense" or (choice == "auto" and x.size <= DENSE_LIMIT)
    method: Method = directly if is_dense else Iteratively(choice, held.primal.kind)
    live, fixed = (_Linearized(m, y, lengths, modes) for m, y in ((moving, x), (held, at)))
    units, typical = fixed.scales(steps=8 if is_dense else 2)

    def equations(method: Method) -> Equations:
        return Equations(method, units, typical, accuracy)

    if all(modes):
        matvec = live.dense_matvec() if is_dense else live.matvec()
        return equations(method).solve(matvec, moving.jvp(live.of_system, moving.changes))

    def exact(point: _Linearized, v: Array) -> Array:
        b = matmul(modes.matrix(*point.flat()), v)
        return equations(directly).solve(point.dense_matvec(), b)

    def forward(v: Array) -> Array:
        fn, z = fixed.flat()
        return equations(method).forward(fixed.matvec(), jax.jvp(fn, (z,), (v,))[1])

    def backward(c: Array) -> Array:
        return pullback(*fixed.flat())(equations(method).backward(fixed.matvec(), c))

    return in_either_mode(
        moving,
        functools.partial(exact, live),
        forward if modes.forward else None,
        backward if modes.reverse else None,
        functools.partial(exact, fixed),
    )


class _Linearized(NamedTuple):
    """The residual near an answer, as a function of `x` or of the system."""

    moving: Moving
    x: Array
    lengths: Array
    modes: Modes

    def of_system(self, system: System) -> Array:
        return system.residual(self.x, self.lengths)

    def _negated(self, x: Array) -> Array:
        return -self.moving.primal.residual(x, self.lengths)

    def flat(self) -> tuple[Operator, Array]:
        return self.moving.flat(self.of_system)

    def matvec(self) -> Operator:
        """−A or, with no forward mode, its transpose."""
        return self.modes.product(self._negated, self.x)

    def dense_matvec(self) -> Operator:
        return functools.partial(matmul, self.modes.matrix(self._negated, self.x))

    def scales(self, steps: int) -> tuple[Array, Array | None]:
        """The units of the unknowns and, given a forward mode, a typical b in those units.

        A minimiser's units come from its curvatures, and a map's from the sizes of its terms.
        """
        sizes = jnp.sqrt(self.lengths) if self.lengths.ndim else magnitudes(self.x)
        if not self.modes.forward:
            return as_units(sizes), None
        relative, absolute = jax.lax.map(self._response, jnp.array([False, True]))
        if not self.lengths.ndim:
            sizes = propagated(sizes + magnitudes(relative), self.matvec(), steps)
            sizes = jnp.where(sizes > 0, sizes, magnitudes(absolute))
        units = as_units(sizes)
        return units, normalized(normalized(relative / units) + normalized(absolute / units))

    def _response(self, of_zeros: Array) -> Array:
        """b, if each parameter moves by about its own size; or else each that is zero by 1."""
        changes = []
        for seed, value in enumerate(self.moving.values):
            size = magnitudes(value)
            changes.append(probe(value, seed) * jnp.where(of_zeros, size == 0, size))
        return self.moving.jvp(self.of_system, changes)
