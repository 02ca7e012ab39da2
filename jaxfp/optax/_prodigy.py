"""What `acx` does with noisy gradients: averaged Adam steps of a length that it estimates.

The length is Prodigy's (Mishchenko and Defazio 2024), a lower bound on the distance to the
solution. The averaging is the schedule-free method's (Defazio and others 2024), which does the
work of a decaying rate with no horizon given. optax has each, but the second cannot follow the
first's rate. The scale of each entry never shrinks, as in AMSGrad, so steps fade with the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import dot, largest, max_abs

FIRST_DISTANCE = 1e-6
# The parameters lie this far from the raw iterate towards its average.
AVERAGING = 0.85
DECAY = 0.999


class Prodigy(NamedTuple):
    """Its sums weigh each step by `distance` squared, and are kept in units of the latest."""

    origin: Array
    lead: Array  # of the raw iterate over the parameters
    square: Array  # the running mean of the gradient's squares
    peak: Array  # and the largest that it has been
    total: Array  # of the gradients
    gain: Array  # the sum of their products with the way back to the origin
    weight: Array  # of the average so far
    distance: Array
    steps: Array

    @classmethod
    def start(cls, x: Array, eps: float) -> "Prodigy":
        """`eps` is the parameters' rounding unit, below which a first step would be lost."""
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        distance = jnp.maximum(FIRST_DISTANCE, 2 * eps * max_abs(x))
        return cls(x, zeros, zeros, zeros, zeros, zero, zero, distance, zero)

    def step(self, x: Array, gradient: Array, projected: Array) -> tuple[Array, "Prodigy"]:
        steps = self.steps + 1
        square = DECAY * self.square + (1 - DECAY) * gradient**2
        peak = jnp.maximum(self.peak, square / (1 - DECAY**steps))
        # A projection leads to the constrained optimum only if all entries share one scale.
        scale = jnp.sqrt(jnp.where(projected, jnp.mean(peak), peak))
        raw = jnp.where(scale > 0, -self.distance * gradient / scale, 0)
        weight = self.weight + steps
        share = steps / weight
        step = share * self.lead + (1 - AVERAGING * (1 - share)) * raw

        total = DECAY**0.5 * self.total + gradient
        gain = DECAY**0.5 * self.gain + dot(gradient, self.origin - x)
        # With few parameters the total can pass near zero by chance, which says nothing.
        spread = jnp.maximum(jnp.sum(jnp.abs(total)), jnp.sqrt(largest(square) / (1 - DECAY)))
        distance = jnp.maximum(self.distance, jnp.where(spread > 0, gain / spread, 0))
        sums = {"square": square, "peak": peak, "total": total, "gain": gain, "weight": weight}
        sums = {name: (self.distance / distance) ** 2 * value for name, value in sums.items()}
        return step, self._replace(
            lead=self.lead + raw - step, distance=distance, steps=steps, **sums
        )

    def shortened(self) -> "Prodigy":
        """The state after a step that led to no finite gradient."""
        return self._replace(lead=self.lead / 2, gain=self.gain / 2, distance=self.distance / 2)
