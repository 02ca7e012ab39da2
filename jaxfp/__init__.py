"""Make slow fixed-point iterations fast, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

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
_LAZY_MODULES = ("inference", "mm", "optax", "plot", "problems")
_LAZY_NAMES = {
    "Comparison": "_studies.compare",
    "Multistart": "_studies.multistart",
    "bootstrap": "_studies.bootstrap",
    "compare": "_studies.compare",
    "grid_search": "_studies.multistart",
    "monte_carlo": "_studies.monte_carlo",
    "multistart": "_studies.multistart",
    "solve": "problems._solve",
}

__version__ = "0.1.0"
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

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _LAZY_MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _LAZY_NAMES:
            return getattr(importlib.import_module(f"{__name__}.{_LAZY_NAMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__all__, *_LAZY_MODULES, "__version__"})
