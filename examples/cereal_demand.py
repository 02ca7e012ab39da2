"""Nevo's (2000) demand for cereal: a random-coefficients logit (BLP), by one-step GMM.

Each trial of the tastes inverts the shares of 94 markets, by 94 fixed points. The data come with
pyblp (`pip install pyblp`), which gives an objective of 4.561514 and a price coefficient of -62.73
with a standard error of 14.80.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp

import jaxfp

jax.config.update("jax_enable_x64", True)

products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).assign(constant=1.0)
agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)


def by_market(table):
    return table.to_numpy().reshape(products.market_ids.nunique(), -1, *table.shape[1:])


traits = by_market(products[["constant", "prices", "sugar", "mushy"]])
draws = by_market(agents.filter(like="nodes"))
people = by_market(agents[["income", "income_squared", "age", "child"]])
shares = by_market(products.shares)

# Orthonormal instruments, less each brand's mean, give the weights of two-stage least squares.
brands = pd.get_dummies(products.product_ids, dtype=float).to_numpy()
without_brands = np.eye(len(brands)) - brands @ np.linalg.pinv(brands)
instruments = np.linalg.qr(without_brands @ products.filter(like="demand_instr").to_numpy())[0]

# Nevo's starting values. The interactions of traits with demographics that are zero stay so.
INTERACTIONS = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.265, 0, -0.8091, 0],
    ]
)
start = {
    "price": -30.0,
    "spreads": np.array([0.3302, 2.4526, 0.0163, 0.2441]),
    "interactions": INTERACTIONS[INTERACTIONS != 0],
}


def contraction(utility, tastes, shares):
    odds = jnp.exp(utility[:, None] + tastes)
    return utility + jnp.log(shares / (odds / (1 + odds.sum(0))).mean(1))


def invert(tastes, shares):
    """The mean utilities at which the model gives one market's shares."""
    return jaxfp.fixed_point(contraction, jnp.log(shares / (1 - shares.sum())), (tastes, shares)).x


def quality(theta):
    """What is left of each product's mean utility, which the instruments must not explain."""
    interactions = jnp.zeros((4, 4)).at[INTERACTIONS.nonzero()].set(theta["interactions"])
    tastes = traits @ (draws * theta["spreads"] + people @ interactions.T).mT
    return jax.vmap(invert)(tastes, shares).ravel() - theta["price"] * products.prices.to_numpy()


fit = jaxfp.least_squares(lambda theta: quality(theta) @ instruments, start)

# The sandwich of GMM: each product's moment, carried to the parameters by the Jacobian.
flat, unflatten = jax.flatten_util.ravel_pytree(fit.x)
slopes, errors = jax.jit(jax.jacfwd(lambda v: (quality(unflatten(v)),) * 2, has_aux=True))(flat)
influence = np.linalg.pinv(instruments.T @ slopes) @ instruments.T * (without_brands @ errors)
se = unflatten(np.linalg.norm(influence, axis=1))

print(f"objective {2 * fit.objective:.6f}, price {fit.x['price']:.2f} ({se['price']:.2f})")
print(jaxfp.Report("Tastes", estimates=fit.x, se=se))
