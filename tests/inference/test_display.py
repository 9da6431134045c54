import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hoij
from tests.helpers import N, glm_case


def test_every_result_prints_converts_and_is_immutable():
    X, y, _, _ = glm_case()
    frame = pd.DataFrame(X, columns=["<b>&", "ok", "c"])
    fit = hoij.fit(hoij.models.glm(frame, y, "binomial"))
    named = [fit, hoij.jackknife(fit), hoij.bootstrap(fit, n_resamples=100, rng=0)]
    validated = hoij.cross_validate(fit)
    others = [validated, validated.refits, validated.compare(validated), hoij.refit(fit, np.ones(N))]
    others.append(hoij.tune(lambda l2: hoij.models.glm(X, y, "binomial", l2=l2), grid=np.geomspace(0.1, 10, 15)))
    for result in named + others:
        assert 3 <= len(repr(result).splitlines()) <= 18
        assert "<b>" not in result._repr_html_()
        assert isinstance(result.to_frame(), pd.DataFrame) and isinstance(
            result.to_frame(backend="polars"), pl.DataFrame
        )
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.mean = 0
    for result in named:
        assert "&lt;b&gt;&amp;" in result._repr_html_()
        assert result.to_frame()["name"].tolist() == ["intercept", "<b>&", "ok", "c"]
    for result in (*named[1:], validated):
        assert f"{np.sum(result.refits.method == 'corrected')} corrected" in repr(result) and "0 failed" in repr(result)
    np.testing.assert_array_equal(validated.refits.to_frame()["theta.ok"], validated.refits.theta[:, 2])
