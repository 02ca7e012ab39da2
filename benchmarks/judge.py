"""Judging a point by its distance from where plain iteration leads."""

import jax
import numpy as np

import jaxfp

LIMIT_BUDGET = 200_000


def limits(case):
    """A function from points to those where plain iteration leads from them."""

    def step(carry):
        new = case.fn(carry[0])
        return new, carry[1] + 1, (abs(new - carry[0]) > 1e-4 * case.tol + 1e-15 * abs(new)).any()

    def run(x):
        return jax.lax.while_loop(lambda c: c[2] & (c[1] < LIMIT_BUDGET), step, (x, 0, True))[0]

    return jax.jit(lambda xs: jax.lax.map(run, xs))


class Judge:
    """Scores points by their distance from plain iteration's limit."""

    def __init__(self, case, plain):
        def describe(x):
            value = 0.0 if case.objective is None else case.objective(x)
            return abs(case.fn(x) - x).max(), case.answer(x).ravel(), value

        self.case, self.limits, self.describe = case, limits(case), jax.jit(jax.vmap(describe))
        self.truth = np.asarray(self.limits(plain))
        self.allowed = np.maximum(10 * self.error(plain, self.truth), 1e-6)

    def error(self, x, limit):
        answer, truth = (np.asarray(self.describe(y)[1]) for y in (x, limit))
        return abs(answer - truth).max(1) / np.maximum(abs(truth).max(1), 1e-10)

    def is_right(self, x, allowed):
        good, bounds = self.error(x, self.truth) <= allowed, self.case.bounds
        if self.case.objective is not None:
            value, least = (np.asarray(self.describe(y)[2]) for y in (x, self.truth))
            feasible = True if bounds is None else (x >= bounds[0] - 1e-6).all(1)
            good |= feasible & (value <= least + 1e-7 * (1 + abs(least)))
        return good

    def __call__(self, x, counts):
        """The mean maps, and the share solved."""
        padded = np.concatenate([x, self.truth[len(x) :]])
        small = np.asarray(self.describe(padded)[0]) <= 1.01 * self.case.tol
        return counts.mean(), (small & self.is_right(padded, self.allowed))[: len(x)].mean()

    def defaults(self, starts):
        """With no options at all: the share right to 1e-6, and the share falsely converged."""
        return self.verdicts(jax.vmap(lambda x: jaxfp.fixed_point(self.case.fn, x))(starts))

    def verdicts(self, sols):
        sols = jax.device_get(sols)
        moves_on = self.error(sols.x, self.limits(sols.x)) > 1e-6
        right = sols.converged & ~moves_on & self.is_right(sols.x, 1e-6)
        return right.mean(), (sols.converged & moves_on).mean()
