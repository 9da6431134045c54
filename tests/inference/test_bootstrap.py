import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from benchmarks import exact
from hoij import AccuracyWarning, InputError
from hoij._weights import counts
from tests.helpers import N, glm_case, mean_fit, standard_errors, true_errors

X = np.random.default_rng(0).exponential(size=30)
SE = X.std() / 30**0.5


def scipy_bootstrap(samples, statistic, **options):
    """SciPy 1.14 has no `rng`."""
    generator = np.random.default_rng(0)
    return scipy.stats.bootstrap(samples, statistic, n_resamples=50_000, random_state=generator, **options)


@pytest.fixture(scope="module")
def fit():
    return mean_fit(X)


@pytest.fixture(scope="module")
def large(fit):
    return hoij.bootstrap(fit, n_resamples=20_000, rng=0)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_agree_with_scipy(large, method, alternative):
    expected = scipy_bootstrap((X,), np.mean, method=method, alternative=alternative)
    assert_allclose(
        large.confidence_interval(0.95, method, alternative=alternative), expected.confidence_interval, atol=0.1 * SE
    )
    assert large.standard_error == pytest.approx(expected.standard_error, rel=0.02)


def test_normal_bias_corrected_and_abc_intervals(fit, large):
    assert_allclose(
        large.confidence_interval(0.9, "normal"),
        X.mean() + np.array([-1.6449, 1.6449]) * large.standard_error,
        rtol=1e-4,
    )
    levels = scipy.stats.norm.cdf(
        2 * scipy.stats.norm.ppf(np.mean(large.distribution < X.mean())) + np.array([-1.96, 1.96])
    )
    assert_allclose(large.confidence_interval(method="bc"), np.quantile(large.distribution, levels), rtol=1e-3)
    assert_allclose(hoij.abc_interval(fit), large.confidence_interval(), atol=0.1 * SE)


def test_abc_equals_finite_differences_for_a_penalised_model():
    _, _, fit, solve = glm_case(l2=2.0)

    def T(w):
        return np.exp(solve(w, fit.theta)[1])

    h, norm = 1e-2, scipy.stats.norm
    up, down = (np.array([T(1 + sign * h * step) for step in np.eye(N) - 1 / N]) for sign in (1, -1))
    first, centre = (up - down) / (2 * h), T(np.ones(N))
    sigma, bias = np.linalg.norm(first), np.sum(up + down - 2 * centre) / h**2 / 2
    a, direction = np.sum(first**3) / 6 / sigma**3, first / sigma
    quadratic = (T(1 + h * direction) + T(1 - h * direction) - 2 * centre) / (2 * sigma * h**2)
    z = norm.ppf(2 * norm.cdf(a) * norm.cdf(quadratic - bias / sigma)) + norm.ppf([0.025, 0.975])
    expected = [T(1 + length * direction) for length in z / (1 - a * z) ** 2]
    assert_allclose(hoij.abc_interval(fit, statistic=lambda theta: jnp.exp(theta[1])), expected, rtol=1e-4)


@pytest.mark.parametrize("groups", [None, np.arange(30) // 2])
def test_the_studentized_interval_by_hand(fit, groups):
    result = hoij.bootstrap(fit, n_resamples=500, rng=0, groups=groups)
    x, w = (X, result.weights()) if groups is None else (X.reshape(15, 2).mean(axis=1), result.weights()[:, ::2])
    means = w @ x / len(x)
    t = (means - x.mean()) / np.sqrt(np.sum(w * (x - means[:, None]) ** 2, axis=1)) * len(x)
    expected = x.mean() - np.quantile(t, [0.975, 0.025]) * x.std() / len(x) ** 0.5
    assert_allclose(result.confidence_interval(method="studentized"), expected, rtol=1e-6)


def test_max_t_covers_all_entries_at_once():
    result = hoij.bootstrap(
        glm_case()[2], rng=0, statistic=lambda theta: {"slopes": theta[1:], "odds": jnp.exp(theta[0])}
    )
    low, high = result.confidence_interval(0.9, "max-t")
    inside = jax.tree.map(lambda value, a, b: (a <= value) & (value <= b), result.distribution, low, high)
    assert np.mean(inside["slopes"].all(axis=1) & inside["odds"]) == pytest.approx(0.9, abs=0.002)


@pytest.mark.parametrize(
    "scheme", ["poisson", "bayesian", "gaussian", "rademacher", "subsample", "circular", "jackboot"]
)
def test_each_scheme_gives_exact_refits_with_the_sandwichs_spread(scheme):
    features, y, fit, _ = glm_case("gaussian")
    x = exact.with_intercept(features)
    result = hoij.bootstrap(fit, rng=0, scheme=scheme)
    solve = lambda w, _: np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)  # noqa: E731
    assert true_errors(fit, result.refits.theta[:50], result.weights()[:50], solve).max() < 1e-3
    assert_allclose(result.standard_error, standard_errors(fit, lags=4 * (scheme == "circular")), rtol=0.12)


@pytest.mark.parametrize("size", [6, 24])
def test_subsamples_are_rescaled(fit, size):
    result = hoij.bootstrap(fit, n_resamples=5000, rng=0, scheme="subsample", subsample_size=size)
    assert np.all(np.count_nonzero(result.weights(), axis=1) == size)
    assert result.standard_error == pytest.approx(X.std(ddof=1) / 30**0.5, rel=0.03)


@pytest.mark.parametrize("scheme", ["moving", "circular", "stationary"])
def test_blocks_see_serial_correlation(scheme):
    x = np.convolve(np.random.default_rng(0).normal(size=603), np.ones(4), "valid")
    fit = mean_fit(x)
    result = hoij.bootstrap(fit, rng=0, scheme=scheme, block_length=15)
    assert_array_equal(result.weights().sum(axis=1), 600)
    assert result.standard_error == pytest.approx(standard_errors(fit, lags=14)[0], rel=0.12)
    assert np.ptp(result.confidence_interval()) > 1.6 * 2 * 1.96 * standard_errors(fit)[0]


def test_bca_adjusts_for_the_skewness_of_other_weights():
    fit = mean_fit(np.random.default_rng(1).lognormal(size=600))
    target, se = hoij.abc_interval(fit), standard_errors(fit)[0]
    for scheme in ("bayesian", "gaussian"):
        result = hoij.bootstrap(fit, n_resamples=30_000, rng=0, scheme=scheme)
        assert np.mean(result.confidence_interval()) == pytest.approx(np.mean(target), abs=0.04 * se)


@pytest.mark.parametrize("scheme", ["multinomial", "jackboot", "smoothed"])
def test_hesterbergs_methods_make_the_variance_of_a_mean_unbiased(scheme):
    x = np.array([[0.3, 2.0], [1.9, 1.1], [0.7, 0.4], [4.2, 5.0], [1.1, 2.5]])
    result = hoij.bootstrap(mean_fit(x), n_resamples=30_000, rng=0, scheme=scheme)
    assert_allclose(np.cov(result.distribution.T), np.cov(x.T, ddof=scheme != "multinomial") / 5, rtol=0.025)


def test_jackboot_omits_each_row_in_turn(fit):
    weights = hoij.bootstrap(fit, n_resamples=3000, rng=0, scheme="jackboot", omit=15).weights()
    assert_array_equal(weights.sum(axis=1), 30)
    assert not np.any(weights[::2] * weights[1::2])  # Two resamples in a row omit complementary halves.


def test_smoothed_refits_solve_the_noisy_resample():
    features, _, fit, _ = glm_case()
    result = hoij.bootstrap(
        fit, n_resamples=20, rng=0, scheme="smoothed", columns=["x0", "x2"], noise_covariance=np.eye(2) / 10
    )
    rows = result._scheme.batch(np.arange(20))["rows"]
    assert np.isin(rows["x"][..., 2], features[:, 1]).all() and not np.isin(rows["x"][..., 1], features[:, 0]).any()
    truth = [
        exact.glm(x, y, "binomial", 0, np.ones(N), fit.theta) for x, y in zip(rows["x"], rows["data"]["y"], strict=True)
    ]
    assert np.abs((result.distribution - truth) / standard_errors(fit)).max() < 1e-3


def test_strata_give_mirrored_intervals_when_swapped():
    rng = np.random.default_rng(0)
    a, b = rng.exponential(size=30), 3 * rng.exponential(size=12)

    def interval(first, second):
        sample = np.repeat([0, 1], [len(first), len(second)])
        problem = hoij.Problem.from_loss(lambda m, row: (row[0] - m[row[1]]) ** 2, (np.append(first, second), sample))
        options = {"n_resamples": 20_000, "rng": 0, "strata": sample, "statistic": lambda m: m[0] - m[1]}
        result = hoij.bootstrap(hoij.fit(problem, np.zeros(2)), **options)
        assert_array_equal(result.weights()[:, sample == 0].sum(axis=1), len(first))
        return np.array(result.confidence_interval())

    expected = scipy_bootstrap((a, b), lambda a, b, axis: a.mean(axis) - b.mean(axis))
    assert_allclose(interval(a, b), expected.confidence_interval, atol=0.15 * expected.standard_error)
    assert_allclose(-interval(b, a)[::-1], expected.confidence_interval, atol=0.15 * expected.standard_error)


def test_small_strata_warn_and_the_jackboot_mends_them(fit):
    pairs, rows = np.arange(30) // 2, np.arange(30)
    right = np.linalg.norm(X[::2] - X[1::2]) / 30
    for scheme, short in (("multinomial", 29), ("bayesian", 42)):
        with pytest.warns(AccuracyWarning, match=f"{short}% too small. Use scheme='rao-wu' or 'jackboot'"):
            result = hoij.bootstrap(fit, strata=pairs, scheme=scheme, rng=0)
        assert result.standard_error == pytest.approx(right * (1 - short / 100), rel=0.05)
    assert hoij.bootstrap(fit, strata=pairs, scheme="jackboot", rng=0).standard_error == pytest.approx(right, rel=0.05)
    with pytest.warns(AccuracyWarning, match="as few as 1 groups.*Merge each stratum of one"):
        hoij.bootstrap(fit, groups=pairs, strata=np.minimum(pairs, 4), rng=0)
    for harmless in (rows // 10, rows < 1):  # A warning would be an error here.
        hoij.bootstrap(fit, strata=harmless, rng=0)


def test_a_cluster_bootstrap_is_the_bootstrap_of_cluster_means(fit):
    clustered = hoij.bootstrap(fit, rng=0, groups=np.arange(30) // 2)
    of_means = hoij.bootstrap(mean_fit(X.reshape(15, 2).mean(axis=1)), rng=0)
    assert_allclose(clustered.confidence_interval(), of_means.confidence_interval())


def test_thin_tails_and_ties_are_declared(fit):
    few = hoij.bootstrap(mean_fit(np.tile(X, 10)), n_resamples=50, rng=0)
    with pytest.warns(AccuracyWarning, match="tails are thin"):
        assert np.isfinite(few.confidence_interval()).all()
    clipped = hoij.bootstrap(fit, rng=0, statistic=lambda mean: jnp.maximum(mean - X.mean() - SE, 0))
    with pytest.warns(AccuracyWarning, match="percentile interval is given"):
        assert clipped.confidence_interval() == clipped.confidence_interval(method="percentile")


@pytest.mark.parametrize("method", ["bca", "bc"])
@pytest.mark.parametrize("model", ["mean", "logit"])
def test_replicates_tie_to_within_the_refits_error(model, method):
    x = 1.0 * (np.arange(N) < 13)
    if model == "mean":
        result = hoij.bootstrap(mean_fit(x), rng=0)
    else:
        fit = hoij.fit(hoij.models.glm(np.empty((N, 0)), x, "binomial"))
        result = hoij.bootstrap(fit, rng=0, statistic=lambda theta: jax.nn.sigmoid(theta[0]))
    successes, norm = result.weights() @ x, scipy.stats.norm
    bias = norm.ppf(np.mean(successes < 13) + np.mean(successes == 13) / 2)
    acceleration = scipy.stats.skew(x) / 6 / N**0.5 if method == "bca" else 0
    for level in np.linspace(0.5, 0.95, 10):
        z = bias + norm.ppf([(1 - level) / 2, (1 + level) / 2])
        expected = np.quantile(successes, norm.cdf(bias + z / (1 - acceleration * z))) / N
        assert_allclose(result.confidence_interval(level, method), expected, atol=1e-4)


def test_rounding_is_not_taken_for_spread(fit):
    rare = hoij.bootstrap(mean_fit(0.1 + 0.7 * (np.arange(30) < 2)), rng=0)
    constant = np.count_nonzero(rare.weights()[:, :2].sum(axis=1) == 0)
    with pytest.warns(AccuracyWarning, match=f"^{constant} resamples have a standard error of zero"):
        rare.confidence_interval(method="studentized")
    alone = hoij.bootstrap(fit, rng=0).confidence_interval(method="max-t")
    beside = hoij.bootstrap(fit, rng=0, statistic=lambda mean: np.array([mean, np.sin(mean) ** 2 + np.cos(mean) ** 2]))
    assert_allclose(np.array(beside.confidence_interval(method="max-t"))[:, 0], alone)


def test_every_kind_of_seed_is_reproducible(fit):
    for make in (lambda: 1, lambda: np.random.default_rng(1), lambda: jax.random.key(1), lambda: jax.random.PRNGKey(1)):
        first, second = (hoij.bootstrap(fit, n_resamples=count, rng=make()).weights() for count in (10, 100))
        assert_array_equal(first, second[:10])


def test_counts_have_their_exact_distributions():
    rng = np.random.default_rng(0)
    for draws, law in (
        (counts.poisson(rng, 1.0, 2000, 1001), scipy.stats.poisson(1)),
        (counts.multinomial(rng, 100_000, 20), scipy.stats.binom(20, 1 / 20)),
    ):
        expected = draws.size * np.append(law.pmf(range(7)), law.sf(6))
        assert scipy.stats.chisquare(np.bincount(np.minimum(draws, 7).ravel()), expected).pvalue > 1e-3
    assert_array_equal(draws.sum(axis=1), 20)
    assert_allclose(np.cov(draws.T), np.eye(20) - 1 / 20, atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "wild"}, "Choose one of"),
        ({"scheme": "poisson", "strata": np.arange(30) % 2}, "`strata` has no meaning"),
        ({"block_length": 3}, "'moving', 'circular', 'stationary'"),
        ({"groups": np.arange(30) // 2, "strata": np.arange(30) % 2}, "span several strata"),
        ({"scheme": "smoothed", "columns": ["age"]}, "Choose from data"),
        ({"rng": "seed"}, "Pass a seed"),
    ],
)
def test_options_that_make_no_sense(fit, options, message):
    with pytest.raises(InputError, match=message):
        hoij.bootstrap(fit, **options)


def test_an_opaque_problem_cannot_be_smoothed():
    with pytest.raises(InputError, match="not a sum over rows"):
        hoij.bootstrap(hoij.fit(hoij.Problem.from_equation(lambda m, w: w @ (X - m), 30), 0.0), scheme="smoothed")
