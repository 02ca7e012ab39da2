"""The regressions of the VAR in equilibrium-correction form, concentrated and whitened."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays.small import solve_square, tiny_matmul
from ..._checks import is_traced
from ..._types import Array

# The powers of t that are restricted to the cointegrating space, and those that are not.
DETERMINISTIC = {
    "none": ((), ()),
    "restricted_constant": ((0,), ()),
    "constant": ((), (0,)),
    "restricted_trend": ((1,), (0,)),
    "trend": ((), (0, 1)),
}


class Series(eqx.Module):
    """The data as given."""

    y: Any
    restricted: Any
    unrestricted: Any
    lags: int = eqx.field(static=True)
    deterministic: str = eqx.field(static=True)

    def row_names(self, y: Any, restricted: Any = None) -> tuple[str, ...]:
        """Of the rows of β, given the columns' names if they have any."""
        y = y or tuple(f"y{j}" for j in range(self.y.shape[1]))
        restricted = restricted or tuple(f"restricted{j}" for j in range(self.restricted.shape[1]))
        terms = (("constant", "trend")[power] for power in DETERMINISTIC[self.deterministic][0])
        return *y, *restricted, *terms

    def exogenous(self, xp: Any = jnp) -> tuple[Any, Any]:
        """For each period of the sample, the regressors other than y: restricted, unrestricted."""
        t = np.arange(self.lags + 1, len(self.y) + 1, dtype=self.y.dtype)[:, None]
        inside, outside = (t ** np.array(p, t.dtype) for p in DETERMINISTIC[self.deterministic])
        inside = xp.hstack([self.restricted[self.lags - 1 : -1], inside])
        return inside, xp.hstack([outside, self.unrestricted[self.lags :]])

    def regressors(self, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """w₂, w₁ and Δy of equation (3)."""
        m, changes = self.lags, self.y[1:] - self.y[:-1]
        inside, outside = self.exogenous(xp)
        lagged = [changes[m - 1 - j : len(changes) - j] for j in range(1, m)]
        levels = xp.hstack([self.y[m - 1 : -1], inside])
        return xp.hstack([*lagged, outside]), levels, changes[m - 1 :]


class Moments(NamedTuple):
    """Equation (4) with z₀ and z₁ scaled to identity moments, for well conditioned steps.

    z₀ = root0 · (whitened z₀), and likewise z₁.
    """

    correlation: Array  # S₀₁ of the whitened series
    root0: Array
    root1: Array
    inverse1: Array
    log_det_s00: Array
    on_w2: Array  # the coefficients of w₁ and Δy on w₂

    @classmethod
    def of(cls, series: Series) -> "Moments":
        """By one QR decomposition, which for concrete data is in float64 on the host."""
        xp = jnp if is_traced(series) else np
        dtype = jnp.result_type(series.y)
        if xp is np:
            series = jax.tree.map(lambda array: np.asarray(array, float), series)
        w2, w1, changes = series.regressors(xp)
        k, p1 = w2.shape[1], w1.shape[1]
        r = xp.linalg.qr(xp.hstack([w2, w1, changes]), mode="r") / len(changes) ** 0.5
        if xp is np:
            _require_independent(r, series)
        basis, top = xp.linalg.qr(r[k:, k + p1 :])
        # Under vmap, two LAPACK calls that do not depend on each other can deadlock on CPU.
        divide: Any = np.linalg.solve if xp is np else solve_square
        on_w2 = divide(r[:k, :k], r[:k, k:]) if k else r[:0]
        root1, log_det = r[k : k + p1, k : k + p1].T, 2 * xp.log(xp.abs(xp.diagonal(top))).sum()
        parts = basis[:p1].T, top.T, root1, divide(root1, xp.eye(p1, dtype=r.dtype)), log_det, on_w2
        return cls(*(jnp.asarray(part, dtype) for part in parts))

    def unwhitened(self, pi: Array) -> Array:
        """Π for the series as given."""
        return tiny_matmul(tiny_matmul(self.root0, pi), self.inverse1)


def _require_independent(r: np.ndarray, series: Series) -> None:
    dependent = np.flatnonzero(np.abs(np.diagonal(r)) <= 1e-9 * np.linalg.norm(r, axis=0))
    if len(dependent):
        p = series.y.shape[1]
        inside, outside = DETERMINISTIC[series.deterministic]
        y = [f"column {j} of y" for j in range(p)]
        names = y * (series.lags - 1) + ["a deterministic term"] * len(outside)
        names += [f"column {j} of unrestricted" for j in range(series.unrestricted.shape[1])]
        names += y + [f"column {j} of restricted" for j in range(series.restricted.shape[1])]
        names += ["a deterministic term"] * len(inside) + y
        rest = "an exact combination of the other series, their lags and the deterministic terms"
        raise ValueError(f"The series are collinear: {names[dependent[0]]} is {rest}.")
