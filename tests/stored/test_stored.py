import copy
import dataclasses
import pickle
import pickletools
from functools import cache, partial
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as lm

import hoij
from hoij import Problem, causal, models
from tests.helpers import D, N, glm_case, logistic_loss, mean_fit, with_intercept
from tests.stored import program

FILES = sorted(Path(__file__).parent.glob("*.pickle"))
METHODS = ("bca", "bc", "percentile", "basic", "normal", "studentized", "max-t")
fresh, later = cache(program.results), cache(program.later_results)


def assert_same(found, expected):
    """Every public field, to the tolerance. Another release may reach it by another method."""
    if isinstance(expected, Problem):
        return assert_same(hoij.fit(found), hoij.fit(expected))
    assert type(found) is type(expected) and repr(found) and len(found.to_frame()) == len(expected.to_frame())
    for name in (field.name for field in dataclasses.fields(expected)):
        ours, theirs = getattr(found, name), getattr(expected, name)
        if hasattr(theirs, "to_frame") and dataclasses.is_dataclass(theirs):
            assert_same(ours, theirs)
        elif not name.startswith("_") and name not in ("error", "method"):
            for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
                assert not isinstance(a, np.ndarray) or not a.flags.writeable
                (
                    partial(assert_allclose, rtol=3e-3, atol=1e-3)
                    if np.asarray(b).dtype.kind == "f"
                    else assert_array_equal
                )(a, b)
    if isinstance(expected, hoij.Fit):
        assert_allclose(hoij.influence(found), hoij.influence(expected), atol=1e-10)
        assert jax.tree.structure(hoij.taylor(found, np.ones(found.n), 0)) == jax.tree.structure(expected.theta)
    if isinstance(expected, hoij.CrossValidation):
        assert abs(found.compare(expected).mean) < 1e-3
    if isinstance(expected, hoij.Bootstrap):
        assert_array_equal(found.weights(), expected.weights())
        for method in METHODS:
            assert_allclose(
                found.confidence_interval(0.5, method), expected.confidence_interval(0.5, method), rtol=1e-3
            )


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_stored_files_open_whole(path):
    stored = pickle.loads(path.read_bytes())
    expected = fresh() | (later() if "more" in path.name else {})
    assert len(stored) == (8 if path.name.startswith("format-1") else len(expected))
    for name, data in stored.items():
        assert_same(pickle.loads(data), expected[name])
    if "formula fit" in stored:
        new = program.FRAME[:3].assign(firm=2)
        assert_allclose(pickle.loads(stored["formula fit"]).predict(new), expected["formula fit"].predict(new))


def test_a_pickle_names_only_public_things_and_a_copy_is_whole():
    for result in fresh().values():
        data = pickle.dumps(result)
        words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
        assert [word for word in words if word.startswith(("hoij.", "jax", "pandas"))] == []
        for again in (pickle.loads(data), copy.deepcopy(result), copy.copy(result)):
            assert again is not result
            assert_same(again, result)


def every_problem():
    X, y, _, _ = glm_case()
    x, counts, frame = with_intercept(X), glm_case("poisson")[1] ** 2, pd.DataFrame(X, columns=list("abc"))
    classes, weight = pd.Categorical(np.array(["z", "y", "x"])[np.arange(N) % 3], ["z", "y", "x"]), np.arange(N) % 4
    yield Problem.from_loss(logistic_loss, (x, y), penalty=lambda t: t @ t), np.zeros(D)
    yield Problem.from_index(lambda eta, y: (eta - y) ** 2, frame, y), None
    yield Problem.from_equation(lambda m, w: w @ (y - m), N), 0.0
    yield Problem.from_score(lambda m, x: [x[0] - m[0], x[1] - m[1]], X), [np.zeros(()), np.zeros(())]
    yield Problem.from_objective(lambda m, w, y: w @ (y - m) ** 2, N, data=y), 0.0
    yield models.glm(frame, y, "binomial", link="probit", offset=X[:, 0], sample_weight=weight), None
    yield models.multinomial(frame, classes, l2=1.0), None
    yield models.negative_binomial(X, counts), None
    yield models.robust(X, counts, threshold=2.0), None
    yield models.cox(frame, counts, y, ties="efron"), None
    yield models.iv(X[:, 0] + X[:, 1], y, frame), None
    yield models.gmm(lambda m, row: row - m, X), 0.0
    yield models.u_statistic(lambda a, b, c: a + b * c, counts, degree=3, n_tuples=3000, rng=None), None
    yield models.u_process(lambda m, a, b: (m - a - b) ** 2, y), 0.0
    yield causal.aipw(X[:, 0], counts, y, outcome_X=X[:, 1]), None
    yield causal.ipw(X[:, 0], counts, y, normalize=True), None
    yield causal.outcome_regression(X[:, 0], counts, y, missing=True), None
    for estimator, response in (
        (lm.LogisticRegression(class_weight="balanced"), classes),
        (lm.PoissonRegressor(), counts),
    ):
        yield hoij.from_sklearn(estimator.fit(frame, response), frame, response)._problem, None


@pytest.mark.filterwarnings("ignore:The kernel looks degenerate")
def test_every_problem_and_its_fit_can_be_stored():
    for problem, init in every_problem():
        fit = hoij.fit(problem, init)
        assert_same(pickle.loads(cloudpickle.dumps(fit)), fit)


def test_workers_take_and_return_them():
    fit = fresh()["fit"]
    tasks = [
        joblib.delayed(hoij.bootstrap)(fit, n_resamples=60, rng=0),
        joblib.delayed(models.glm)(program.FRAME.x, program.FRAME.y, "poisson"),
    ]
    result, problem = joblib.Parallel(2)(tasks)
    assert_same(result, hoij.bootstrap(fit, n_resamples=60, rng=0))
    assert problem.n == program.N


def test_an_opened_fit_keeps_its_index_and_works_under_jit():
    fit = pickle.loads(pickle.dumps(fresh()["fit"]))
    assert_allclose(jax.jit(lambda w: hoij.taylor(fit, w, 1))(jnp.ones(program.N)), fit.theta, rtol=1e-6)
    hoij.covariance(fit, groups=program.FRAME.y)
    with pytest.raises(hoij.InputError, match="different indexes"):
        hoij.covariance(fit, groups=program.FRAME.y.sort_index())


def test_a_function_that_has_changed_is_noticed():
    shift = np.zeros(1)
    fit = hoij.fit(Problem.from_score(lambda mean, x: x + shift - mean, np.arange(9.0)), 0.0)
    result = hoij.bootstrap(mean_fit(np.arange(9.0)), n_resamples=50, rng=0, statistic=lambda mean: mean + shift)
    shift += 1
    fit, result = pickle.loads(cloudpickle.dumps((fit, result)))
    assert fit.theta == 4
    for use in (lambda: hoij.jackknife(fit), result.confidence_interval):
        with pytest.raises(hoij.InputError, match="has changed"):
            use()


def test_a_later_format_is_refused():
    state = fresh()["difference"].__getstate__() | {"format": 99}
    with pytest.raises(hoij.InputError, match="Upgrade hoij"):
        object.__new__(hoij.Difference).__setstate__(state)
