"""The plan for an accelerator, run on the CPU. `make a100` compiles the same plan for a real card."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks.roofline import Card, Program
from hoij._inference.validating.scorecard import Scorecard
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._runtime import hardware
from hoij._runtime.hardware import Hardware, described
from tests.helpers import glm_case, logistic_loss, true_errors, with_intercept

GB = 2**30
SMALL_CARD = Hardware("gpu", GB // 16)  # Its memory makes these small jobs take several batches and blocks.


@pytest.mark.parametrize(
    ("device", "size", "written"),
    [
        (SMALL_CARD, 5, False),
        pytest.param(SMALL_CARD, 45, True, marks=pytest.mark.long),
        (SMALL_CARD._replace(kind="tpu"), 5, True),
    ],
)
def test_an_accelerators_plan_keeps_the_contract(device, size, written):
    X, y, _, solve = glm_case(n=2000, size=size)
    with described(device):
        problem = hoij.models.glm(X, y, "binomial")
        if written:
            problem = hoij.Problem.from_loss(logistic_loss, (with_intercept(X), y))
        fit = hoij.fit(problem, np.zeros(size))
        result, folds = (
            hoij.bootstrap(fit, n_resamples=300, rng=0),
            hoij.cross_validate(fit, groups=np.arange(2000) % 120),
        )
        weights = result.weights()[-10:]
        assert fit._centre.dtype == (np.float32 if device.kind == "tpu" else np.float64)
    assert result.refits.ok.all() and true_errors(fit, result.distribution[-10:], weights, solve).max() < 1e-3
    eta = with_intercept(X)[7::120] @ solve(1.0 * (np.arange(2000) % 120 != 7), fit.theta)
    assert_allclose(folds.losses[7::120], np.logaddexp(0, eta) - y[7::120] * eta, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "metrics", "options"),
    [
        ("binomial", ["auc", "slope", "brier", "r2", "loss"], {}),
        ("poisson", ["slope", "concordance"], {"method": ".632+"}),
        ("classes", ["auc", "brier"], {"method": "folds"}),
        ("cox", ["concordance", "slope"], {"groups": np.arange(120) // 2}),
    ],
)
def test_validate_scores_on_the_device_what_numpy_scores_on_the_host(monkeypatch, model, metrics, options):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 2)).round()  # Many predictions tie.
    counts, weight = rng.poisson(np.exp(X[:, 0] / 2)), rng.choice([0.0, 1.0, 2.5], 120, p=[0.1, 0.6, 0.3])
    problems = {
        "binomial": lambda: hoij.models.glm(X, counts > 0, "binomial", sample_weight=weight),
        "poisson": lambda: hoij.models.glm(X, counts, "poisson", offset=X[:, 1] / 3),
        "classes": lambda: hoij.models.multinomial(X, np.minimum(counts, 2)),
        "cox": lambda: hoij.models.cox(X, 9 - counts, rng.random(120) < 0.7),
    }
    with described(SMALL_CARD):
        fit = hoij.fit(problems[model]())
        with monkeypatch.context() as patch:
            patch.setattr(Scorecard, "_use_on_host", None)
            found = hoij.validate(fit, metrics, n_resamples=30, rng=0, **options)
        monkeypatch.setattr(Scorecard, "_use_on_device", Scorecard._use_on_host)
        expected = hoij.validate(fit, metrics, n_resamples=30, rng=0, **options)
    values, expected_values = (jax.tree.leaves((each.distribution, each._curve)) for each in (found, expected))
    assert_allclose(np.concatenate(values), np.concatenate(expected_values), atol=1e-9)


def test_a_large_models_steps_are_solved_on_the_device():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 30)), rng.integers(4, size=300)

    def refits():
        problem = hoij.Problem.from_loss(
            lambda theta, row: -jax.nn.log_softmax(row[0] @ theta)[row[1]], (X, y), penalty=lambda t: jnp.sum(t**2)
        )
        fit = with_thresholds(hoij.fit(problem, np.zeros((30, 4))), Thresholds(lbfgs_passes_per_jacobian=0))
        return hoij.bootstrap(fit, n_resamples=20, rng=0, draw_on="host").refits

    with described(SMALL_CARD):
        found = refits()
    assert found.ok.all() and "solved" not in found.method
    assert_allclose(found.theta, refits().theta, atol=3e-4)


@pytest.mark.parametrize(("n", "size"), [(100_000, 100), (100_000, 500), (1_000_000, 20)])
def test_lanes_and_blocks_grow_with_the_memory(n, size):
    structure = glm_case()[2]._centre.raw
    rows = jax.tree.map(lambda leaf: np.broadcast_to(0.0, (n, size)[: leaf.ndim]), structure.rows)
    structure = type(structure)(**vars(structure) | {"rows": rows, "present": np.ones(n), "size": size, "prior": None})
    lanes = []
    for memory in (2 * GB, 30 * GB):
        with described(Hardware("gpu", memory)):
            shape = Runner(structure).pass_shape(2000)
            blocks = Structure._blocks_of(structure, None, None, 2 * shape.lanes)[0]
        assert 8 * shape.size * n <= memory / 8 and blocks <= 2
        lanes.append(shape.lanes)
    assert lanes[0] < lanes[1] >= 256


def test_the_record_is_read_from_the_device(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 12 * GB}

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [Device()])
    monkeypatch.setattr(hardware, "_memory_of", hardware._memory_of.__wrapped__)
    assert hardware.default_hardware()[:2] == ("gpu", 12 * GB)


def test_a_device_without_float64_needs_a_cpu_backend(monkeypatch):
    def no_cpu(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with described(Hardware("METAL", GB)), pytest.raises(hoij.InputError, match="JAX_PLATFORMS=METAL,cpu"):
        hoij.fit(hoij.models.glm([0.0, 1.0, 2.0], [1.0, 0.0, 4.0], "gaussian"))


def test_a_programs_cost_counts_each_turn_and_only_what_a_slice_reads():
    text = """
%product (a: f64[1000,10], b: f64[10,4]) -> f64[100,4] {
  %a = f64[1000,10]{1,0} parameter(0)
  %b = f64[10,4]{1,0} parameter(1)
  %part = f64[100,10]{1,0} slice(%a), slice={[0:100], [0:10]}
  ROOT %dot = f64[100,4]{1,0} dot(%part, %b), lhs_contracting_dims={1}, rhs_contracting_dims={0}
}
%body (state: f64[1000,10]) -> f64[100,4] {
  %x = f64[1000,10]{1,0} parameter(0)
  %z = f64[10,4]{1,0} parameter(1)
  ROOT %out = f64[100,4]{1,0} fusion(%x, %z), kind=kCustom, calls=%product
}
ENTRY %main (x: f64[1000,10]) -> f64[100,4] {
  %x = f64[1000,10]{1,0} parameter(0)
  ROOT %loop = f64[100,4]{1,0} while(%x), condition=%none, body=%body, backend_config={"known_trip_count":{"n":"3"}}
}"""
    traffic = 8 * (100 * 10 + 10 * 4 + 100 * 4)
    assert Program(text, Card(bandwidth=1, rate=1)).cost() == (3, 3 * 8000, 3 * traffic, 3 * traffic)
