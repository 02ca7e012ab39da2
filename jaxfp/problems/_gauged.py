"""The default standard of accuracy, for models whose parameters are not all identified.

The default rule goes on while any entry creeps. Along a direction that changes nothing, such as a
rotation or a redundant effect, rounding makes entries creep for ever.
"""

import jax.numpy as jnp

from .._loop.accuracy import CAUTION, Standard
from .._loop.gauge import Gauge
from .._loop.stopping import Progress, Rule, Verdict
from .._loop.task import Task
from ..solvers._base import Evaluation


class Gauged(Rule):
    """A model's own rule, which holds only once the estimated error is within the standard too."""

    rule: Rule
    least: float = 0.0  # the size that x counts as having, however small it is
    noise: float = 0.0  # a residual that stays within this share of x is all that rounding allows

    def _judge(self, point: Evaluation, task: Task, progress: Progress) -> Verdict:
        verdict = self.rule._judge(point, task, progress)
        if not isinstance(progress.gauge, Gauge):
            return verdict
        gain = progress.gauge.trend.gain[0]
        allowed = Standard.of(point.x.dtype).error * jnp.maximum(progress.magnitude, self.least)
        accurate = verdict.met & (CAUTION * gain * point.size <= allowed)
        at_floor = progress.stuck & (point.size < self.noise * progress.magnitude)
        return verdict._replace(met=accurate | at_floor)
