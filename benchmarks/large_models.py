"""Models with many parameters, in which a row reads theta through a few entries or products. The data are simulated."""

import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp, softplus
from scipy.special import expit

from benchmarks.own_models import Summed


def unequal(rng, levels, n):
    """Labels of `n` rows. Some levels have many rows, and some have one or none."""
    return rng.choice(levels, n, p=rng.dirichlet(np.full(levels, 1.5)))


def clinics(count, each=10):
    """A logistic model with an intercept and an effect of the dose for each clinic, under a correlated prior."""
    rng, n = np.random.default_rng(0), count * each
    clinic, dose, age = unequal(rng, count, n), rng.normal(size=n), rng.normal(size=n)
    root = np.array([[0.8, 0.0], [0.2, 0.4]])
    effects, precision = rng.normal(size=(count, 2)) @ root.T, np.linalg.inv(root @ root.T)
    cured = rng.random(n) < expit(0.3 - 0.4 * age + (0.6 + effects[clinic, 1]) * dose + effects[clinic, 0])

    def loss(theta, row):
        level, slope = theta[:2] + theta[3:].reshape(count, 2)[row["clinic"]]
        odds = level + slope * row["dose"] + theta[2] * row["age"]
        return softplus(odds) - row["cured"] * odds

    def penalty(theta):
        effects = theta[3:].reshape(count, 2)
        return jnp.sum(effects @ precision * effects) / 2

    data = {"clinic": clinic, "dose": dose, "age": age, "cured": 1.0 * cured}
    return Summed(loss, data, np.zeros(3 + 2 * count), penalty)


def purchases(customers, products, each=12):
    """Counts with crossed effects of the customer and the product."""
    rng, n = np.random.default_rng(1), customers * each
    customer, product = unequal(rng, customers, n), rng.integers(products, size=n)
    counts = rng.poisson(np.exp(rng.normal(0, 0.5, customers)[customer] + rng.normal(0.5, 0.5, products)[product]))

    def loss(theta, row):
        log_mean = theta[:customers][row[0]] + theta[customers:][row[1]]
        return jnp.exp(log_mean) - row[2] * log_mean

    return Summed(loss, (customer, product, 1.0 * counts), np.zeros(customers + products), lambda t: 2 * t @ t)


def ratings(judges, entries):
    """Each judge has a bias, and each entry a mean and a spread. The biases' own spread is estimated: not convex."""
    rng = np.random.default_rng(2)
    judge, entry = np.divmod(np.arange(judges * entries), entries)
    score = rng.normal(size=judges)[judge] + entry / entries + rng.normal(size=len(entry)) * (0.5 + entry % 2 / 2)

    def loss(theta, row):
        mean, log_sd = theta[1 : 1 + 2 * entries].reshape(2, entries)[:, row[1]]
        return log_sd + ((row[2] - mean - theta[1 + 2 * entries + row[0]]) / jnp.exp(log_sd)) ** 2 / 2

    def penalty(theta):
        log_sds, biases = theta[1 + entries : 1 + 2 * entries], theta[1 + 2 * entries :]
        hyperpriors = 50 * theta[0] ** 2 + 10 * log_sds @ log_sds
        return judges * theta[0] + biases @ biases * jnp.exp(-2 * theta[0]) / 2 + hyperpriors

    init = np.r_[np.zeros(1 + 2 * entries), np.bincount(judge, score - score.mean()) / entries]
    return Summed(loss, (judge, entry, score), init, penalty)


def exam(people, items):
    """Item responses, in which abilities and the items' slopes multiply: not convex."""
    rng = np.random.default_rng(6)
    person, item = np.divmod(np.arange(people * items), items)
    right = rng.random(len(item)) < expit(rng.normal(size=people)[person] - rng.normal(0, 0.7, items)[item])

    def loss(theta, row):
        log_slopes, difficulties, abilities = jnp.split(theta, [items, 2 * items])
        odds = jnp.outer(abilities, jnp.exp(log_slopes))[row[0], row[1]] - difficulties[row[1]]
        return softplus(odds) - row[2] * odds

    def penalty(theta):
        return people / 10 * theta[:items] @ theta[:items] + theta @ theta / 2

    return Summed(loss, (person, item, 1.0 * right), np.zeros(2 * items + people), penalty)


def disease_map(side, each=2, smoothing=20.0):
    """Counts on a square grid, with an effect for each cell that a prior ties to its neighbours'."""
    rng, n = np.random.default_rng(7), side**2 * each
    cell, exposure = rng.integers(side**2, size=n), rng.normal(size=n)
    counts = rng.poisson(np.exp(0.3 * exposure + np.sin(cell // side / 7) * np.cos(cell % side / 5)))

    def loss(theta, row):
        log_mean = theta[0] * row[1] + theta[1:][row[0]]
        return jnp.exp(log_mean) - row[2] * log_mean

    def penalty(theta):
        return smoothing / 2 * sum(jnp.sum(jnp.diff(theta[1:].reshape(side, side), axis=k) ** 2) for k in (0, 1))

    return Summed(loss, (cell, exposure, 1.0 * counts), np.zeros(1 + side**2), penalty)


def sharp_medians(groups, each=9, width=0.02):
    """A nearly absolute loss, with a faint prior on each group's level. A row's curvature can vanish within a refit."""
    rng, n = np.random.default_rng(3), groups * each
    group, x = np.arange(n) % groups, rng.normal(size=n)
    y = rng.normal(size=groups)[group] + x + rng.standard_t(3, n) / 5

    def loss(theta, row):
        residual = (row[2] - theta[0] * row[1] - theta[1 + row[0]]) / width
        return width * jnp.logaddexp(residual, -residual)

    return Summed(loss, (group, x, y), np.zeros(1 + groups), lambda theta: theta @ theta / 200)


def tournament(players, each=15):
    """Who beats whom, by the difference of two skills. Nearly any two players may meet, so there are no blocks."""
    rng, n = np.random.default_rng(4), players * each
    home = unequal(rng, players, n)
    away, skill = (home + rng.integers(1, players, n)) % players, rng.normal(size=players)
    sign = np.where(rng.random(n) < expit(skill[home] - skill[away]), 1.0, -1.0)
    return Summed(
        lambda skill, row: softplus(row[1] * jnp.diff(skill[row[0]])[0]),
        (np.column_stack([home, away]), sign),
        np.zeros(players),
        lambda skill: skill @ skill / 2,
    )


def classifier(n, features, classes):
    """The last layer of a network, on features whose variances fall off."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=(n, features)) * 2 / np.sqrt(np.arange(1, features + 1))
    label = np.argmax(x @ rng.normal(0, 0.7, (features, classes)) + rng.gumbel(size=(n, classes)), axis=1)

    def loss(theta, row):
        logits = theta.reshape(classes, features) @ row[0]
        return logsumexp(logits) - logits[row[1]]

    return Summed(loss, (x, label), np.zeros(classes * features), lambda theta: theta @ theta / 2)
