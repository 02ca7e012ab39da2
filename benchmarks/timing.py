"""The default against a hand-written `lax.while_loop`, on maps that it was not developed on.

First both stop at a residual of 1e-10 of the answer's largest entry. Then jaxfp runs with no
options, and the loop gets the loosest power of ten that leaves it within jaxfp's promise, 1e-6.
"""

import held_out
import jax
import jax.numpy as jnp
import numpy as np
from common import compiled, heading, race, row, show
from jax.scipy.stats import norm

import jaxfp


def baum_welch(rng):
    """EM for the transitions and emissions of a hidden Markov chain: 3 states, 400 symbols."""
    moves, emits = 0.1 + 0.7 * np.eye(3), rng.dirichlet(np.full(6, 1.5), 3)
    states = [0]
    for _ in range(399):
        states.append(rng.choice(3, p=moves[states[-1]]))
    seen = np.eye(6)[[rng.choice(6, p=emits[state]) for state in states]]

    def em(x):
        moves, odds = x[:, :3], seen @ x[:, 3:].T

        def sweep(matrix, reverse):
            def step(belief, odd):
                belief = belief * odd / (belief @ odd)
                return belief @ matrix, belief

            return jax.lax.scan(step, jnp.ones(3), odds, reverse=reverse)[1]

        pairs = sweep(moves, False)[:-1, :, None] * moves * sweep(moves.T, True)[1:, None]
        pairs /= pairs.sum((1, 2), keepdims=True)
        counts = pairs.sum(0) + 0.1, pairs.sum(1).T @ seen[1:] + 0.1
        return jnp.hstack([c / c.sum(1, keepdims=True) for c in counts])

    return em, np.hstack([0.2 + 0.4 * np.eye(3), (emits + 1 / 6) / 2])


def latent_classes(rng):
    """EM for 3 classes of 1,000 people who answer 10 questions."""
    truth = rng.uniform(0.2, 0.8, (3, 10))
    answers = 1.0 * (rng.uniform(size=(1000, 10)) < truth[rng.integers(3, size=1000)])

    def em(x):
        shares, p = x[:, 0], x[:, 1:]
        scores = jnp.log(shares) + answers @ jnp.log(p / (1 - p)).T + jnp.log1p(-p).sum(1)
        member = jax.nn.softmax(scores)
        p = (member.T @ answers + 0.5) / (member.sum(0)[:, None] + 1)
        return jnp.column_stack([member.mean(0), p])

    return em, np.column_stack([np.full(3, 1 / 3), (truth + 0.5) / 2])


def probit(rng):
    """EM for a probit with strong effects: 2,000 rows, 12 regressors."""
    x = rng.normal(size=(2000, 12))
    sign, solver = np.sign(x @ rng.normal(size=12) + rng.normal(size=2000)), np.linalg.pinv(x)

    def em(beta):
        index = sign * (x @ beta)
        return beta + solver @ (sign * norm.pdf(index) / norm.cdf(index))

    return em, np.zeros(12)


def wages(rng):
    """Wages that balance the trade of 60 countries, by damped adjustment."""
    places, labour = rng.uniform(size=(60, 2)), rng.lognormal(size=60)
    access = (1 + 3 * np.linalg.norm(places - places[:, None], axis=2)) ** -5.0

    def adjust(w):
        offers = access * labour * w**-5.0
        sales = (w * labour) @ (offers / offers.sum(1, keepdims=True))
        return w + 0.15 * (sales / labour - w)

    return adjust, np.ones(60)


def inpainting(rng):
    """Smoothing fills in a 64 × 64 image from 2% of its pixels."""
    known, image = rng.uniform(size=(64, 64)) < 0.02, rng.uniform(0, 255, (64, 64))

    def smooth(u):
        u = jnp.pad(u, 1, "edge")
        return jnp.where(
            known, image, (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]) / 4
        )

    return smooth, np.where(known, image, 128.0)


def soft_impute(rng):
    """Singular value thresholding completes a 50 × 30 matrix from a quarter of its entries."""
    data = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 30))
    known = rng.uniform(size=data.shape) < 0.25

    def shrink(z):
        left, values, right = jnp.linalg.svd(jnp.where(known, data, z), full_matrices=False)
        return left * jnp.maximum(values - 1, 0) @ right

    return shrink, np.zeros(data.shape)


def tiny(build):
    """One of the gauntlet's held-out maps, each of which takes well under a microsecond."""

    def wrapped(rng):
        case = build(rng)
        return case.fn, case.start(rng)

    wrapped.__name__ = build.__name__
    return wrapped


def by_hand(fn, x, tol):
    def step(carry):
        new = fn(carry[0])
        return new, carry[1] + 1, abs(new - carry[0]).max() > tol

    return jax.lax.while_loop(lambda carry: carry[2], step, (x, 0, True))[:2]


def measure(build):
    fn, x0 = build(np.random.default_rng(0))
    x0, size = jnp.asarray(x0), float(abs(jaxfp.fixed_point(fn, x0).x).max())
    loop, loop_compiles = compiled(lambda x, tol: by_hand(fn, x, tol), x0, 1e-10 * size)
    tuned = jax.jit(lambda x, tol: by_hand(fn, x, tol))
    limit = tuned(x0, 1e-13 * size)[0]

    def is_right(x):
        return abs(x - limit).max() <= 1e-6 * size

    loosest = next(t for t in size * 10.0 ** -np.arange(6, 14) if is_right(tuned(x0, t)[0]))
    alike, _ = compiled(lambda x: jaxfp.fixed_point(fn, x, tol=1e-10 * size), x0)
    default, compiles = compiled(lambda x: jaxfp.fixed_point(fn, x), x0)
    times, ((_, plain), sol, _, own) = race(loop, alike, lambda: tuned(x0, loosest), default)
    assert abs(fn(sol.x) - sol.x).max() <= 1.01e-10 * size and own.converged and is_right(own.x)
    ratios = plain / sol.n_maps, times[0] / times[1], compiles / loop_compiles, times[2] / times[3]
    ratios += ((times[2] + loop_compiles) / (times[3] + compiles),)
    row(build.__name__, x0.size, plain, show(times[0]), *(f"{r:.2g}×" for r in ratios))
    return ratios


def main():
    columns = "Unknowns", "Plain maps", "Its time", "Fewer maps", "Less time", "Longer to compile"
    heading("Against a plain loop", "Map", *columns, "Less time with no options", "And compiling")
    builders = baum_welch, latent_classes, probit, wages, inpainting, soft_impute
    ratios = [measure(build) for build in (*builders, *map(tiny, held_out.HELD_OUT))]
    means = np.exp(np.log(ratios).mean(0))
    row("Geometric mean", "", "", "", *(f"{r:.3g}×" for r in means))


if __name__ == "__main__":
    main()
