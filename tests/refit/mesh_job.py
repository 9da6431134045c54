"""Run by test_devices.py: `mesh_job.py OUTPUT` on four virtual devices, or `... OUTPUT PORT RANK` as one of two."""

import sys
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh

import hoij
from benchmarks.problems import simulate
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._runtime.kernels import Compiled
from tests.helpers import logistic_loss, resamples, with_intercept


def results(mesh, everything):
    """Neither the rows nor the refits divide evenly among devices."""
    X, y = simulate(1003, 3, "binomial")
    fit = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0), mesh=mesh)
    found = {"bootstrap": hoij.bootstrap(fit, n_resamples=37, rng=1).distribution}
    large = with_thresholds(fit, Thresholds(index_seconds=0, index_tensor_rows=0))  # As a large job.
    found["on device"] = hoij.bootstrap(large, n_resamples=101, rng=1, draw_on="device", tol=1e-5).distribution
    found["leave one out"] = hoij.cross_validate(large).predictions
    if everything:
        X, y = simulate(1003, 45, "binomial")
        problem = hoij.Problem.from_loss(logistic_loss, (with_intercept(X), y), penalty=lambda theta: theta @ theta)
        found["wide"] = hoij.refit(hoij.fit(problem, np.zeros(45)), resamples(1003, 5), mesh=mesh, batch=3).theta
    return found


def settings_reach_every_kernel(devices, mesh):
    """JAX's settings belong to a thread, and hoij's workers are other threads."""
    X, y = simulate(1003, 3, "binomial")
    used, call = set(), Compiled.__call__

    def watched(kernel, arguments):
        outputs = call(kernel, arguments)
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(outputs) if isinstance(leaf, jax.Array)))
        return outputs

    def job(**options):
        fit = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0), **options)
        return hoij.bootstrap(fit, n_resamples=37, rng=1, statistic=lambda theta: 2 * theta).distribution

    with jax.default_device(devices[2]), mock.patch.object(Compiled, "__call__", watched):
        expected = job()
    assert used == {devices[2]}
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(job(mesh=mesh), expected, atol=1e-8)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        devices = np.array(jax.devices())
        assert len(devices) == 4
        meshes = {"refits": Mesh(devices, ("refits",)), "rows": jax.make_mesh((4,), ("rows",))}
        meshes["both"] = Mesh(devices.reshape(2, 2), ("rows", "refits"))
        settings_reach_every_kernel(devices, meshes["rows"])
    else:
        address, rank = f"127.0.0.1:{sys.argv[2]}", int(sys.argv[3])
        jax.distributed.initialize(
            address,
            2,
            rank,
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
        assert jax.process_count() == 2
        meshes = {name: Mesh(np.array(jax.devices()), (name,)) for name in ("refits", "rows")}
    saved = {
        f"{name}/{key}": value for name, mesh in meshes.items() for key, value in results(mesh, name == "both").items()
    }
    np.savez(sys.argv[1], **saved)
