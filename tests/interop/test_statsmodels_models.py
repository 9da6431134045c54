"""The statsmodels results that are not a GLM's, against statsmodels' own fits to resampled rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.robust.scale import HuberScale

import hoij

N, RNG = 150, np.random.default_rng(0)
X = RNG.normal(size=N)
FRAME = pd.DataFrame({"x": X, "g": RNG.choice(list("abc"), N), "s": RNG.integers(2, size=N), "o": RNG.random(N)})
FRAME["y"], FRAME["count"] = X + RNG.standard_t(3, N), RNG.negative_binomial(2, 1 / (1 + np.exp(X / 2)))
FRAME["grade"], FRAME["event"] = np.digitize(FRAME.y, [-1, 0, 1]), 1 * (RNG.random(N) < 0.7)
FRAME["time"] = np.ceil(5 * RNG.exponential(np.exp(-X / 2)))
FRAME["entry"] = RNG.integers(FRAME.time + 1)  # Some enter at their own time, and many at another's event.
NEWTON = {"method": "newton", "disp": False}


def ordered(frame, distr):
    frame = frame.assign(grade=pd.Categorical(frame.grade, ordered=True))
    results = OrderedModel.from_formula("grade ~ x + g", frame, distr=distr, offset=frame.o).fit(**NEWTON)
    return results, [*results.params[:3], *results.model.transform_threshold_params(results.params)[1:-1]]


def hazards(frame, **options):
    results = sm.PHReg.from_formula("time ~ x + g", frame, status="event", **options).fit()
    return results, results.params


def counts(frame):
    results = sm.NegativeBinomial.from_formula("count ~ x + g", frame, exposure=1 + frame.o).fit(gtol=1e-8, disp=False)
    return results, [*results.params[:-1], -np.log(results.params["alpha"])]


def classes(frame):
    results = sm.MNLogit.from_formula("grade ~ x + g", frame).fit(disp=False)
    return results, results.params.T


def huber(frame):
    results = sm.RLM.from_formula("y ~ x + g", frame).fit(scale_est=HuberScale(1.345, maxiter=500), tol=1e-12)
    return results, [*results.params, np.log(results.scale)]


MODELS = {
    "cox": hazards,
    "cox with entry": lambda frame: hazards(frame, entry="entry", strata="s", ties="efron"),
    "negative binomial": counts,
    "multinomial": classes,
    "ordered logit": lambda frame: ordered(frame, "logit"),
    "ordered probit": lambda frame: ordered(frame, "probit"),
    "huber": huber,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_refit_is_statsmodels_own_fit_to_the_resampled_rows(name):
    results, theta = MODELS[name](FRAME)
    fit = pickle.loads(pickle.dumps(hoij.from_statsmodels(results)))
    assert_allclose(fit.theta, theta, atol=1e-5)
    rows = np.random.default_rng(1).integers(N, size=N)
    expected = MODELS[name](FRAME.iloc[rows].reset_index(drop=True))[1]
    assert_allclose(hoij.refit(fit, np.bincount(rows, minlength=N)).theta, expected, atol=5e-4)


def test_predictions_are_statsmodels_own():
    new = FRAME[:6]
    for make, offset in (classes, None), (huber, None), (counts, 0), (MODELS["ordered probit"], 0):
        results = make(FRAME)[0]
        assert_allclose(hoij.from_statsmodels(results).predict(new, offset=offset), results.predict(new), atol=1e-5)
    results = hazards(FRAME)[0]
    assert_allclose(hoij.from_statsmodels(results).predict(new), np.exp(results.model.exog[:6] @ results.params))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("model", [sm.NegativeBinomial, sm.MNLogit, OrderedModel])
def test_a_loose_fit_is_confirmed_by_a_tighter_one_which_changes_nothing(model):
    x = FRAME[["x", "o"]] if model is OrderedModel else sm.add_constant(FRAME[["x", "o"]])
    results = model(FRAME["count" if model is sm.NegativeBinomial else "grade"], x).fit(method="nm", maxiter=3, disp=0)
    names = list(results.model.exog_names)
    with pytest.warns(hoij.AccuracyWarning, match="stopped early"):
        assert hoij.from_statsmodels(results).predict(x).shape[0] == N
    assert results.model.exog_names == names


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (lambda: sm.RLM(FRAME.y, FRAME.x).fit(), "HuberScale"),
        (lambda: sm.RLM(FRAME.y, FRAME.x).fit(scale_est=HuberScale()), "same threshold"),
        (lambda: sm.NegativeBinomial(FRAME["count"], FRAME.x, loglike_method="geometric").fit(disp=0), "'nb2'"),
        (
            lambda: sm.RLM(FRAME.y + 60 * (FRAME.x > 1.5), FRAME.x).fit(
                scale_est=HuberScale(1.345), update_scale=False
            ),
            "an option",
        ),
        (lambda: hazards(FRAME, offset="o")[0], "takes no offset"),
    ],
)
def test_another_model_is_refused(results, message):
    with pytest.raises(hoij.InputError, match=message):
        hoij.from_statsmodels(results())


@pytest.mark.parametrize("two_columns", [False, True])
def test_freq_weights_count_cases_if_asked(two_columns):
    y = np.column_stack([FRAME["count"], FRAME.grade + 1]) if two_columns else FRAME.event
    results = sm.GLM(y, sm.add_constant(FRAME.x), sm.families.Binomial(), freq_weights=1 + FRAME.s * 5).fit()
    fit = hoij.from_statsmodels(results, frequency=True)
    assert_allclose(hoij.covariance(fit, kind="model"), results.cov_params(), 1e-5)
    assert fit._centre.recipe.cases.total == (1 + FRAME.s * 5) @ (y.sum(axis=1) if two_columns else np.ones(N))
