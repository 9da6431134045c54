"""Every script in examples/ runs, and shows what it claims to."""

import runpy
from pathlib import Path

import numpy as np
import pytest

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


@pytest.mark.parametrize(
    "script", sorted((Path(__file__).parents[1] / "examples").glob("*.py")), ids=lambda path: path.stem
)
def test_example(script, capsys):
    globals()[script.stem](runpy.run_path(str(script)))
    assert capsys.readouterr().out
