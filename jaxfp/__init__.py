"""Make slow fixed-point iterations fast, in JAX."""

from typing import TYPE_CHECKING

import lazy_loader

from . import _names, solvers
from ._analysis.rate import convergence_rate
from ._analysis.summary import summarize
from ._api.accelerator import Accelerator, AcceleratorState
from ._api.covariance import covariance
from ._api.entry import fixed_point, least_squares, minimize, root
from ._arrays.bounds import Bounds
from ._derivatives.adjoint import Implicit, OneStep, Unrolled
from ._loop.stopping import RelativeChange, Residual
from ._report import Report
from ._solution import ConvergenceError, ConvergenceWarning, History, Solution, Status
from .solvers import (
    ACX,
    BFGS,
    BHHH,
    DAAREM,
    LBFGS,
    OACCEL,
    SQUAREM,
    SR1,
    AbstractSolver,
    Anderson,
    Auto,
    BarzilaiBorwein,
    Context,
    Evaluation,
    GaussNewton,
    HillClimbing,
    L1Step,
    LBrent,
    Lemarechal,
    LevenbergMarquardt,
    LExact,
    LParabolic,
    LQStep,
    Marquardt,
    NelderMead,
    Newton,
    Plain,
    Proposal,
    QuasiNewton,
    SteepestDescent,
    TrustRegion,
)

if TYPE_CHECKING:
    from . import inference, mm, problems
    from . import optax as optax
    from . import plot as plot
    from ._studies.bootstrap import bootstrap
    from ._studies.compare import Comparison, compare
    from ._studies.monte_carlo import monte_carlo
    from ._studies.multistart import Multistart, grid_search, multistart
    from .problems._solve import solve

# These load on first use, so that importing jaxfp does not import optax, SciPy or matplotlib.
__getattr__, _, _ = lazy_loader.attach(
    __name__,
    ["inference", "mm", "optax", "plot", "problems"],
    {
        "_studies.bootstrap": ["bootstrap"],
        "_studies.compare": ["Comparison", "compare"],
        "_studies.monte_carlo": ["monte_carlo"],
        "_studies.multistart": ["Multistart", "grid_search", "multistart"],
        "problems._solve": ["solve"],
    },
)

__version__ = "0.2.0"
__all__ = [
    "ACX",
    "BFGS",
    "BHHH",
    "DAAREM",
    "LBFGS",
    "OACCEL",
    "SQUAREM",
    "SR1",
    "AbstractSolver",
    "Accelerator",
    "AcceleratorState",
    "Anderson",
    "Auto",
    "BarzilaiBorwein",
    "Bounds",
    "Comparison",
    "Context",
    "ConvergenceError",
    "ConvergenceWarning",
    "Evaluation",
    "GaussNewton",
    "HillClimbing",
    "History",
    "Implicit",
    "L1Step",
    "LBrent",
    "LExact",
    "LParabolic",
    "LQStep",
    "Lemarechal",
    "LevenbergMarquardt",
    "Marquardt",
    "Multistart",
    "NelderMead",
    "Newton",
    "OneStep",
    "Plain",
    "Proposal",
    "QuasiNewton",
    "RelativeChange",
    "Report",
    "Residual",
    "Solution",
    "Status",
    "SteepestDescent",
    "TrustRegion",
    "Unrolled",
    "bootstrap",
    "compare",
    "convergence_rate",
    "covariance",
    "fixed_point",
    "grid_search",
    "inference",
    "least_squares",
    "minimize",
    "mm",
    "monte_carlo",
    "multistart",
    "problems",
    "root",
    "solve",
    "solvers",
    "summarize",
]

_names.publish(__name__, map(globals().get, __all__))
_names.keep_old_modules()


def __dir__() -> list[str]:
    return [*__all__, "optax", "plot", "__version__"]
