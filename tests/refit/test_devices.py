import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks.problems import simulate
from hoij._refit.schedule import Batch
from hoij._runtime import devices
from hoij._runtime.precision import precision
from hoij._weights.schemes import Multinomial
from tests.helpers import D, N, assert_contract, glm_case, logistic_loss, resamples, true_errors, with_intercept
from tests.refit import mesh_job


@pytest.fixture(scope="module")
def on_one_device():
    return mesh_job.results(None, True)


def run_jobs(arguments, count):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(count)}
    environment = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()} | settings
    command, root = [sys.executable, "-m", "tests.refit.mesh_job"], Path(__file__).parents[2]
    jobs = [subprocess.Popen([*command, *map(str, each)], env=environment, cwd=root) for each in arguments]
    try:
        assert [job.wait(300) for job in jobs] == [0] * len(jobs)
    finally:
        for job in jobs:
            job.kill()
            job.wait()


def assert_same(path, expected, count):
    with np.load(path) as found:
        assert len(found) == count
        for key, value in found.items():
            assert_allclose(value, expected[key.split("/")[1]], atol=1e-8, err_msg=key)


def test_four_devices_for_refits_and_for_rows(on_one_device, tmp_path):
    run_jobs([[tmp_path / "out.npz"]], 4)
    assert_same(tmp_path / "out.npz", on_one_device, 10)


@pytest.mark.long
def test_two_processes(on_one_device, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    run_jobs([[tmp_path / f"{rank}.npz", port, rank] for rank in range(2)], 1)
    for rank in range(2):
        assert_same(tmp_path / f"{rank}.npz", on_one_device, 6)


@pytest.mark.parametrize(("size", "written"), [(D, False), pytest.param(45, False, marks=pytest.mark.long), (45, True)])
def test_float32_holds_the_contract_and_its_kernels_lower_for_accelerators(size, written, monkeypatch):
    X, y, _, solve = glm_case(n=2000, size=size)
    problem = (
        hoij.Problem.from_loss(logistic_loss, (with_intercept(X), y)) if written else hoij.models.glm(X, y, "binomial")
    )
    fit = hoij.fit(problem, np.zeros(size), dtype="float32")
    calls, compiled = {}, devices.compiled

    def recording(kernel, *key):
        def call(arguments):
            if jax.dtypes.canonicalize_dtype(float) == np.float32:
                calls[kernel.__name__, key] = compiled(kernel, *key[:-1]).jitted, (arguments,)
            return compiled(kernel, *key)(arguments)

        return call

    monkeypatch.setattr(devices, "compiled", recording)
    assert "solved" not in assert_contract(fit, resamples(2000, 20), solve).method
    assert hoij.bootstrap(fit, n_resamples=120, rng=0, draw_on="device").refits.ok.all()
    expected = {"make_weights", "open_batch", *["masked", "krylov_step"] * (size > D)}
    if not written:
        refits = hoij.jackknife(fit).refits
        assert refits.ok.all() and true_errors(fit, refits.theta[:20], 1 - np.eye(20, 2000), solve).max() < 1e-3
        expected |= {"derivative_tensor", "two_steps"} if size == D else set()
    assert {name for name, _ in calls} >= expected
    with precision(np.float32):
        for call, arguments in calls.values():
            leaves, tree = jax.tree.flatten(arguments)
            flat = jax.jit(lambda *leaves, call=call, tree=tree: jax.tree.leaves(call(*tree.unflatten(leaves))))
            module = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
            assert "f64" not in module and "DEFAULT" not in module


def test_float32_says_when_the_tolerance_is_out_of_reach():
    X, y = simulate(2000, D, "gaussian")
    fit = hoij.fit(hoij.models.glm(X, y + 1e6, "gaussian"), dtype=np.float32)
    x = with_intercept(X)
    with pytest.warns(hoij.AccuracyWarning, match="float32.*out of reach"):
        assert_contract(fit, resamples(2000, 5), lambda w, _: np.linalg.solve((x.T * w) @ x, (x.T * w) @ (y + 1e6)))


def test_a_device_gets_its_next_batch_before_the_host_waits(monkeypatch):
    events = []
    monkeypatch.setattr("hoij._refit.engine.workers", lambda mesh: 1)
    for step in (Batch.launch, Batch.finish):
        monkeypatch.setattr(Batch, step.__name__, lambda batch, step=step: events.append(step.__name__) or step(batch))
    assert hoij.refit(glm_case()[2], resamples(N, 12), batch=4).ok.all()
    assert events == ["launch", "launch", "finish", "launch", "finish", "finish"]


def test_an_interrupt_stops_the_workers(monkeypatch):
    fit, batches, batch = glm_case()[2], [], Multinomial.batch

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Multinomial, "batch", lambda self, ids: batches.append(ids) or batch(self, ids))
    monkeypatch.setattr("hoij._linalg.dense.DenseFrame.theta", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hoij.bootstrap(fit, n_resamples=1_000_000, rng=0)
    assert len(batches) < 20
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("hoij")]
