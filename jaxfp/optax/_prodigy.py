"""What `acx` does with noisy gradients: averaged Adam steps of a length that it estimates.

The length is Prodigy's (Mishchenko and Defazio 2024), a lower bound on the distance to the
solution. The averaging is the schedule-free method's (Defazio and others 2024), which does the
work of a decaying rate with no horizon given; optax's own cannot follow Prodigy's rate. The scale
of each entry never shrinks, as in AMSGrad, so steps fade with the noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from .._arrays.vector import max_abs
from .._types import Array

FIRST_DISTANCE = 1e-6
# The parameters lie this far from the raw iterate towards its average.
AVERAGING = 0.85
DECAY = 0.999
_PRODIGY = optax.contrib.prodigy(betas=(0, DECAY), estim_lr0=FIRST_DISTANCE)


class Prodigy(NamedTuple):
    inner: Any
    lead: Array  # of the raw iterate over the parameters
    peak: Array  # the largest mean square of the gradient times the distance
    weight: Array  # of the average so far

    @classmethod
    def start(cls, x: Array, eps: float) -> "Prodigy":
        """`eps` is the parameters' rounding unit, below which a first step would be lost."""
        distance = jnp.maximum(FIRST_DISTANCE, 2 * eps * max_abs(x))
        return cls(_PRODIGY.init(x)._replace(estim_lr=distance), 0 * x, 0 * x, 0 * distance)

    def step(self, x: Array, gradient: Array, projected: Array) -> tuple[Array, "Prodigy"]:
        distance, (_, inner) = self.inner.estim_lr, _PRODIGY.update(gradient, self.inner, x)
        inner = inner._replace(estim_lr=jnp.fmax(inner.estim_lr, distance))  # 0/0 with no gradient
        steps = inner.count.astype(x.dtype)
        peak = jnp.maximum(self.peak, inner.exp_avg_sq / (1 - DECAY**steps))
        # A projection leads to the constrained optimum only if all entries share one scale.
        scale = jnp.sqrt(jnp.where(projected, jnp.mean(peak), peak))
        raw = jnp.where(scale > 0, -(distance**2) * gradient / scale, 0)
        weight = self.weight + steps * distance**2
        share = steps * distance**2 / weight
        step = share * self.lead + (1 - AVERAGING * (1 - share)) * raw
        return step, Prodigy(inner, self.lead + raw - step, peak, weight)

    def shortened(self) -> "Prodigy":
        """The state after a step that led to no finite gradient."""
        halved = {k: getattr(self.inner, k) / 2 for k in ("estim_lr", "numerator_weighted")}
        return self._replace(lead=self.lead / 2, inner=self.inner._replace(**halved))
