"""The solvers. Each works with no arguments, and each is also exported from `jaxfp`."""

from ._acx import ACX
from ._anderson import DAAREM, Anderson
from ._auto import Auto
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._line_search import L1Step, LBrent, LExact, LParabolic, LQStep
from ._minimizers.nelder_mead import NelderMead
from ._minimizers.newton import BHHH, GaussNewton, Newton
from ._minimizers.quasi_newton import BFGS, LBFGS, SteepestDescent
from ._minimizers.trust import HillClimbing, LevenbergMarquardt, Marquardt, TrustRegion
from ._oaccel import OACCEL
from ._plain import Plain
from ._quasi_newton import QuasiNewton
from ._scalar_secant import BarzilaiBorwein, Lemarechal
from ._squarem import SQUAREM
from ._sr1 import SR1

__all__ = [
    "ACX", "BFGS", "BHHH", "DAAREM", "LBFGS", "OACCEL", "SQUAREM", "SR1", "AbstractSolver",
    "Anderson", "Auto", "BarzilaiBorwein", "Context", "Evaluation", "GaussNewton", "HillClimbing",
    "L1Step", "LBrent", "LExact", "LParabolic", "LQStep", "Lemarechal", "LevenbergMarquardt",
    "Marquardt", "NelderMead", "Newton", "Plain", "Proposal", "QuasiNewton", "SteepestDescent",
    "TrustRegion",
]  # fmt: skip
