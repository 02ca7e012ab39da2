"""How much would one more day with k deaths move each estimate of the Poisson mixture?"""

import jax
import jax.numpy as jnp

import jaxfp
from jaxfp.problems import PoissonMixture

jax.config.update("jax_enable_x64", True)


def estimates(counts):
    x = jaxfp.solve(PoissonMixture(counts)).x
    return jnp.append(x["weights"][0], x["rates"])


influence = jax.jit(jax.jacfwd(estimates))(PoissonMixture.london_times().counts)
print(
    jaxfp.Report(
        "Influence of one day, by its number of deaths",
        weight=influence[0],
        low_rate=influence[1],
        high_rate=influence[2],
    )
)
