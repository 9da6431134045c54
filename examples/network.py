"""Leave-one-out for a small neural network with weight decay, trained with optax.

Data: diabetes progression (Efron, Hastie, Johnstone and Tibshirani), as shipped with scikit-learn.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import hoij

data = tuple(map(scale, load_diabetes(return_X_y=True)))


def loss(params, row):
    x, y = row
    return (jnp.tanh(x @ params["hidden"] + params["bias"]) @ params["output"] - y) ** 2


def decay(params):
    return 5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(params))


optimiser = optax.adam(0.02)


def step(carry, _):
    params, state = carry
    gradient = jax.grad(lambda params: jax.vmap(loss, (None, 0))(params, data).sum() + decay(params))(params)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(params, updates), state), None


rng = np.random.default_rng(0)
params = {"hidden": 0.3 * rng.normal(size=(10, 3)), "bias": np.zeros(3), "output": 0.3 * rng.normal(size=3)}
(params, _), _ = jax.lax.scan(step, (params, optimiser.init(params)), length=500)

fit = hoij.fit(hoij.Problem.from_loss(loss, data, penalty=decay), params)  # Polishes the trained weights.
held_out = hoij.cross_validate(fit)
training = float(jax.vmap(loss, (None, 0))(fit.theta, data).mean())
print(f"Training loss {training:.4f}\n{held_out}")
