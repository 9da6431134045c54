"""One table gives one answer, however it is written."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from hoij import InputError
from hoij.models import glm, multinomial
from tests.helpers import N, glm_case, mean_fit, standard_errors, with_intercept

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def written(rng, library, values):
    """A column in one of the types that can hold it."""
    if values.dtype.kind == "U":
        order = [*rng.permutation(np.unique(values)).tolist(), "unused"]
        if library is pl:
            return pl.Series(values).cast([pl.String, pl.Categorical, pl.Enum(order)][rng.integers(3)])
        types = [object, "string", "string[pyarrow]", pd.CategoricalDtype(order)]
        return pd.Series(values).astype(types[rng.integers(4)])
    if library is pl:
        return pl.Series(values).cast([pl.Int8, pl.UInt16, pl.Float32, pl.Decimal(9, 2)][rng.integers(4)])
    if rng.random() < 0.2:
        return pd.Series([Decimal(int(value)) for value in values])
    return pd.Series(values).astype([np.int8, "Int8", np.float32, "Float64", object, "int16[pyarrow]"][rng.integers(6)])


@pytest.mark.parametrize("seed", range(24))
def test_a_table_gives_one_answer_however_it_is_written(seed):
    rng = np.random.default_rng(0)
    table = {"age": rng.integers(20, 90, N), "code": rng.choice(["10", "20", "70"], N), "y": rng.poisson(9, N)}
    table |= {"weight": rng.integers(1, 4, N), "firm": rng.choice(list("abcdefghijkl"), N)}
    x = with_intercept(np.column_stack([table["age"], table["code"] == "20", table["code"] == "70"]))
    model = sm.WLS(table["y"], x, table["weight"])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": np.unique(table["firm"], return_inverse=True)[1]})

    rng = np.random.default_rng(seed)
    library, order = [pd, pl][seed % 2], rng.permutation(N)
    frame = library.DataFrame({name: written(rng, library, column[order]) for name, column in table.items()})
    if library is pd:
        pairs = pd.MultiIndex.from_arrays([order // 10, order % 10], names=["level", "level"])
        frame.index = [order, order // 3, [f"row {i}" for i in order], pairs][rng.integers(4)]
    if seed % 4 < 2:
        problem = glm.from_formula("y ~ age + code", frame, "gaussian", sample_weight="weight")
    else:
        problem = glm(frame[["age", "code"]], frame["y"], "gaussian", sample_weight=frame["weight"])
    fit = hoij.fit(problem)
    assert_allclose(fit.theta[1], expected.params[1], rtol=1e-9)
    assert_allclose(standard_errors(fit, groups=frame["firm"], kind="HC1")[1], expected.bse[1], rtol=1e-9)
    leverage = np.sum(np.linalg.qr(model.wexog)[0] ** 2, axis=1)
    held_out = table["y"] - expected.resid / (1 - leverage)
    assert_allclose(hoij.cross_validate(fit, tol=1e-6).predictions, held_out[order], rtol=1e-7)


def test_an_object_array_is_read_as_its_frame_is():
    X, y, _, _ = glm_case()
    frame = pd.DataFrame({"a": X[:, 0], "b": np.where(X[:, 1] > 0, "10", np.where(X[:, 2] > 0, "20", "70"))})
    assert_allclose(hoij.fit(glm(frame.to_numpy(), y, "binomial")).theta, hoij.fit(glm(frame, y, "binomial")).theta)


@pytest.mark.parametrize(
    "ordered", [lambda v: pd.Categorical(v, MONTHS), lambda v: pl.Series(v, dtype=pl.Enum(MONTHS))]
)
def test_groups_keep_their_declared_order_and_a_seed_its_weights(ordered):
    month = np.arange(N) // 10
    fit, names = mean_fit(np.sin(month / 2.0)), np.array(MONTHS)[month]
    sums = np.bincount(month, hoij.influence(fit)[:, 0])
    newey_west = sums @ sums + 2 * sum((1 - lag / 3) * sums[lag:] @ sums[:-lag] for lag in (1, 2))
    assert_allclose(hoij.covariance(fit, groups=ordered(names), lags=2), newey_west)
    for scheme, same in (("moving", month), ("multinomial", names)):
        weights = (
            hoij.bootstrap(fit, n_resamples=9, rng=0, scheme=scheme, groups=g).weights() for g in (ordered(names), same)
        )
        assert_array_equal(*weights)


def test_a_response_keeps_its_declared_order():
    X, y, fit, _ = glm_case()
    status = pd.Categorical(np.where(y, "case", "control"), ["control", "case"])
    assert_allclose(hoij.fit(glm(X, status, "binomial")).theta, fit.theta)
    assert_allclose(hoij.fit(glm(X, pd.Categorical(y, [1, 0]), "binomial")).theta, fit.theta)
    classes = hoij.fit(multinomial(X, pd.Series(status)))
    assert classes.names[0] == "case:intercept"
    assert_allclose(classes.theta[0], fit.theta)


def test_categories_in_a_users_data_are_coded_as_declared():
    frame = pd.DataFrame({"dose": pd.Categorical(["low", "high", "high", "mid"], ["low", "mid", "high"])})
    assert hoij.fit(hoij.Problem.from_score(lambda mean, row: row["dose"] - mean, frame), 0.0).theta == 1.25


def test_successes_and_failures_are_proportions_with_weights():
    X, successes, _, _ = glm_case("poisson")
    counts = np.column_stack([successes, successes[::-1]])
    trials = counts.sum(axis=1)
    assert not trials.all()
    expected = sm.GLM(counts[trials > 0], with_intercept(X)[trials > 0], sm.families.Binomial()).fit(tol=1e-12).params
    frame = pd.DataFrame(np.column_stack([X, counts]), columns=list("abcsf"))
    problems = [glm(X, counts, "binomial"), glm(X, frame[["s", "f"]], "binomial")]
    problems += [glm.from_formula(f"{left} ~ a + b + c", frame, "binomial") for left in ("s + f", "cbind(s, f)")]
    for problem in problems:
        assert_allclose(hoij.fit(problem).theta, expected)


def test_columns_whose_names_read_alike_are_refused():
    X, y, _, _ = glm_case()
    frame = pd.DataFrame({0: X[:, 0], "0": X[:, 1]})
    with pytest.raises(InputError, match="same name as text: 0"):
        glm(frame, y, "binomial")
    with pytest.raises(InputError, match="same name as text: 0"):
        hoij.Problem.from_score(lambda mean, row: row["0"] - mean, frame)


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("first", [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(0)])
def test_a_date_is_a_label_but_no_regressor(library, first):
    _, y, fit, _ = glm_case()
    frame = library.DataFrame({"visit": [first + datetime.timedelta(i // 10) for i in range(N)], "y": y})
    for make in (
        lambda: glm(frame[["visit"]], y, "binomial"),
        lambda: glm.from_formula("y ~ visit", frame, "binomial"),
    ):
        with pytest.raises(InputError, match=r"visit.*dates or times.*Convert it"):
            make()
    assert_allclose(*(hoij.covariance(fit, groups=groups, lags=1) for groups in (frame["visit"], np.arange(N) // 10)))


@pytest.mark.parametrize("library", [pd, pl])
def test_an_identifier_is_refused_before_it_is_expanded(library):
    rows = np.arange(60_000)
    frame = library.DataFrame({"patient": [f"p{i}" for i in rows], "a": rows % 300, "b": rows // 300, "y": rows % 2})
    calls = [
        (lambda: glm(frame[["patient"]], frame["y"], "binomial"), r"patient.*60,000 levels"),
        (lambda: glm.from_formula("y ~ a + patient", frame, "binomial"), r"patient.*59,999 columns"),
        (lambda: glm.from_formula("y ~ C(a) * C(b)", frame, "binomial"), r"C\(a\):C\(b\)"),
        (lambda: glm.from_formula("y ~ poly(a, 100000)", frame, "binomial"), "100,000 columns"),
        (lambda: multinomial(rows, frame["patient"]), "60,000 classes"),
    ]
    for call, message in calls:
        with pytest.raises(InputError, match=message):
            call()


def test_other_limits_come_before_any_work():
    from sklearn.model_selection import RepeatedKFold

    fit = glm_case()[2]
    calls = [
        lambda: hoij.cross_validate(fit, cv=5, repeats=10**8),
        lambda: hoij.cross_validate(fit, cv=RepeatedKFold(n_repeats=10**8)),
        lambda: hoij.information_criteria(fit, n_resamples=10**13),
        lambda: hoij.Problem.from_equation(lambda theta, w: w.sum() * theta, 10**13),
        lambda: hoij.models.u_statistic(lambda *rows: sum(rows), np.arange(1e5), degree=4, n_tuples=10**13),
        lambda: hoij.models.robust(np.broadcast_to(1.0, (10**5, 10**5)), np.ones(10**5)),
    ]
    for call in calls:
        with pytest.raises(InputError, match=r"too many|memory|at most 5,000"):
            call()


def long_identifiers(first):
    """Twelve neighbouring integers, of which float64 can tell few apart, in every type that holds them."""
    ids = [first + i % 12 for i in range(N)]
    decimals = [Decimal(each) for each in ids]
    columns = [pd.Series(ids, dtype=object), pd.Series(decimals), pl.Series(decimals), pl.Series(ids, dtype=pl.Int128)]
    if first < 2**64:
        plain = pd.Series(ids)
        columns += [plain, plain.convert_dtypes(), plain.convert_dtypes(dtype_backend="pyarrow"), pl.from_pandas(plain)]
    return np.array(ids, object), columns


@pytest.mark.parametrize("first", [2 * 10**16, 2**63 + 5, 10**25])
def test_long_identifiers_stay_apart(first):
    fit, (ids, columns) = glm_case()[2], long_identifiers(first)
    expected = standard_errors(fit, groups=np.arange(N) % 12)
    for groups in (*columns, [-1 if each == first else each for each in ids]):
        assert_allclose(standard_errors(fit, groups=groups), expected)


@pytest.mark.parametrize("first", [2 * 10**16, 2**63 + 5, 10**25])
def test_long_identifiers_stay_exact_in_a_formula_beside_a_missing_value(first):
    ids, columns = long_identifiers(first)
    y = np.random.default_rng(0).normal(size=N)
    expected = np.linalg.lstsq(with_intercept(np.column_stack([ids % 2, ids % 3 == 1, ids % 3 == 2]).astype(float)), y)
    for column in columns:
        if isinstance(column, pl.Series):
            frame = pl.DataFrame({"id": pl.concat([column, column.clear(1)]), "y": np.append(y, 0)})
        else:
            frame = pd.DataFrame({"id": column.convert_dtypes() if column.dtype.name.endswith("64") else column})
            frame = frame.reindex(range(N + 1)).assign(y=np.append(y, 0))
        assert_allclose(hoij.fit(glm.from_formula("y ~ I(id % 2) + C(id % 3)", frame, "gaussian")).theta, expected[0])


def test_unsigned_integers_in_data_do_not_wrap():
    problem = hoij.Problem.from_score(lambda mean, x: x / 2.0**63 - mean, np.array([2**63, 3 * 2**62], np.uint64))
    assert_allclose(hoij.fit(problem, 0.0).theta, 1.25)
