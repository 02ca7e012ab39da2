"""Make slow fixed-point iterations fast, in JAX."""

import sys
from typing import TYPE_CHECKING

import lazy_loader

from . import solvers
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
from .solvers import *  # noqa: F403

if TYPE_CHECKING:
    from . import inference, mm, optax, plot, problems  # noqa: F401
    from ._studies.bootstrap import bootstrap
    from ._studies.compare import Comparison, compare
    from ._studies.monte_carlo import monte_carlo
    from ._studies.multistart import Multistart, grid_search, multistart
    from .problems._solve import solve

# These load on first use, so that importing jaxfp does not import optax, SciPy or matplotlib.
_LAZY = {
    "_studies.bootstrap": ["bootstrap"],
    "_studies.compare": ["Comparison", "compare"],
    "_studies.monte_carlo": ["monte_carlo"],
    "_studies.multistart": ["Multistart", "grid_search", "multistart"],
    "problems._solve": ["solve"],
}
_MODULES = "inference", "mm", "optax", "plot", "problems"
__getattr__, _, _ = lazy_loader.attach(__name__, _MODULES, _LAZY)

__version__ = "0.2.0"
__all__ = [
    "Accelerator", "AcceleratorState", "Bounds", "Comparison", "ConvergenceError",
    "ConvergenceWarning", "History", "Implicit", "Multistart", "OneStep", "RelativeChange",
    "Report", "Residual", "Solution", "Status", "Unrolled", "bootstrap", "compare",
    "convergence_rate", "covariance", "fixed_point", "grid_search", "inference", "least_squares",
    "minimize", "mm", "monte_carlo", "multistart", "problems", "root", "solve", "solvers",
    "summarize",
]  # fmt: skip
__all__ += solvers.__all__

# Pickles name a class by this module, which never moves. The first release's name private ones.
for _name in __all__:
    if isinstance(globals().get(_name), type):
        globals()[_name].__module__ = __name__
for _name in ("_adjoint", "_bounds", "_compare", "_multistart", "_stopping", "solvers._newton"):
    sys.modules[f"jaxfp.{_name}"] = sys.modules[__name__]


def __dir__() -> list[str]:
    return [*__all__, "optax", "plot", "__version__"]
