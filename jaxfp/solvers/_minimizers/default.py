"""The default of `minimize`: the most curvature that the problem's size makes affordable."""

from jax import Array

from .._base import AbstractMinimizer
from .objective import Objective
from .quasi_newton import LBFGS
from .trust import HillClimbing

# Newton's method runs up to this size; and with a Hessian by differences, which takes two
# gradients for each parameter, up to that.
EXACT, DIFFERENCED = 64, 12


def default_minimizer(x: Array, context: Objective) -> AbstractMinimizer:
    small = x.size <= DIFFERENCED or (x.size <= EXACT and context.hvp(x) is not None)
    return HillClimbing() if x.size and small else LBFGS()
