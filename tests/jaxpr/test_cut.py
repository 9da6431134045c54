from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_softmax, logsumexp, one_hot, softplus
from numpy.testing import assert_allclose

from hoij._jaxpr.cut import Cut
from hoij._runtime.effort import Effort, compiler_options
from hoij._runtime.precision import precision

SIZE = 24
ROW = {"x": np.array([0.3, -1.2, 0.7, 2.0]), "g": np.array(3), "pair": np.array([5, 1]), "y": np.array(0.4)}


def used_twice(eta, y):
    return softplus(y * eta) + softplus(-eta) - y * eta


def logits_with_bias(theta, x):
    return x @ theta[:12].reshape(4, 3) + theta[12:15]


# Each spelling has its loss, its number of indices, and the number of entries of A whose positions depend on the row.
SPELLINGS = {
    "product": (lambda t, r: used_twice(r["x"] @ t[:4], r["y"]), 1, 0),
    "sum of products": (lambda t, r: jnp.exp(jnp.sum(t[4:8] * r["x"]) / r["y"] - 2 * t[0]), 1, 0),
    "einsum": (lambda t, r: jnp.exp(jnp.einsum("i,ijk,k", r["x"], t.reshape(4, 3, 2), r["x"][:2]).mean()), 1, 0),
    "batched product": (
        lambda t, r: jnp.sin(jnp.einsum("bi,bji->jb", r["x"].reshape(2, 2), t[:12].reshape(2, 3, 2))[1]).sum(),
        2,
        0,
    ),
    "one hot": (lambda t, r: jnp.exp(one_hot(r["g"], SIZE) @ t), 1, 0),
    "mask": (lambda t, r: jnp.exp(jnp.where(jnp.arange(SIZE) < r["g"], t, 1.0).sum()), 1, 0),
    "choice": (lambda t, r: jnp.exp(jnp.where(r["y"] > 0, t[r["g"]], t[0])), 1, 1),
    "gather": (lambda t, r: used_twice(t[0] + t[1:][r["g"]], r["y"]), 1, 1),
    "from the end": (lambda t, r: jnp.exp(t[::-1][-r["g"]]), 1, 1),
    "take": (lambda t, r: jnp.exp(jnp.take(t, r["pair"]) @ jnp.array([1.0, -1.0])), 1, 2),
    "filled": (lambda t, r: jnp.exp(t[:4].at[r["pair"]].get(mode="fill", fill_value=0.5).sum()), 1, 2),
    "clipped": (lambda t, r: jnp.exp(t[:2][r["g"]]), 1, 1),
    "reference level": (lambda t, r: jnp.exp(jnp.append(0.0, t[1:])[r["g"]] + jnp.pad(t, 1)[r["g"] - 3]), 1, 2),
    "slopes": (lambda t, r: softplus((t[:2] + t[4:].reshape(-1, 2)[r["g"]]) @ r["x"][:2]), 1, 2),
    "window": (lambda t, r: jnp.exp(jax.lax.dynamic_slice(t, (r["g"],), (4,)) @ r["x"]), 1, 4),
    "item response": (lambda t, r: softplus(jnp.exp(t[r["g"]]) * (t[8 + r["pair"][0]] - t[4 + r["g"]])), 2, 3),
    "factorization": (lambda t, r: (r["y"] - jnp.prod(t.reshape(8, 3)[r["pair"]], axis=0).sum()) ** 2, 6, 6),
    "log softmax": (lambda t, r: -log_softmax(logits_with_bias(t, r["x"]))[r["g"] - 1], 3, 0),
    "logsumexp": (lambda t, r: (lambda v: logsumexp(v) - v[r["g"] - 1])(logits_with_bias(t, r["x"])), 3, 0),
    "split": (lambda t, r: (lambda a, b: jnp.exp(a @ r["x"]) * (b @ r["x"]))(*jnp.split(t[:8], 2)), 2, 0),
    "unpacked": (lambda t, r: (lambda a, b: jnp.exp(a) * b)(*(t[:8].reshape(4, 2).T @ r["x"])), 2, 0),
    "stacked": (lambda t, r: logsumexp(jnp.stack([t[r["g"]], r["y"], t[:4] @ r["x"]])), 2, 1),
    "one helper twice": (lambda t, r: (lambda f: jnp.exp(f(t[:4])) * f(t[4:8]))(jax.jit(lambda b: b @ r["x"])), 2, 0),
    "unused": (lambda t, r: (jnp.exp(t), jnp.exp(t[r["g"]]))[1], 1, 1),
    "linear loss": (lambda t, r: t[r["g"]] * r["y"], 1, 1),
    "set": (lambda t, r: jnp.exp(jnp.zeros(SIZE).at[1:].set(t[1:]).at[r["pair"]].set(t[:2])[r["g"]]), 1, 1),
    "scaled, then picked": (lambda t, r: softplus(jnp.append(0.5, jnp.exp(t[0]) * t[1:] + t[1])[r["g"]]), 3, 1),
    "mixed, then picked": (
        lambda t, r: softplus(jnp.take(t[4:].reshape(-1, 2) @ jnp.tril(t[:4].reshape(2, 2)).T, r["g"], 0) @ r["x"][:2]),
        8,
        4,
    ),
    # The rest are not linear as soon as they seem to be, and so have more indices.
    "chosen by theta": (lambda t, r: jnp.exp(t[4:8][jnp.argmax(t[:3])]), 7, 0),
    "masked by theta": (lambda t, r: jnp.where(t[:4] > 0, t[4:8], 0).sum() ** 2, 8, 0),
    "divided by theta": (lambda t, r: (r["x"] / t[:4]).sum(), 4, 0),
    "rounded": (lambda t, r: jnp.exp(t[:4].astype(jnp.float32).astype(t.dtype).sum()), 4, 0),
    "not differentiated": (lambda t, r: jnp.exp((jax.lax.stop_gradient(t[:4]) + t[4:8]).sum()), 8, 0),
    "a mask, picked": (lambda t, r: jnp.where((t < 0)[r["g"]], 1, 2) * jnp.exp((t > 0) * t)[r["g"]], SIZE, 0),
    "a rank, picked": (lambda t, r: jnp.argsort(t)[r["g"]] * t[0] ** 2, SIZE, 0),
    "penalty in the loss": (lambda t, r: jnp.exp(t[r["g"]]) + t @ t, SIZE, 0),
}


def matrix_of(pieces, count):
    matrix = np.zeros((count, SIZE))
    for piece in pieces:
        np.add.at(matrix, (np.array(piece.indices)[:, None], np.asarray(piece.positions)), piece.coefficients)
    return matrix


def checked_cut(loss):
    """The number of indices and the pieces, once they are seen to give the loss and its Hessian."""
    theta = np.random.default_rng(0).normal(size=SIZE) / 3

    @partial(jax.jit, compiler_options=compiler_options(Effort.LEAST))
    def both(theta, row):
        cut = Cut(loss, theta, row)
        indices = cut.indices(theta, row)
        found = cut.head(indices, row), jax.hessian(cut.head)(indices, row), cut.pieces(row)
        return found, (loss(theta, row), jax.hessian(loss)(theta, row), jax.jacfwd(cut.indices)(theta, row))

    with precision():
        (value, curvature, pieces), expected = jax.device_get(both(theta, ROW))
    matrix = matrix_of(pieces, len(curvature))
    for found, wanted in zip((value, matrix.T @ curvature @ matrix, matrix), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)
    return len(curvature), pieces


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_indices_are_few_and_give_the_loss_and_its_hessian(name):
    loss, count, own = SPELLINGS[name]
    found, pieces = checked_cut(loss)
    assert found == count
    assert sum(piece.positions.size for piece in pieces if not piece.shared) == own


# Each takes and returns arrays of shape (4, 6).
STEPS = [
    lambda a, b, r: a - r["x"][:, None] * b,
    lambda a, b, r: a[::-1] / r["y"] + 1,
    lambda a, b, r: a.T.reshape(4, 6),
    lambda a, b, r: jnp.roll(a, r["g"], axis=1),
    lambda a, b, r: jnp.concatenate([a[:1], jnp.ones((1, 6)), b[:2]]),
    lambda a, b, r: jnp.tile(a[:, r["pair"]], 3),
    lambda a, b, r: jnp.outer(r["x"], r["x"] @ a),
    lambda a, b, r: jnp.where(r["x"][:, None] > 0, a, b.sum(axis=0)),
    lambda a, b, r: jax.lax.dynamic_update_slice(a, -b[:2, :2], (r["g"], r["g"])),
    lambda a, b, r: jnp.cumsum(a, axis=0),
    lambda a, b, r: a + jnp.tanh(b[0, 0]),
    lambda a, b, r: jnp.sin(a[:, :1]) * b,
    lambda a, b, r: jnp.einsum("ij,kj,kl->il", a, b, a) / 9,
]


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_give_their_hessians(seed):
    def loss(theta, row):
        rng, arrays = np.random.default_rng(seed), [theta.reshape(4, 6)]
        for step in rng.choice(STEPS, 4):
            arrays.append(step(arrays[-1], arrays[rng.integers(len(arrays))], row))
        return jnp.sin(row["x"] @ arrays[-1][:, :2]).prod() + arrays[-2][1, row["g"]] ** 3

    assert checked_cut(loss)[0] <= SIZE
