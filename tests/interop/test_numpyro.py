"""`from_numpyro`, against conjugate posteriors whose modes have closed forms."""

import pickle

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hoij
from hoij._interop.numpyro import _log_density
from tests.helpers import resamples

N = 50
RNG = np.random.default_rng(0)
X, Y, LABELS = RNG.normal(size=N), RNG.normal(2, 3, size=N), RNG.integers(3, size=N)
W = resamples(N, 5)


def normal(y, *, size=None):
    variance = numpyro.sample("variance", dist.InverseGamma(3, 2))
    mean = numpyro.sample("mean", dist.Normal(0, jnp.sqrt(variance / 4)))
    with numpyro.plate("rows", size or len(y)):
        numpyro.sample("y", dist.Normal(mean, jnp.sqrt(variance)), obs=y)


def normal_mode(w):
    mean = w @ Y / (w.sum() + 4)
    return mean, (4 + 4 * mean**2 + w @ (Y - mean) ** 2) / (w.sum() + 9)


@pytest.mark.parametrize("size", [None, N], ids=["row by row", "whole"])
def test_the_mode_is_on_the_users_scale_with_no_jacobian(size):
    fit = hoij.from_numpyro(normal, Y, size=size)
    assert fit.names == ("mean", "variance") and fit._centre.raw.sums_rows == (size is None)
    refits = hoij.refit(pickle.loads(pickle.dumps(fit)), W)
    assert_allclose(np.column_stack([refits.theta["mean"], refits.theta["variance"]]), list(map(normal_mode, W)), 1e-4)
    means, variances = np.transpose(list(map(normal_mode, 1 - np.eye(N))))
    assert_allclose(hoij.cross_validate(fit).losses, -stats.norm.logpdf(Y, means, np.sqrt(variances)), 1e-4)


def test_a_simplex_and_two_observed_sites():
    def model(labels, x):
        shares, chance = (
            numpyro.sample("shares", dist.Dirichlet(3 * jnp.ones(3))),
            numpyro.sample("chance", dist.Beta(2, 2)),
        )
        numpyro.sample("labels", dist.Categorical(shares), obs=labels)
        numpyro.sample("signs", dist.Bernoulli(chance), obs=1.0 * (x > 0))

    fit = hoij.from_numpyro(model, LABELS, X)
    refits = hoij.refit(fit, W)
    assert_allclose(refits.theta["shares"], (W @ np.eye(3)[LABELS] + 2) / (N + 6), atol=1e-4)
    assert_allclose(refits.theta["chance"], (W @ (X > 0) + 1) / (N + 2), atol=1e-4)
    with pytest.raises(hoij.InputError, match="kind='model'"):
        hoij.covariance(fit, kind="model")


def test_a_model_that_centres_a_column_keeps_the_whole_datas_mean():
    def model(x, y):
        numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * (x - x.mean())), obs=y)

    centred = X - X.mean()
    assert_allclose(
        hoij.refit(hoij.from_numpyro(model, X, Y), W).theta["slope"],
        W @ (centred * Y) / (W @ centred**2 + 1),
        atol=1e-4,
    )


def test_a_latent_value_for_each_row_is_told_of_local():
    def model(y):
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(numpyro.sample("own", dist.Normal())), obs=y)

    with pytest.warns(hoij.AccuracyWarning, match="its own own.*local="):
        assert_allclose(hoij.from_numpyro(model, Y[:9]).theta["own"], Y[:9] / 2)


def observing(latent, **plate):
    def model(y):
        mean = latent()
        with numpyro.plate("rows", N, **plate) as rows:
            numpyro.sample("y", dist.Normal(mean), obs=None if y is None else y[rows])

    return model


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (observing(lambda: numpyro.sample("k", dist.Poisson(1.0))), Y, "is discrete"),
        (observing(lambda: numpyro.param("k", 1.0)), Y, "is a `param`"),
        (observing(lambda: numpyro.sample("k", dist.Normal()), subsample_size=5), Y, "subsamples"),
        (observing(lambda: numpyro.sample("k", dist.Normal())), None, "no observed site"),
        (lambda y: numpyro.sample("y", dist.Exponential(numpyro.sample("k", dist.Gamma(2))), obs=y), Y, "its support"),
        (lambda y: numpyro.sample("y", dist.Normal(0 * y), obs=y, obs_mask=y > 0), Y, "obs_mask"),
        (observing(lambda: 1 / 0), Y, "`model` raised ZeroDivisionError"),
    ],
)
def test_what_has_no_mode_or_no_rows_is_refused(model, y, message):
    with pytest.raises(hoij.InputError, match=message):
        hoij.from_numpyro(model, y)


def test_a_funnel_is_explained():
    def model(y):
        scale = numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal(0, scale))), obs=y)

    with pytest.raises(hoij.FitError, match="a scale can shrink to zero"):
        hoij.from_numpyro(model, X - X.mean())


def test_a_support_that_depends_on_a_latent_site_and_data_in_a_list():
    def model(y):
        numpyro.sample("y", dist.Pareto(numpyro.sample("least", dist.Gamma(2, 400)), 2), obs=y)

    assert_allclose(hoij.from_numpyro(model, list(1 + Y**2)).theta["least"], (1 + 2 * N) / 400)


GROUPS = 120
GROUP = np.repeat(np.arange(GROUPS), 8)
COLUMN = RNG.normal(size=len(GROUP))
CHANCE = special.expit(COLUMN / 2 + RNG.normal(0, 0.5, GROUPS)[GROUP])
# For each family: its NumPyro distribution, the same log density from JAX, and a response.
FAMILIES = {
    "normal": (dist.Normal, lambda y, eta: jstats.norm.logpdf(y, eta), RNG.normal(special.logit(CHANCE))),
    "bernoulli": (
        lambda eta: dist.Bernoulli(logits=eta),
        lambda y, eta: jstats.bernoulli.logpmf(y, jax.nn.sigmoid(eta)),
        RNG.binomial(1, CHANCE),
    ),
    "binomial": (
        lambda eta: dist.Binomial(3, logits=eta),
        lambda y, eta: jstats.binom.logpmf(y, 3, jax.nn.sigmoid(eta)),
        RNG.binomial(3, CHANCE),
    ),
}


@pytest.mark.parametrize("name", [pytest.param("normal", marks=pytest.mark.long), "bernoulli", "binomial"])
def test_a_hierarchical_model_is_smooth_and_agrees_with_its_written_loss(name):
    family, log_density, y = FAMILIES[name]

    def model(x, group, y):
        slope = numpyro.sample("slope", dist.Uniform(-3, 3))
        with numpyro.plate("groups", GROUPS):
            effects = numpyro.sample("effects", dist.Normal(0, 0.5))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", family(slope * x + effects[group]), obs=y)

    written = hoij.Problem.from_loss(
        lambda theta, row: -log_density(row["y"], theta["slope"] * row["x"] + theta["effects"][row["group"]]),
        {"x": COLUMN, "group": GROUP, "y": y},
        penalty=lambda theta: 2 * theta["effects"] @ theta["effects"],
    )
    expected = hoij.cross_validate(hoij.fit(written, {"slope": 0.0, "effects": np.zeros(GROUPS)}))
    fit = hoij.from_numpyro(model, COLUMN, GROUP, y)
    assert fit._centre.smooth and len(fit._centre.raw.pattern.shared) == 1
    assert_allclose(hoij.cross_validate(fit).losses, expected.losses, 1e-3)


def test_a_logit_of_exactly_zero_has_the_right_slope():
    def log_likelihood(logit):
        family = dist.Binomial(5, logits=logit).expand([3])
        return _log_density({"fn": family, "value": 4, "scale": None, "is_observed": True}).sum()

    assert_allclose(jax.value_and_grad(log_likelihood)(0.0), [3 * stats.binom.logpmf(4, 5, 0.5), 3 * (4 - 2.5)], 1e-5)


@pytest.mark.parametrize(
    ("support", "inside"),
    [
        (dist.constraints.positive, [0.1, 1.0]),
        (dist.constraints.interval(0, 2), [0.1, 1.0]),
        (dist.constraints.ordered_vector, [0.9, 1.0]),
    ],
    ids=["positive", "interval", "ordered"],
)
def test_a_refit_whose_mode_leaves_the_support_is_not_ok(support, inside):
    """The prior is flat and the likelihood is a parabola, so only the support stops the refit."""

    def model(y):
        means = numpyro.sample("means", dist.ImproperUniform(support, (), (2,)))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Normal(means).to_event(1), obs=y)

    y = inside + np.outer([-1, 1, 0, 0], [1, -1]) / 2
    weights = np.array([[1, 1, 2, 0], [3, 0, 1, 0], [0, 3, 1, 0]])
    with pytest.warns(hoij.AccuracyWarning, match="1 of 3 refits"):
        refits = hoij.refit(hoij.from_numpyro(model, y), weights)
    means = weights @ y / 4
    assert refits.ok.tolist() == support(means).reshape(3, -1).all(axis=1).tolist()
    assert_allclose(refits.theta["means"][refits.ok], means[refits.ok], atol=1e-4)


def test_a_support_with_a_latent_end_is_read_in_double_precision():
    def model(y):
        most = numpyro.sample("most", dist.Gamma(9, 1))
        mean = numpyro.sample("mean", dist.Uniform(0, most))
        numpyro.sample("y", dist.Normal(mean), obs=y)

    assert hoij.from_numpyro(model, Y).theta == pytest.approx({"most": 7, "mean": Y.mean()}, rel=1e-9)
