"""The switching algorithms, in whitened coordinates: Doornik's Algorithms 1, 2 and 5."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._arrays.small import orthonormal, solve_gram
from ..._arrays.small import tiny_matmul as mm
from ..._runtime.control import fori_loop
from ..._types import Array, Pair, Triple
from ._restrictions import Restrictions


class Switching(eqx.Module):
    """z₀ = αβ′z₁ + ε with S₀₀ = S₁₁ = I, α = α(θ) and β = β(φ)."""

    s01: Array
    g: Restrictions
    h: Restrictions
    canonical: Triple  # the SVD of S₀₁, which is the reduced-rank regression

    def pi(self, theta: Array, phi: Array) -> Array:
        return mm(self.g.matrix(theta), self.h.matrix(phi).T)

    def omega(self, pi: Array) -> Array:
        gap = self.s01 - pi
        return jnp.eye(len(pi), dtype=pi.dtype) - mm(self.s01, self.s01.T) + mm(gap, gap.T)

    def log_det(self, theta: Array, phi: Array) -> Array:
        omega = self.omega(self.pi(theta, phi))
        return jnp.log(solve_gram(omega, omega[0])[1]).sum()

    def beta_step(self, alpha: Array, pi: Array) -> Array:
        """φ by GLS, equation (8)."""
        weighted = _solve(self.omega(pi), alpha)
        gram = self.h.kronecker(mm(alpha.T, weighted))
        return _solve(gram, self.h.project(mm(self.s01.T, weighted)))

    def alpha_step(self, theta: Array, phi: Array) -> Array:
        return self.alpha_given(self.omega(self.pi(theta, phi)), phi)

    def alpha_given(self, omega: Array, phi: Array) -> Array:
        """θ by GLS, equation (9); by OLS if α is free."""
        beta = self.h.matrix(phi)
        moments, cross = mm(beta.T, beta), mm(self.s01, beta)
        if self.g.is_free:
            return self.g.project(_solve(moments, cross.T).T)
        precision = _inverse(omega)
        return _solve(self.g.kronecker(moments, precision), self.g.project(mm(precision, cross)))

    def alpha_beta(self, theta: Array, phi: Array) -> Pair:
        """Algorithm 1."""
        phi = self.beta_step(self.g.matrix(theta), self.pi(theta, phi))
        return self.normalized(self.alpha_step(theta, phi), phi)

    def beta_only(self, theta: Array, phi: Array) -> Pair:
        """Algorithm 2: each φᵢ by the reduced-rank regression (13), given the other columns."""
        # Equation (12) removes α = Cϑ, at the latest Ω. The scale of C̄ does not matter.
        omega = self.omega(self.pi(theta, phi))
        c = _solve(omega, self.g.columns[:, self.g.slices[0]])
        s00, s01 = mm(c.T, c), mm(c.T, self.s01)
        for i, part in enumerate(self.h.slices):
            h, others = self.h.columns[:, part], jnp.delete(self.h.matrix(phi), i, axis=1)
            left = s00
            if others.size:
                basis = orthonormal(others)
                h -= mm(basis, mm(basis.T, h))
                left -= mm(mm(s01, basis), mm(s01, basis).T)
            explained = mm(mm(s01, h).T, _solve(left, mm(s01, h)))
            phi = phi.at[part].set(_top_direction(explained, mm(h.T, h), phi[part]))
        return self.normalized(self.alpha_given(omega, phi), phi)

    def normalized(self, theta: Array, phi: Array) -> Pair:
        """Give each column of β unit length, so that the scales cannot run away."""
        norms = jnp.sqrt(mm((phi**2)[None], self.h.owner))
        return theta * (self.g.owner * norms).sum(1), phi / (self.h.owner * norms).sum(1)

    def least_squares_length(self, origin: Pair, candidate: Pair) -> Array:
        """Algorithm 5: the minimum near λ = 1 of the quartic whose derivative is equation (18)."""
        precision = _inverse(self.omega(self.pi(*candidate)))
        (theta, phi), (d_theta, d_phi) = candidate, jax.tree.map(jnp.subtract, candidate, origin)
        e, b = self.s01 - self.pi(theta, phi), self.pi(d_theta, d_phi)
        a = self.pi(d_theta, phi) + self.pi(theta, d_phi)
        pairs = (a, e), (b, e), (a, a), (b, a), (b, b)
        ae, be, aa, ba, bb = (jnp.sum(u * mm(precision, v)) for u, v in pairs)

        def newton(_: int, t: Array) -> Array:
            slope = -ae + t * (aa - 2 * be + t * (3 * ba + 2 * t * bb))
            return t - slope / jnp.abs(aa - 2 * be + 6 * t * (ba + t * bb))

        return 1 + fori_loop(12, newton, 0 * ae)


def _solve(gram: Array, rhs: Array) -> Array:
    return solve_gram(gram, rhs, 8 * jnp.finfo(gram.dtype).eps)[0]


def _inverse(gram: Array) -> Array:
    return _solve(gram, jnp.eye(len(gram), dtype=gram.dtype))


def _top_direction(explained: Array, total: Array, old: Array) -> Array:
    """The v that maximises v′·explained·v / v′·total·v, signed like `old`.

    Where the other columns span part of Hᵢ, `total` is singular, and v keeps that part of `old`.
    """
    values, vectors = jnp.linalg.eigh(total)
    kept = values > jnp.finfo(total.dtype).eps ** 0.75
    whiten = vectors * jnp.where(kept, jax.lax.rsqrt(jnp.where(kept, values, 1)), 0)
    top = jnp.linalg.eigh(mm(whiten.T, mm(explained, whiten)))[1][:, -1]
    new, coordinates = (whiten * top).sum(1), (vectors.T * old).sum(1)
    sign = jnp.where(jnp.sum(new * old) < 0, -1, 1)
    new *= sign * jnp.linalg.norm(coordinates * kept) / jnp.linalg.norm(new)
    return new + (vectors * jnp.where(kept, 0, coordinates)).sum(1)
