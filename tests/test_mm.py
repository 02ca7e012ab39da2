"""Surrogates, and covariance estimates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import for_solvers

import jaxfp
from jaxfp import mm

A = np.array([[2.0, 1], [1, 3]])


def quadratic(x):
    return x @ A @ x / 2 - x.sum()


def surrogate(x, anchor, curvature=5.0):
    return (
        quadratic(anchor)
        + (A @ anchor - 1) @ (x - anchor)
        + curvature * jnp.sum((x - anchor) ** 2) / 2
    )


@pytest.mark.parametrize("separated", [False, True])
def test_the_maps_against_their_closed_forms(separated):
    x = jnp.array([1.0, -2.0])
    np.testing.assert_allclose(
        mm.newton_map(surrogate, separated=separated)(x), x - (A @ x - 1) / 5
    )
    for order in (0, 1, 4):
        h = sum(np.linalg.matrix_power(np.eye(2) - A / 5, j) for j in range(order + 1)) / 5
        step = mm.schultz_hotelling_map(quadratic, surrogate, order, separated=separated)
        np.testing.assert_allclose(step(x), x - h @ (A @ x - 1))


def test_the_check_tells_what_is_wrong():
    @jax.jit
    def check(curvature, offset, tilt):
        def candidate(x, anchor):
            return surrogate(x, anchor, curvature) + offset + tilt * (x - anchor)[0]

        report = mm.check_surrogate(quadratic, candidate, np.array([1.0, -2]))
        return [report[name] for name in ("ok", "tangent", "majorizes", "touches")]

    assert check(5.0, 0.0, 0.0) == [True, True, True, True]
    assert check(5.0, -7.0, 0.0) == [True, True, True, False]
    assert check(3.0, 0.0, 0.0) == [False, True, False, True]
    assert check(5.0, 0.0, 0.1)[:2] == [False, False]


@pytest.fixture(scope="module")
def spector():
    data = sm.datasets.spector.load_pandas()
    return sm.add_constant(data.exog).to_numpy(), data.endog.to_numpy()


def logit_terms(params, x, y):
    eta = params["constant"] + x[:, 1:] @ params["slopes"]
    return jnp.logaddexp(0, eta) - y * eta


@pytest.mark.slow
@for_solvers([jaxfp.BHHH(), jaxfp.Marquardt()])
def test_outer_product_methods_against_statsmodels(solver, spector):
    sol = jaxfp.minimize(
        logit_terms, {"constant": 0, "slopes": np.zeros(3)}, spector, solver=solver
    )
    np.testing.assert_allclose(
        [sol.x["constant"], *sol.x["slopes"]],
        sm.Logit(*spector[::-1]).fit(disp=0).params,
        atol=1e-6,
    )


def test_the_three_estimates_against_statsmodels(spector):
    model = sm.Logit(*spector[::-1])
    fit = model.fit(disp=0)
    scores = model.score_obs(fit.params)
    expected = {
        "hessian": fit.cov_params(),
        "outer_product": np.linalg.inv(scores.T @ scores),
        "sandwich": model.fit(disp=0, cov_type="HC0").cov_params(),
    }
    for kind, matrix in expected.items():
        result = jaxfp.covariance(
            logit_terms, {"constant": fit.params[0], "slopes": fit.params[1:]}, spector, kind=kind
        )
        assert result.identified
        np.testing.assert_allclose(result.matrix, matrix, rtol=1e-7)
        np.testing.assert_allclose(result.se["slopes"], np.sqrt(np.diag(matrix))[1:], rtol=1e-7)


def test_a_model_that_is_not_identified():
    result = jaxfp.covariance(lambda x: (x[0] + x[1]) ** 2 + 2e-12 * x[2] ** 2, np.zeros(3))
    assert not result.identified and result.rank == 2
    np.testing.assert_allclose(result.se, [np.nan, np.nan, 5e5])
    assert np.isnan(jaxfp.covariance(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2)).se).all()
    with pytest.raises(ValueError, match="each observation"):
        jaxfp.covariance(quadratic, np.zeros(2), kind="sandwich")
    assert jax.vmap(lambda c: jaxfp.covariance(lambda x: c * x**2 / 2, 0.0).se)(
        jnp.array([1.0, 4])
    ).tolist() == [1, 0.5]


def test_a_surrogate_with_only_a_forward_mode():
    def surrogate(x, anchor):
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]
        return jnp.sum((doubled - anchor - 3) ** 2)

    np.testing.assert_allclose(jaxfp.mm.newton_map(surrogate)(jnp.array([1.0, 5])), [1, 2])
