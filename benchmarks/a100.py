"""What hoij's plan for an A100 would cost: an estimate, from XLA's own GPU compiler and no GPU.

    make a100 [JOBS="-v TEXT ..."]

Each job runs on the CPU with the plan for that card, which gives its results and every call of a kernel. Each kernel is
then compiled for the card, and its cost is counted in the optimised program (`roofline.py`). Only the jobs whose names
contain some TEXT are run, and -v lists their kernels. Exits 1 if a job breaks the contract or misses a target.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import hoij
from benchmarks.exact import with_intercept
from benchmarks.roofline import Card, Cost, Program
from hoij._refit.phases.program import open_batch
from hoij._runtime import devices
from hoij._runtime.hardware import Hardware, described
from hoij._runtime.kernels import ParallelCompile
from hoij._runtime.precision import ambient_dtype, precision

# From NVIDIA's data sheet for the 40 GB card. JAX allocates three quarters of its memory. The rate is that of float32,
# and of float64 products on the tensor cores.
A100, SPEEDS = Hardware("gpu", 3 * 40 * 2**30 // 4), Card(bandwidth=1.555e12, rate=19.5e12)
DESCRIPTION = """
    gpu_device_info {
        cuda_compute_capability { major: 8 minor: 0 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
        device_memory_size: 42949672960 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
        shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
        registers_per_core_limit: 65536 registers_per_block_limit: 65536
        block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    }
    platform_name: "CUDA" device_description_str: "A100"
    dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }
"""
LAUNCH_SECONDS, MOST_LAUNCH_SHARE, LEAST_LANES = 5e-6, 0.25, 64


@contextmanager
def recorded():
    """Gives a counter of each kernel's calls, by its jitted function, its arguments' shapes, and a pass's lanes."""
    calls, compiled = Counter(), devices.compiled

    def recording(kernel, *key):
        found = compiled(kernel, *key)

        def call(arguments):
            leaves, tree = jax.tree.flatten(arguments)
            shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            if ParallelCompile.current.get() is None:
                lanes, chosen = key[-2], arguments.selection
                items = int(chosen.count[0]) if chosen else len(arguments.by_row) if kernel is open_batch else 0
                turns = -(-items // lanes) if items else 1  # Of the loop over groups of lanes.
                calls[found.jitted, tree, shapes, ambient_dtype(), 0 if arguments.by_row is None else lanes] += turns
            return found(arguments)

        return call

    with mock.patch.object(devices, "compiled", recording):
        yield calls


def on_the_card(jitted, tree, shapes, dtype):
    """One call's `Cost`, and the bytes that it holds."""
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=DESCRIPTION, topology="1x1x1").devices
    sharding = jax.sharding.SingleDeviceSharding(device)
    with precision(dtype):
        arguments = tree.unflatten(jax.ShapeDtypeStruct(*each, sharding=sharding) for each in shapes)
        program = jitted.lower(arguments).compile({"xla_gpu_autotune_level": 0})  # Tuning would need the card.
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return Program(program.as_text(), SPEEDS).cost(), held


def logistic(n, size, *, written=False):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, size - 1))
    y = 1.0 * (X @ rng.normal(size=size - 1) / np.sqrt(size) > rng.logistic(size=n))
    if not written:
        return hoij.fit(hoij.models.glm(X, y, "binomial"))
    problem = hoij.Problem.from_loss(
        lambda theta, row: jax.nn.softplus((1 - 2 * row[1]) * (row[0] @ theta)), (with_intercept(X), y)
    )
    return hoij.fit(problem, np.zeros(size))


def softmax_head(n=8000, features=768, classes=10):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, features)) / np.sqrt(np.arange(1, features + 1))
    y = np.argmax(X @ rng.normal(size=(features, classes)) + rng.gumbel(size=(n, classes)), axis=1)

    def loss(theta, row):
        return -jax.nn.log_softmax(row[0] @ theta.reshape(features, classes))[row[1]]

    problem = hoij.Problem.from_loss(loss, (X, y), penalty=lambda theta: jnp.sum(theta**2) / 2)
    return hoij.fit(problem, np.zeros(features * classes))


def bootstrap(count, fit):
    """A job gives its refits, and the weights of the first two."""
    result = hoij.bootstrap(fit, n_resamples=count, rng=0)
    return result.refits, lambda: result._scheme.batch(np.arange(2))


def validation(fit):
    return hoij.validate(fit, n_resamples=256, rng=0).refits, lambda: bootstrap(2, fit)[1]()


def cross_validation(folds, fit):
    codes = np.arange(fit.n) % (folds or fit.n)
    return hoij.cross_validate(fit, groups=codes if folds else None).refits, lambda: codes != np.arange(2)[:, None]


# Only the bootstraps have targets for their lanes and launches.
JOBS = {
    f"bootstrap, {n:,} x {size}{', from_loss' * written}": (
        partial(logistic, n, size, written=written),
        partial(bootstrap, count),
    )
    for n, size, count in ((100_000, 100, 1024), (100_000, 500, 1024), (1_000_000, 20, 256))
    for written in (False, True)
} | {
    "bootstrap, softmax, 8,000 x 768 x 10": (softmax_head, partial(bootstrap, 512)),
    "leave-one-out, 100,000 x 20": (partial(logistic, 100_000, 20), partial(cross_validation, None)),
    "ten folds, 100,000 x 100": (partial(logistic, 100_000, 100), partial(cross_validation, 10)),
    "validate, 100,000 x 20": (partial(logistic, 100_000, 20), validation),
}


def study(name, make_fit, job, *, verbose):
    """Print one job's line, and return whether it met every target. The fit is left out of its cost."""
    with described(A100):
        fit = make_fit()
        with recorded() as calls:
            refits, first_weights = job(fit)
        weights = first_weights()
        kernels = [(key[0].__name__, key[-1], times, *on_the_card(*key[:-1])) for key, times in calls.items()]
    exact = hoij.refit(fit, weights, tol=1e-6).theta
    error = fit._centre.sizes(refits.theta[:2] - exact, np.linalg.norm(weights - 1.0, axis=1)).max()
    total = Cost()
    for kernel, lanes, times, cost, held in kernels:
        total = total.plus(cost, times)
        if verbose:
            each = f"{cost.launches:>7.0f} launches{cost.seconds * 1e3:>9.3f} ms{held / 2**30:>7.2f} GB"
            print(f"    {kernel:<24}{lanes:>6} lanes{times:>6} calls{each}")
    lanes = max(each[1] for each in kernels if each[0] != "linearise")
    peak, share = max(each[-1] for each in kernels), total.launches * LAUNCH_SECONDS / total.seconds
    figures = f"{lanes:>7}{total.launches:>10,.0f}{total.operations:>12.1e}{peak / 2**30:>9.1f}{total.seconds:>12.3f}"
    print(f"{name:<38}{len(refits.ok):>7}{figures}{share:>10.0%}{error:>8.0e}", flush=True)
    fills = not name.startswith("bootstrap") or (lanes >= LEAST_LANES and share <= MOST_LAUNCH_SHARE)
    return refits.ok.all() and error <= 1e-3 and peak <= A100.memory and fills


def main():
    texts = [text for text in sys.argv[1:] if text != "-v"] or [""]
    print(f"{'job':<38} refits  lanes  launches  operations  peak GB  roofline s  launches   error")
    chosen = {name: job for name, job in JOBS.items() if any(text in name for text in texts)}
    met = [study(name, *job, verbose="-v" in sys.argv) for name, job in chosen.items()]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
