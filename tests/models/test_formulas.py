import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hoij
from hoij.models import glm
from tests.helpers import N, with_intercept


def table():
    rng = np.random.default_rng(0)
    columns = {"age": rng.integers(20, 90, N), "school": rng.integers(8, 20, N), "x": rng.normal(size=N)}
    return pd.DataFrame(columns | {"g": rng.integers(3, size=N), "t": rng.uniform(1, 3, N), "y": rng.poisson(9, N)})


def least_squares(y, *columns):
    return np.linalg.lstsq(with_intercept(np.column_stack(columns).astype(float)), np.asarray(y, float))[0]


def theta(problem):
    return hoij.fit(problem).theta


@pytest.mark.parametrize("library", [pd, pl])
def test_a_formula_computes_in_float64(library):
    f = table()
    frame = library.DataFrame({name: f[name].to_numpy(np.int8) for name in ("age", "school", "g", "y")})
    years = f.school.to_numpy(np.int8)
    cases = {
        "age * school": (f.age, f.school, f.age * f.school),
        "age + I(age**2) + I(years**2)": (f.age, f.age**2, years.astype(int) ** 2),
        "I(age**11 / 1e20) + I(school**-1) + I((age > 50) & (school > 12))": (
            f.age**11.0 / 1e20,
            1 / f.school,
            (f.age > 50) & (f.school > 12),
        ),
        "I(g & 1) + I(years[g]) + Q('age')": (f.g & 1, years[f.g], f.age),
    }
    for right, columns in cases.items():
        assert_allclose(theta(glm.from_formula(f"y ~ {right}", frame, "gaussian")), least_squares(f.y, *columns))
    assert hoij.fit(glm.from_formula("y ~ age + C(g)", frame, "gaussian")).names[2:] == ("C(g)[T.1]", "C(g)[T.2]")


@pytest.mark.parametrize("select", [lambda f: f.sample(frac=1, random_state=0), lambda f: f[f.age > 25]])
def test_series_from_the_callers_scope_are_aligned_by_label(select):
    whole = table()
    frame, extra, kind = select(whole), whole.x, whole.g == 1

    def within(values):
        return values - values.groupby(whole.g).transform("mean")

    rows = frame.index
    expected = least_squares(frame.y, extra[rows], frame.t * extra[rows], within(frame.age)[rows])
    assert_allclose(theta(glm.from_formula("y ~ extra + I(t * extra) + within(age)", frame, "gaussian")), expected)
    expected = least_squares(frame.y, extra[rows] - extra[rows].mean(), kind[rows], frame.t)
    assert_allclose(theta(glm.from_formula("y ~ center(extra) + C(kind) + t", frame, "gaussian")), expected)


@pytest.mark.parametrize("right", ["center(x) + scale(age) + g", "poly(x, 2) + age", "bs(x, df=3)", "C(level)"])
@pytest.mark.parametrize("gap", ["x", "y", "t", "school"])
def test_a_row_with_a_missing_value_is_dropped_first(right, gap):
    frame = table().astype(float)
    row = frame.x.idxmax()
    frame["level"] = pd.Categorical(np.where(frame.index == row, "lonely", frame.g))
    frame.loc[row, [gap, "y"] if gap == "x" and right == "C(level)" else gap] = np.nan
    options = {"offset": "t", "sample_weight": "school"}
    found, expected = (
        glm.from_formula(f"y ~ {right}", each, "gaussian", **options) for each in (frame, frame.dropna())
    )
    assert found.n == N - 1
    assert_allclose(theta(found), theta(expected))


def test_an_expression_sees_the_rows_that_are_dropped():
    frame = table().astype(float)
    frame.loc[5, "y"], frame.loc[9, "t"] = np.nan, np.nan
    used = frame.assign(before=frame.x.shift(), t=frame.t.fillna(0)).dropna()
    expected = least_squares(used.y, used.before, used.t, used.age)
    assert_allclose(theta(glm.from_formula("y ~ lag(x) + I(t.fillna(0)) + age", frame, "gaussian")), expected)


def test_an_offset_may_be_a_term():
    frame = table()
    expected = theta(glm(frame[["x", "age", "g"]], frame.y, "poisson", offset=np.log(frame.t) + frame.x))
    for options in ({"offset": "x"}, {"offset": frame.x}):
        assert_allclose(
            theta(glm.from_formula("y ~ x + offset(np.log(t)) + age + g", frame, "poisson", **options)), expected
        )
    with pytest.raises(hoij.InputError, match="takes no offset"):
        hoij.models.robust.from_formula("y ~ x + offset(t)", frame)
    with pytest.raises(hoij.InputError, match="no coefficient"):
        glm.from_formula("y ~ x:offset(t)", frame, "poisson")


def test_columns_that_are_not_used_are_not_read():
    f = table()
    frame = pl.from_pandas(f).with_columns(pl.struct("x", "t").alias("both"), pl.concat_list("x", "t").alias("list"))
    assert_allclose(theta(glm.from_formula("y ~ x + t + age", frame, "gaussian")), least_squares(f.y, f.x, f.t, f.age))
    assert_allclose(
        theta(glm.from_formula("y ~ .", f[["x", "t", "age", "y"]], "gaussian")), least_squares(f.y, f.x, f.t, f.age)
    )
    with pytest.raises(hoij.InputError, match=r"both.*real numbers"):
        glm.from_formula("y ~ both", frame, "gaussian")


def test_weak_instruments_are_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=["z1", "z2", "c", "shock"])
    frame = frame.eval("p = z1 + z2 + shock").eval("y = p + c + shock")
    with pytest.warns(hoij.AccuracyWarning, match=r"weak for .*c \(F = .*after the `\|`"):
        hoij.fit(hoij.models.iv.from_formula("y ~ p + c | z1 + z2", frame))
    noise = frame.assign(p=0.2 * frame.z1 + frame.shock)
    first_stage = N - 2, np.corrcoef(noise.p, noise.z1)[0, 1] ** 2
    with pytest.warns(
        hoij.AccuracyWarning, match=rf"for p \(F = {first_stage[0] * first_stage[1] / (1 - first_stage[1]):.2g}\)"
    ):
        hoij.fit(hoij.models.iv.from_formula("y ~ p | z1", noise))
    assert_allclose(theta(hoij.models.iv.from_formula("y ~ p + c | z1 + z2 + c", frame)), [0, 1, 1], atol=0.3)


def test_refits_hold_a_transforms_constants_fixed():
    frame = table()
    scaled, kept = (frame.x - frame.x.mean()) / frame.x.std(), frame.x < 1
    refit = hoij.refit(hoij.fit(glm.from_formula("y ~ scale(x) + t + age", frame, "gaussian")), kept, tol=1e-8)
    assert_allclose(refit.theta, least_squares(frame.y[kept], scaled[kept], frame.t[kept], frame.age[kept]))


@pytest.mark.parametrize("library", [pd, pl])
def test_integers_keep_their_digits_as_text(library):
    county = np.resize([1001, 1003, 6037, 10001, 10003], N)
    y, digits = table().y.to_numpy(), np.where(county < 10_000, 4, 5)
    frame = library.DataFrame({"county": county, "y": y})
    cases = {
        "I(county.astype(str).str.zfill(5).str.slice(0, 2))": (county == 6037, county > 10_000),
        "I(county.map('{}'.format).map(len)) + np.log(county**9)": (digits, 9 * np.log(county)),
        "I(county.astype(str) == '1003') + I(np.log(county) * county.astype(str).str.len())": (
            county == 1003,
            np.log(county) * digits,
        ),
    }
    for right, columns in cases.items():
        fit, expected = hoij.fit(glm.from_formula(f"y ~ {right}", frame, "gaussian")), least_squares(y, *columns)
        assert_allclose(fit.theta, expected)
        assert_allclose(fit.predict(frame[:3]), with_intercept(np.column_stack(columns))[:3] @ expected)
