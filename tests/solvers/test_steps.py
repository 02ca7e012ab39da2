"""Each solver's points against its paper's formulas, written in NumPy.

A generator yields the points at which its method evaluates the map.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import named

import jaxfp

RNG = np.random.default_rng(0)
BASIS = np.linalg.qr(RNG.normal(size=(8, 8)))[0]
A, START = BASIS * np.geomspace(0.02, 0.6, 8) @ BASIS.T, RNG.normal(size=8)


def objective(x, xp=np):
    return x @ A @ x / 2 + 0.05 * xp.log(xp.cosh(x - 1)).sum()


def gradient(x, xp=np):
    return A @ x + 0.05 * xp.tanh(x - 1)


def F(x, xp=np):
    return x - gradient(x, xp)


def relaxed(x, relaxation):
    while True:
        yield x
        x = x + relaxation * (F(x) - x)


def acx(x, orders):
    for p in itertools.cycle(orders):
        points = [x]
        for _ in range(p):
            yield points[-1]
            points.append(F(points[-1]))
        d = [np.diff(points, i, axis=0)[0] for i in range(p + 1)]
        sigma = abs(d[p] @ d[p - 1]) / (d[p] @ d[p])
        x = np.polynomial.polynomial.polypow([1, sigma], p) @ np.array(d)


def squarem(x, rule):
    cap = 1
    while True:
        yield from (x, F(x))
        r, v = F(x) - x, F(F(x)) - 2 * F(x) + x
        lengths = -(r @ v) / (v @ v), -(r @ r) / (r @ v), np.sqrt((r @ r) / (v @ v))
        s = np.clip(lengths[rule - 1], 1, cap)
        x, cap = x + 2 * s * r + s * s * v, 4 * cap if s == cap else cap
        if s > 1:
            yield x
            x = F(x)


def irons_tuck(x):
    while True:
        yield from (x, F(x))
        first, second = F(F(x)) - F(x), F(F(x)) - 2 * F(x) + x
        x = F(F(x)) - (first @ second) / (second @ second) * first


def barzilai_borwein(x):
    yield x
    last, x = x, F(x)
    while True:
        yield x
        s, y = x - last, gradient(x) - gradient(last)
        last, x = x, x - (s @ y) / (y @ y) * gradient(x)


def damped_fit(columns, r, share):
    """The ridge solution with this share of the squared norm, by Moré and Sorensen's iteration."""
    gram, rhs, ridge = columns @ columns.T, columns @ r, 0
    target = np.sqrt(share) * np.linalg.norm(np.linalg.solve(gram, rhs))
    for _ in range(4):
        inverse = np.linalg.inv(gram + ridge * np.eye(len(gram)))
        gamma = inverse @ rhs
        ridge += (np.linalg.norm(gamma) / target - 1) * (gamma @ gamma) / (gamma @ inverse @ gamma)
    return gamma


def anderson(x, memory, share=lambda accepted: 1):
    """Walker and Ni's unconstrained form or, with a share below 1, DAAREM's first cycle."""
    yield x
    points = [x, F(x)]
    for accepted in itertools.count():
        yield points[-1]
        recent = np.array(points[-memory - 1 :])
        images = np.array([F(x) for x in recent])
        changes = np.diff(images - recent, axis=0)
        scale = abs(changes).max(1)
        gamma = damped_fit(changes / scale[:, None], images[-1] - recent[-1], share(accepted))
        points.append(images[-1] - gamma / scale @ np.diff(images, axis=0))


def zhou_alexander_lange(x, q):
    us, vs = [], []
    while True:
        yield from (x, F(x))
        us, vs = [F(x) - x, *us][:q], [F(F(x)) - F(x), *vs][:q]
        u, v = np.array(us), np.array(vs)
        proposal = F(x) + np.linalg.solve(u @ u.T - u @ v.T, u @ u[0]) @ v
        x = min(proposal, F(F(x)), key=objective)


def halved(y, step):
    trials = (y + step / 2**k for k in range(5))
    return next((x for x in trials if objective(x) <= objective(y)), y)


def oaccel(x):
    yield x
    earlier, x = [F(x)], F(x)
    while True:
        yield x
        y = F(x)
        s, t = np.array(earlier) - y, np.array([gradient(z) for z in earlier]) - gradient(y)
        earlier, x = [*earlier, y], halved(y, np.linalg.solve(s @ t.T, -s @ gradient(y)) @ s)


def sr1(x, resets=False):
    yield x
    last, x, m = x, F(x), np.zeros_like(A)
    while True:
        yield x
        y = gradient(x) - gradient(last)
        v = F(x) - F(last) - m @ y
        m = m + np.outer(v, v) / (v @ y)
        last, x = x, halved(F(x), -m @ gradient(x))
        if resets and (x == F(last)).all():
            m = 0 * m


def doornik(x, choose, updates=1, from_iterate=False):
    """His Algorithm 7, with a warm-up of three iterations."""
    origins = [x]
    for iteration in itertools.count():
        for _ in range(updates):
            yield x
            candidate = x = F(x)
        if iteration >= 3:
            x = choose(candidate, *origins[::-1][:2])
        origins.append(x if from_iterate else candidate)


def while_improving(best, trials):
    for trial in trials:
        if objective(trial) >= objective(best):
            break
        best = trial
    return best


def l1step(candidate, origin, _):
    return while_improving(candidate, (origin + t * (candidate - origin) for t in (1.2, 2, 4, 8)))


def parabolic(p2, p1, p0):
    lengths = 1 + 0.1 * 1.5 ** np.arange(24)
    curve = ((1 - t) ** 2 * p0 + 2 * t * (1 - t) * p1 + t * t * p2 for t in lengths)
    return while_improving(p2, curve)


def vertex(candidate, origin):
    values = [objective(origin + t * (candidate - origin)) for t in range(3)]
    a, b, _ = np.polyfit(range(3), values, 2)
    return -b / (2 * a)


def exact(candidate, origin, _):
    return while_improving(candidate, [origin + vertex(candidate, origin) * (candidate - origin)])


def lqstep(candidate, origin, _):
    def at(t):
        return origin + t * (candidate - origin)

    best, predicted = min(1, 2, key=lambda t: objective(at(t))), vertex(candidate, origin)
    predicted = np.clip(predicted, -1, 5)
    return while_improving(at(best), [at(predicted)] * int(abs(predicted - best) > 0.3))


def brent(candidate, origin, _, tol=0.25):
    """His localmin on [−1, 8], from 1."""

    def f(t):
        return objective(origin + t * (candidate - origin))

    a, b, x, w, v, d, e = -1, 8, 1, 1, 1, 0, 0
    while abs(x - (a + b) / 2) > 2 * tol - (b - a) / 2:
        far, u = (b if x < (a + b) / 2 else a) - x, np.nan
        if len({x, w, v}) == 3:
            curvature, slope, _ = np.polyfit([x, w, v], [f(x), f(w), f(v)], 2)
            u = -slope / (2 * curvature)
        fits = a + tol < u < b - tol and abs(u - x) < abs(e) / 2
        d, e = (u - x, d) if fits else ((3 - 5**0.5) / 2 * far, far)
        u = x + (d if abs(d) >= tol else np.copysign(tol, far))
        if f(u) < f(x):
            (a, b), v, w, x = (a, x) if u < x else (x, b), w, x, u
            continue
        a, b = (u, b) if u < x else (a, u)
        if f(u) <= f(w) or w == x:
            v, w = w, u
        elif f(u) <= f(v) or v in (x, w):
            v = u
    return origin + x * (candidate - origin)


CASES = {
    "Plain": (jaxfp.Plain(1.9), relaxed(START, 1.9)),
    "ACX": (jaxfp.ACX((3, 3, 2)), acx(START, (3, 3, 2))),
    **{f"SQUAREM {rule}": (jaxfp.SQUAREM(rule), squarem(START, rule)) for rule in (1, 2, 3)},
    "Lemarechal": (jaxfp.Lemarechal(), irons_tuck(START)),
    "BarzilaiBorwein": (jaxfp.BarzilaiBorwein(), barzilai_borwein(START)),
    "Anderson": (jaxfp.Anderson(3, relaxation=1.0), anderson(START, 3)),
    "DAAREM": (jaxfp.DAAREM(), anderson(START, 8, lambda c: 1 / (1 + 1.2 ** (25 - c)))),
    "QuasiNewton": (jaxfp.QuasiNewton(2), zhou_alexander_lange(START, 2)),
    "OACCEL": (jaxfp.OACCEL(), oaccel(START)),
    "SR1": (jaxfp.SR1(), sr1(START)),
    "SR1 by terms": (jaxfp.SR1(memory=20), sr1(START, resets=True)),
    "L1Step": (jaxfp.L1Step(), doornik(START, l1step)),
    "LStd": (jaxfp.L1Step(origin="iterate"), doornik(START, l1step, from_iterate=True)),
    "LQStep": (jaxfp.LQStep(), doornik(START, lqstep)),
    "LParabolic": (jaxfp.LParabolic(), doornik(START, parabolic, updates=2)),
    "LBrent": (jaxfp.LBrent(), doornik(START, brent)),
    "LExact": (jaxfp.LExact(), doornik(START, exact)),
}


@pytest.mark.parametrize("name", named(CASES, set(CASES) - {"SQUAREM 1", "SQUAREM 2", "LStd"}))
def test_a_solver_takes_its_papers_steps_and_converges(name):
    solver, points = CASES[name]
    count = 7 if name in ("DAAREM", "OACCEL") else 14  # before their memories restart or fill
    options = {"solver": solver, "history": count, "keep_iterates": True}
    sol = jaxfp.fixed_point(
        lambda x: F(x, jnp), START, objective=lambda x: objective(x, jnp), **options
    )
    np.testing.assert_allclose(sol.history.x, list(itertools.islice(points, count)), atol=1e-5)
    limit = next(itertools.islice(relaxed(START, 1), 2000, None))
    assert sol.converged and abs(sol.x - limit).max() < 1e-6


def pseudo_transient(x, G):
    """The default's steps, as the manual has them, on a map with no sign or saddle to guard."""
    yield x
    tau, radius, length, size, secants, last, x = 0, 3, 0, x, [], x, G(x)
    while True:
        yield x
        size, is_undone = np.maximum(size, np.maximum(x, G(x))), False
        r = (G(x) - x) / size
        old, way = (G(last) - last) / size, (x - last) / size
        secants.append((x - last, (r - old) * size))
        if length:
            growth = np.linalg.norm(r) / np.linalg.norm(old)
            is_undone = growth > (0.9 if r @ way < -0.9 * abs(old @ way) else 2 + 0.02 * length)
            radius = max(radius, 3 * length)
            tau = max(3 * tau if growth < 1 else tau, radius)
        if is_undone:
            tau = radius = max(length / 3, 1)
            x, length = G(last), 0
            continue
        dx, dr = np.stack(secants[-4 - len(secants) // 4 :], axis=1)
        columns, norm = (dx / max(tau, radius) - dr) / size, np.linalg.norm(r)
        ridge = (1e-5 * norm) ** 2 * np.eye(len(dx))
        gamma = np.linalg.solve(columns @ columns.T + ridge, columns @ r)
        move, ready = gamma @ (dx + dr), tau or np.linalg.norm(r - gamma @ columns) < norm / 10
        wanted = np.linalg.norm(move / size) / norm
        length = min(wanted, radius) if ready else 0
        last, x = x, G(x) + length / wanted * move


def test_the_default_takes_the_steps_in_the_manual():
    """This run has plain steps, whole and shortened extrapolations, and one that is undone."""
    x0, points = 3 * START + 100, pseudo_transient(3 * START + 100, lambda x: F(x - 100) + 100)
    sol = jaxfp.fixed_point(lambda x: F(x - 100, jnp) + 100, x0, history=16, keep_iterates=True)
    np.testing.assert_allclose(sol.history.x, list(itertools.islice(points, 16)), rtol=0, atol=1e-6)
