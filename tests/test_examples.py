"""Every script in examples/ runs, and shows what it claims to."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from statsmodels.discrete.discrete_model import Probit

import hoij


def demo(found):
    assert round(found["held_out"].mean, 5) == 0.07567
    assert found["resampled"].refits.ok.all()


def jackboot(found):
    assert found["coverage"]["multinomial"] < found["coverage"]["jackboot"] < 0.95


def clusters(found):
    overall = {key: np.mean([row[key] for row in found["coverage"].values()]) for key in found["coverage"]["10 equal"]}
    assert max(overall["sandwich, t"], overall["percentile"]) + 0.03 < overall["jackknife"] < 0.97


def higher_orders(found):
    rates, fit = found["replicates"], found["fit"]
    bias = {name: values.mean() - fit.theta for name, values in rates.items()}
    gap = {
        name: np.abs(np.quantile(values, [0.025, 0.975]) - np.quantile(rates["exact"], [0.025, 0.975])).max()
        for name, values in rates.items()
    }
    assert rates["order 1"].var() == pytest.approx(hoij.covariance(fit)[0, 0], rel=0.03)
    assert abs(bias["order 1"]) < 0.1 * bias["exact"]
    assert gap["default"] < 1e-4 < gap["order 3"] < gap["order 2"] < gap["order 1"]


def network(found):
    assert found["held_out"].refits.ok.mean() > 0.98
    assert found["training"] < found["held_out"].mean < 0.6


def one_prediction(found):
    X, y = np.column_stack([found["images"], np.ones(len(found["images"]))])[:1000], found["digits"][:1000]

    def margin_without(rows):
        kept = ~np.isin(np.arange(1000), rows)
        model = LogisticRegression(solver="newton-cg", fit_intercept=False, tol=1e-10).fit(X[kept], y[kept])
        return (model.coef_[found["answer"]] - model.coef_[found["truth"]]) @ np.append(found["image"], 1)

    row, whole = found["effects"].argmin(), margin_without([])
    assert found["effects"][row] == pytest.approx(margin_without(row) - whole, rel=1e-3)
    assert margin_without(found["culprits"].rows) < 0 < whole


def published_cross_validation(found):
    errors = [result.mean for result in found["held_out"].values()]
    assert errors == pytest.approx([24.23151, 19.24821, 19.33498, 19.42443, 19.03321], abs=2e-5)  # As R prints them.
    assert np.round(errors, 2).tolist() == list(found["PUBLISHED"].values())


def published_selection(found):
    for step, published in found["PUBLISHED"].items():
        for value, estimate in zip(published.values(), found["fit"].theta[step], strict=True):
            assert round(estimate, max(len(str(value).partition(".")[2]), 3)) == value
    Z, X, works, log_wage = (found[name] for name in ("Z", "X", "works", "log_wage"))

    def two_steps(rows):
        index = Z[rows] @ Probit(works[rows], Z[rows]).fit(found["fit"].theta["work"], disp=False).params
        regressors, seen = np.column_stack([X[rows], norm.pdf(index) / norm.cdf(index)]), works[rows] == 1
        return np.linalg.lstsq(regressors[seen], log_wage[rows][seen])[0]

    refits = np.array([two_steps(np.arange(len(Z)) != row) for row in range(len(Z))])
    assert found["errors"]["wage"] == pytest.approx(refits.std(axis=0) * np.sqrt(len(Z) - 1), rel=1e-4)


def forest(found):
    assert found["result"].reliable


def bagged_statistics(found):
    assert found["ratios"] == pytest.approx([1, 1, found["exact"]], rel=0.2)
    assert (found["exact"], found["printed"]) == pytest.approx((0.5, 0.25), abs=0.02)


def u_statistics(found):
    assert 0 < found["low"] < found["tau"].theta < found["high"]
    assert found["logit"].theta["bmi"] > 0


def spectra(found):
    assert found["right"] == 1 and found["origins"].refits.ok.all()
    assert found["path"].scores.min() < 0.1 * found["glucose"].var()


def treatment_effect(found):
    effects, errors = np.array(list(found["effects"].values())).T
    assert np.ptp(effects) < errors.min()


LONG = ("clusters", "jackboot", "one_prediction", "treatment_effect", "u_statistics")
SCRIPTS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.long] if path.stem in LONG else [])
    for path in sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_example(script, capsys):
    globals()[script.stem](runpy.run_path(str(script)))
    assert capsys.readouterr().out
