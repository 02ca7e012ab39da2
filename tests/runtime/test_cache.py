"""What is compiled again, what is traced again, and what is kept."""

import collections
import dataclasses
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import python

import jaxfp
from jaxfp import Plain
from jaxfp._runtime import staging

RATE = 0.5


def solve(fn, *args, **options):
    return float(jaxfp.fixed_point(fn, 0.0, args, solver=Plain(), tol=1e-10, **options).x)


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Settings:
    rate: float

    def step(self, x):
        return self.rate * x + 1


class Slotted:
    __slots__ = ("rate",)


def attribute(holder):
    holder.rate = 0.5
    return holder, lambda h: h.rate, lambda h, rate: setattr(h, "rate", rate)


def item(holder):
    def write(h, rate):
        h.items[0] = rate

    return types.SimpleNamespace(items=holder), lambda h: h.items[0], write


def column():
    def write(h, rate):
        h.frame.loc[0, "rate"] = rate

    frame = pd.DataFrame({"rate": [0.5]})
    return types.SimpleNamespace(frame=frame), lambda h: h.frame["rate"][0], write


HOLDERS = {
    "dataclass": lambda: attribute(Settings(0.5)),
    "slots": lambda: attribute(Slotted()),
    "class": lambda: attribute(type("Constants", (), {})),
    "module": lambda: attribute(types.ModuleType("constants")),
    "function": lambda: attribute(types.FunctionType((lambda: 0).__code__, {})),
    "list": lambda: item([0.5]),
    "dict": lambda: item({0: 0.5}),
    "deque": lambda: item(collections.deque([0.5])),
    "numpy": lambda: item(np.array([0.5])),
    "view": lambda: item(np.full(8, 0.5)[::2]),
    "long list": lambda: item([0.5] * 10_000),
    "pandas": column,
}


@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_a_change_is_seen_in_args_and_in_a_closure(make):
    holder, read, write = make()

    def closed(x):
        return read(holder) * x + 1

    def given(x, holder):
        return read(holder) * x + 1

    for rate in (0.5, 0.75, 0.75, 0.5):
        write(holder, rate)
        assert [solve(closed), solve(given, holder)] == pytest.approx([1 / (1 - rate)] * 2)


def test_a_change_is_seen_in_an_owner_and_in_a_global(monkeypatch):
    def step(x):
        return RATE * x + 1

    settings = Settings(0.5)
    for settings.rate in (0.5, 0.75):
        monkeypatch.setitem(globals(), "RATE", settings.rate)
        assert [solve(settings.step), solve(step)] == pytest.approx([1 / (1 - RATE)] * 2)
        assert jaxfp.convergence_rate(settings.step, 1.0) == pytest.approx(RATE)


def test_a_change_is_seen_in_a_problem():
    class Halving(jaxfp.problems.Problem):
        settings: Settings

        def init(self, key=None):
            return jnp.zeros(())

        def update(self, x):
            return self.settings.step(x)

    problem = Halving(Settings(0.5))
    for problem.settings.rate, answer in [(0.5, 2), (0.75, 4)]:
        assert jaxfp.solve(problem, solver=Plain(), tol=1e-10).x == pytest.approx(answer)


class Built:
    def __init__(self):
        self.rate = RATE


@pytest.mark.parametrize("read", [lambda: Built().rate, lambda: eval("RATE")], ids=["init", "eval"])
def test_a_change_is_seen_however_it_is_read_and_compiles_nothing(read, monkeypatch, compilations):
    def step(x):
        return read() * x + 1

    assert solve(step) == pytest.approx(2)
    compilations.clear()
    monkeypatch.setitem(globals(), "RATE", 0.75)
    assert solve(step) == pytest.approx(4) and not compilations


def test_a_change_is_seen_in_a_solver_and_in_a_rule(monkeypatch, compilations):
    class Relaxed(jaxfp.AbstractSolver):
        def init(self, x, context):
            return None

        def step(self, state, point, context):
            return jaxfp.Proposal(point.x + Built().rate * point.residual, None)

    def count(**options):
        return jaxfp.fixed_point(lambda x: x / 2 + 1, 0.0, **options).n_maps

    def by_rule():
        return count(solver=Plain(), tol=jaxfp.Residual(0.1, norm=lambda v: RATE * abs(v).max()))

    assert count(solver=Relaxed(), tol=0.1) == 10 and by_rule() == 4
    compilations.clear()
    assert count(solver=Relaxed(), tol=0.1) == 10 and by_rule() == 4 and not compilations
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert count(solver=Relaxed(), tol=0.1) == 2 and by_rule() == 6


def test_a_map_may_read_a_ref_and_use_one_of_its_own():
    level = jax.new_ref(jnp.ones(()))

    def step(x):
        total = jax.new_ref(level[...])
        total[...] += x / 2
        return total[...]

    assert solve(step) == pytest.approx(2)
    level[...] = 3.0
    assert solve(step) == pytest.approx(6)


def test_a_nested_solve_a_callback_and_a_batching_rule_compile_once(compilations):
    same = jax.custom_batching.custom_vmap(lambda x: x)
    same.def_vmap(lambda size, batched, x: (x, batched[0]))

    def step(x):
        inner = jaxfp.fixed_point(lambda y: y / 2 + x / 4, 0.0, solver=Plain(), tol=1e-12).x
        return jax.pure_callback(lambda v: v + 1, x, same(inner))

    assert solve(step) == pytest.approx(2)
    compilations.clear()
    assert solve(step) == pytest.approx(2) and not compilations


def test_a_reduction_of_ones_own_compiles_once(compilations):
    def step(x):
        return jax.lax.reduce(jnp.stack([x / 2, 1.0]), 0.0, lambda a, b: a + b + 0, (0,))

    assert solve(step) == pytest.approx(2)
    compilations.clear()
    assert solve(step) == pytest.approx(2) and not compilations


def test_new_lambdas_over_new_data_share_their_code(compilations):
    t = np.linspace(0, 1, 5)
    for index, rate in enumerate([0.5, 1.0, 2.0]):
        y, weight = np.exp(rate * t), 1 + rate
        compilations.clear()
        fit = jaxfp.least_squares(lambda p: weight * (jnp.exp(p * t) - y), 0.0)  # noqa: B023
        assert fit.x == pytest.approx(rate) and bool(compilations) == (index == 0)


def test_functions_that_differ_only_in_their_derivative_do_not_share():
    def identity(t):
        return t

    def slope(factor):
        same = jax.custom_jvp(identity)
        same.defjvp(lambda t, dt: (t[0], factor * dt[0]))
        return jax.grad(
            lambda t: jaxfp.fixed_point(lambda x: x / 2 + same(t), 0.0, solver=Plain(), tol=1e-10).x
        )(1.0)

    assert [slope(1.0), slope(3.0)] == pytest.approx([2, 6])


def test_each_callback_is_its_own():
    def calling(rate):
        return lambda x: jax.pure_callback(lambda v: rate * v + 1, x, x)

    assert [solve(calling(rate)) for rate in (0.5, 0.75)] == pytest.approx([2, 4])


@pytest.mark.parametrize("asarray", [np.asarray, jnp.asarray])
def test_nothing_that_the_user_dropped_is_kept(asarray):
    def use():
        data, settings = asarray([0.25, 0.25]), Settings(0.5)
        step, objective = lambda x, s: s.step(x) * data.sum(), lambda x, s: (x - data[0]) ** 2
        assert solve(step, settings, objective=objective) == pytest.approx(2 / 3)
        return [weakref.ref(value) for value in (data, settings, step, objective)]

    references = use()
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


def test_many_lambdas_leave_nothing_behind(compilations):
    def use(count):
        for rate in np.linspace(0, 0.5, count):
            data = np.full(2, rate)
            assert solve(lambda x: data[0] * x + data.mean()) == pytest.approx(rate / (1 - rate))  # noqa: B023
        gc.collect()
        return len(gc.get_objects())

    before = use(10)
    compilations.clear()
    assert use(300) - before < 100 and not compilations


def fill_the_cache(sizes):
    def keep(n):
        staging.run_compiled(lambda _, n: jnp.ones(n), None, n)
        return weakref.ref(next(reversed(staging._CACHE.values()))[0])

    return list(map(keep, sizes))


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(staging, "CACHE_SIZE", 2)
    made = fill_the_cache(range(5))
    gc.collect()
    assert [reference() is not None for reference in made] == [False] * 3 + [True] * 2


def test_the_cache_shrinks_when_memory_maps_run_short(monkeypatch):
    staging._CACHE.clear()
    fill_the_cache(range(12))
    monkeypatch.setattr(staging, "_is_crowded", lambda: True)
    fill_the_cache([12])
    assert len(staging._CACHE) == 6


def test_the_data_inside_a_jitted_map_go_when_it_does():
    data = jnp.full(2000, 0.5)
    assert solve(jax.jit(lambda x, data=data: (data * x).mean() + 1)) == pytest.approx(2)
    data = weakref.ref(data)
    gc.collect()
    assert data() is None


def test_leaves_that_are_not_numbers_pass_through():
    key = jax.random.key(0)
    start = {"x": jnp.zeros(2), "act": jnp.cos, "name": "model", "on": True, "key": key}
    sol = jaxfp.fixed_point(
        lambda s: s | {"x": s["act"](s["x"]) if s["on"] else s["x"]},
        start,
        solver=Plain(),
        bounds=(0.0, None),
        history=2,
        keep_iterates=True,
    )
    assert sol.x["act"] is jnp.cos and sol.x["key"] is key and sol.history.x["name"] == "model"
    np.testing.assert_allclose([sol.x["x"], sol.history.x["x"][1]], [[0.73908513] * 2, [1, 1]])
    assert "CONVERGED" in repr(sol)


@pytest.mark.slow
def test_many_starts_of_an_equinox_model():
    models = [eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(seed)) for seed in range(3)]
    found = jaxfp.multistart(
        lambda model: model(jnp.ones(1)) - 2,
        models,
        using=jaxfp.least_squares,
        identified=lambda model: model(jnp.ones(1)),
    )
    assert found.counts.tolist() == [3] and found.best.x(jnp.ones(1)) == pytest.approx(2)


def test_new_python_numbers_in_args_compile_nothing(caplog):
    def solve(rate, constant):
        return jaxfp.fixed_point(
            lambda x, t, c: t * x + c, 0.0, (rate, constant), solver=jaxfp.Plain(), tol=1e-9
        )

    with jax.log_compiles():
        solve(0.5, 1)
        assert "Compiling" in caplog.text
        caplog.clear()
        sol = solve(0.75, 2)
    assert "Compiling" not in caplog.text and sol.x == pytest.approx(8)


def test_the_persistent_cache_serves_a_second_process(tmp_path):
    program = """
import jax, jax.numpy as jnp, jaxfp
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
assert jaxfp.fixed_point(lambda x: {} * jnp.cos(x), 1.0, solver=jaxfp.Plain(), tol=1e-4).converged
assert "cache_{}" in events and "cache_{}" not in events, events
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    python(program.format(0.5, "misses", "hits"), **settings)
    python(program.format(0.7, "hits", "misses"), **settings)


def test_a_derivative_rule_that_closes_over_a_traced_value():
    @jax.jit
    def both(rate):
        scaled = jax.custom_jvp(lambda x: rate * x)
        scaled.defjvp(lambda x, dx: (scaled(*x), rate * dx[0]))
        sol = jaxfp.fixed_point(lambda x: scaled(x) + 1, 0.0, solver=Plain(), tol=1e-10)
        return sol.x, jaxfp.convergence_rate(scaled, sol.x)

    np.testing.assert_allclose([both(0.5), both(0.75)], [[2, 0.5], [4, 0.75]])
