"""Models that hold their data, for `jaxfp.solve`."""

from ._asymmetric_least_squares import AsymmetricLeastSquares
from ._base import Problem
from ._bradley_terry import BradleyTerry
from ._cointegration._model import CointegratedVAR
from ._fixed_effects import FixedEffects
from ._hazards import IntervalCensoredHazards
from ._least_absolute_deviation import LeastAbsoluteDeviation
from ._linear_regression import LinearRegression
from ._logistic import Logistic
from ._low_rank import LowRank
from ._mds import MDS
from ._multivariate_t import MultivariateT
from ._parafac import Parafac
from ._poisson_mixture import PoissonMixture
from ._poisson_regression import PoissonRegression
from ._power_iteration import PowerIteration
from ._rosenbrock import Rosenbrock
from ._tomography import Tomography

__all__ = [
    "MDS", "AsymmetricLeastSquares", "BradleyTerry", "CointegratedVAR", "FixedEffects",
    "IntervalCensoredHazards", "LeastAbsoluteDeviation", "LinearRegression", "Logistic", "LowRank",
    "MultivariateT", "Parafac", "PoissonMixture", "PoissonRegression", "PowerIteration", "Problem",
    "Rosenbrock", "Tomography",
]  # fmt: skip

# Pickles name a class by this module, which never moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
