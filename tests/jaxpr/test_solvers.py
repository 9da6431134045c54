"""Functions that hold a loop or a solver, or that call an incomplete gamma or beta function."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hoij
from hoij._jaxpr.retyping import in_float32
from hoij._problem.tracing import trace
from hoij._runtime.rows import map_rows
from tests.helpers import resamples

N = 40
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.uniform(size=N)])
Y = np.exp(X @ [0.2, 0.6]) + RNG.normal(size=N) / 5
W = resamples(N, 5)


def by_loop(eta):
    """exp(eta), as the sum of its series."""

    def add(state):
        k, term, total = state
        return k + 1, term * eta / k, total + term * eta / k

    return jax.lax.while_loop(lambda state: state[0] < 30 + jnp.abs(eta), add, (1, 1.0, 1.0))[2]


def by_root(eta, **options):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda u, eta: jnp.log(u) - eta, solver, jnp.ones(()), eta, **options).value


def by_ode(eta, adjoint=diffrax.ForwardMode(), **options):  # noqa: B008
    term, control = diffrax.ODETerm(lambda _, u, rate: rate * u), diffrax.PIDController(1e-11, 1e-11)
    path = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, eta, adjoint=adjoint, stepsize_controller=control, **options
    )
    return path.ys[0]


def stated(constructor, exp):
    def loss(theta, row):
        return (exp(row[0] @ theta) - row[1]) ** 2

    def objective(theta, w):
        return w @ jax.vmap(loss, (None, 0))(theta, (X, Y))

    def weighing_in_a_loop(theta, w):
        def add(state):
            return state[0] + 1, state[1] + w[state[0]] * loss(
                theta, (jnp.asarray(X)[state[0]], jnp.asarray(Y)[state[0]])
            )

        return jax.lax.while_loop(lambda state: state[0] < N, add, (0, 0.0))[1]

    return {
        "index": lambda: hoij.Problem.from_index(lambda eta, y: (exp(eta) - y) ** 2, X, Y),
        "loss": lambda: hoij.Problem.from_loss(loss, (X, Y)),
        "score": lambda: hoij.Problem.from_score(jax.jacfwd(loss), (X, Y)),
        "objective": lambda: hoij.Problem.from_objective(objective, N),
        "equation": lambda: hoij.Problem.from_equation(jax.jacfwd(objective), N),
        "weights in the loop": lambda: hoij.Problem.from_objective(weighing_in_a_loop, N),
        "l1": lambda: hoij.Problem.from_loss(loss, (X, Y), l1=0.3),
    }[constructor]()


def assert_like_the_closed_form(constructor, exp, start=(0.1, 0.5)):
    options = {"follow": "descent"} if constructor == "l1" else {}
    fit = hoij.fit(stated(constructor, exp), np.array(start), **options)
    closed = hoij.fit(stated("l1" if options else "loss", jnp.exp), np.array([0.1, 0.5]), **options)
    assert_allclose([fit.theta, fit.standard_error], [closed.theta, closed.standard_error], 1e-6)
    refits = hoij.refit(fit, W)
    assert refits.ok.all()
    assert np.all(np.abs(refits.theta - hoij.refit(closed, W, tol=1e-7).theta) < 1e-3 * closed.standard_error)
    return fit, closed


@pytest.mark.parametrize(
    "constructor", ["index", "loss", "score", "objective", "equation", "weights in the loop", "l1"]
)
def test_a_while_loop_works_through_every_constructor(constructor):
    assert_like_the_closed_form(constructor, by_loop)


def test_a_loop_serves_whatever_differentiates_in_reverse():
    fit, closed = assert_like_the_closed_form("loss", by_loop)
    ours, theirs = (hoij.bootstrap(each, n_resamples=50, rng=0) for each in (fit, closed))
    assert_allclose(*(each.confidence_interval(0.8, "studentized") for each in (ours, theirs)), atol=1e-4)
    given = hoij.Problem.from_loss(lambda mean, y, k: (y - by_loop(k.sum()) * mean) ** 2, Y, given=np.zeros(3))
    assert_allclose(hoij.sensitivity(hoij.fit(given, 0.0)), np.full((1, 3), -Y.mean()))


@pytest.mark.parametrize(
    ("constructor", "exp", "options"),
    [
        ("loss", by_root, {"max_steps": 12}),
        ("index", by_ode, {"max_steps": 150}),
        pytest.param("equation", by_root, {}, marks=pytest.mark.long),
        pytest.param("objective", by_root, {}, marks=pytest.mark.long),
        pytest.param("objective", by_ode, {}, marks=pytest.mark.long),
        pytest.param("score", by_ode, {}, marks=pytest.mark.long),
    ],
)
def test_a_librarys_solver_works(constructor, exp, options):
    assert_like_the_closed_form(constructor, lambda eta: exp(eta, **options))


def value_and_slope(function, eta):
    return jax.value_and_grad(function)(eta)


def test_a_users_loop_is_never_run_in_float32():
    function = trace(by_loop, "exp", np.zeros(()))
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda eta: in_float32(jax.grad(function), eta))(0.1), np.exp(0.1), 1e-14)


def never_ending(eta):
    """exp(eta) for eta below 3, and otherwise a loop with no end."""
    return jax.lax.while_loop(lambda u: u > np.exp(3), lambda u: u, jnp.exp(eta))


@pytest.mark.parametrize(
    "exp", [never_ending, lambda eta: by_root(eta, max_steps=7), lambda eta: by_ode(eta, max_steps=60)]
)
def test_a_solver_that_fails_gives_nan_in_that_evaluation_alone(exp):
    found = map_rows(value_and_slope, (trace(exp, "exp", np.zeros(())),), np.array([0.5, 12.0]), width=1)
    assert_allclose(found, [[np.exp(0.5), np.nan]] * 2, 1e-8)


def test_a_trial_point_at_which_the_solver_fails_is_rejected():
    """Newton's first step is to about 3, where the solver needs more steps than it may take."""
    problem = hoij.Problem.from_loss(lambda eta, y: by_root(eta + 4, max_steps=8) / np.exp(4) - y * eta, Y / 20)
    assert_allclose(hoij.fit(problem, -4.5).theta, np.log(Y.mean() / 20))
    with pytest.raises(hoij.FitError, match="solver"):
        hoij.fit(hoij.Problem.from_loss(lambda eta, y: never_ending(eta + 5) - y * eta, Y), 0.0)


@pytest.mark.parametrize(
    ("exp", "remedy"),
    [
        (lambda eta: by_ode(eta, diffrax.RecursiveCheckpointAdjoint()), r"adjoint=diffrax.ForwardMode\(\)` to"),
        (lambda eta: by_root(eta, adjoint=optimistix.RecursiveCheckpointAdjoint()), "ImplicitAdjoint"),
        (lambda eta: odeint(lambda u, _: eta * u, 1.0, jnp.arange(2.0))[1], "Replace `odeint` by diffrax"),
    ],
)
def test_a_reverse_rule_is_refused_with_its_librarys_own_remedy(exp, remedy):
    with pytest.raises(hoij.InputError, match=remedy):
        hoij.fit(stated("index", exp))


def gamma_integral(a, b, x):
    return jax.scipy.special.gammainc(a, x) * jnp.exp(jax.lax.lgamma(a))


def beta_integral(a, b, x):
    return jax.scipy.special.betainc(a, b, x) * jnp.exp(jax.lax.lgamma(a) + jax.lax.lgamma(b) - jax.lax.lgamma(a + b))


@pytest.mark.parametrize(
    ("integral", "rest", "quantile"),
    [
        (gamma_integral, lambda b, x: np.exp(-x), lambda a, b, share: special.gammaincinv(a, share)),
        (beta_integral, lambda b, x: (1 - x) ** (b - 1), special.betaincinv),
    ],
)
def test_the_second_derivative_in_a_shape_is_a_moment_of_the_tail(integral, rest, quantile):
    """Each is the integral of x^(a - 1) times the `rest`, so two derivatives in a bring in log(x)^2."""
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-1, 4, (2, 30)))
    x = quantile(a, b, rng.uniform(0.01, 0.99, 30))

    def moment(a, b, x):
        return integrate.quad(lambda s: s**2 * np.exp(a * s) * rest(b, np.exp(s)), -np.inf, np.log(x), epsabs=0)[0]

    with jax.enable_x64(True):
        second = jax.grad(jax.grad(trace(integral, "integral", *np.zeros(3))))
        found = jax.jit(jax.vmap(jax.value_and_grad(second, 2)))(a, b, x)
    assert_allclose(found, [list(map(moment, a, b, x)), np.log(x) ** 2 * x ** (a - 1) * rest(b, x)], 1e-6)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:scipy")
def test_censored_likelihoods_fit_as_in_scipy():
    rng = np.random.default_rng(0)
    for name, truth, fixed in (("gamma", (3, 0, 2), {"floc": 0}), ("beta", (2, 3), {"floc": 0, "fscale": 1})):
        theirs, ours = getattr(stats, name), getattr(jax.scipy.stats, name)
        time, end = theirs.rvs(*truth, size=(2, 150), random_state=rng)
        y, seen = np.minimum(time, 1.2 * end), time <= 1.2 * end

        def loss(theta, row, ours=ours, name=name):
            shapes = (theta[0], 0, theta[1]) if name == "gamma" else theta
            return -jnp.where(row[1], ours.logpdf(row[0], *shapes), ours.logsf(row[0], *shapes))

        def solved(rows, theirs=theirs, y=y, seen=seen, fixed=fixed, name=name):
            guess = (2,) if name == "gamma" else (2, 2)
            found = theirs.fit(stats.CensoredData.right_censored(y[rows], ~seen[rows]), *guess, **fixed)
            return found[::2] if name == "gamma" else found[:2]

        fit = hoij.fit(hoij.Problem.from_loss(loss, (y, seen)), np.array([2.0, 2.0]))
        assert_allclose(fit.theta, solved(slice(None)), 1e-3)
        assert_allclose(hoij.refit(fit, 1.0 * (np.arange(150) >= 30)).theta, solved(slice(30, None)), 1e-3)


@pytest.mark.parametrize("function", [lambda x: jax.scipy.special.gammainc(1.0, x), lambda x: -jnp.expm1(-x)])
def test_a_distribution_function_has_its_slope_at_zero(function):
    y = np.linspace(0, 0.04, 9)
    problem = hoij.Problem.from_loss(lambda x, y: (function(x) - y) ** 2, y, bounds=(0, 0.9))
    assert_allclose(hoij.fit(problem, 0.0).theta, -np.log1p(-0.02), 1e-7)


@pytest.mark.parametrize(("a", "b", "x", "slope"), [(1, 3, 0, 3), (2, 3, 0, 0), (2, 1, 1, 2), (1, 2, 1, 0)])
def test_the_beta_density_at_the_ends(a, b, x, slope):
    with jax.enable_x64(True):
        traced = trace(lambda x: jax.scipy.special.betainc(1.0 * a, 1.0 * b, x), "f", np.zeros(()))
        assert jax.grad(traced)(1.0 * x) == slope


@pytest.mark.parametrize("y", [Y, 2 + 1e-8 * Y], ids=["noisy", "nearly exact"])
def test_a_bisection_is_refused_since_its_derivative_is_zero(y):
    def root(theta):
        def halve(ends):
            middle = sum(ends) / 2
            return jnp.where(middle**2 < theta, middle, ends[0]), jnp.where(middle**2 < theta, ends[1], middle)

        return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-13, halve, (0.0, 9.0))[0]

    problem = hoij.Problem.from_loss(lambda theta, y: (theta - y) ** 2 + (root(theta) - 1) ** 2 / 10, y)
    with pytest.raises(hoij.FitError, match="as in a bisection"):
        hoij.fit(problem, 2.0)
