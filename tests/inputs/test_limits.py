"""The memory that a process may use, and what is refused for lack of it."""

import math
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import hoij
from hoij._inputs import limits
from tests.helpers import mean_fit


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": "4096\n"}, 4096),
        ("0::/job/step", {"job/memory.max": "2048\n", "job/step/memory.max": "max\n", "other/memory.max": "1"}, 2048),
        ("5:cpu:/a\n4:memory:/docker/id\n0::/", {"memory/memory.limit_in_bytes": "1024\n"}, 1024),
        ("0::/", {"memory.max": "max\n"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_a_containers_limit_is_the_lowest_of_its_groups(groups, files, expected, tmp_path):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits._container_limit(tmp_path) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits.")
@pytest.mark.parametrize("kind", ["container", "RLIMIT_AS", "RLIMIT_DATA"])
def test_a_long_statistic_is_refused_under_a_limit(kind, monkeypatch):
    import resource

    fit = mean_fit(np.arange(30.0))
    assert limits.fits_in_memory(6000**2)
    if kind == "container":
        monkeypatch.setattr(limits, "_container_limit", lambda: 2**30)
    else:
        limited = {getattr(resource, kind): 2**30}
        monkeypatch.setattr(resource, "getrlimit", lambda which: (limited.get(which, resource.RLIM_INFINITY),) * 2)
    with pytest.raises(hoij.InputError, match=r"6,000 by 6,000 .* this process may use"):
        hoij.covariance(fit, statistic=lambda mean: np.full(6000, float(mean)))


@pytest.mark.parametrize(("count", "steps"), [(6000, 1), (2500, 2)])
def test_too_many_moments_are_refused_before_compiling(count, steps, compilations):
    problem = hoij.models.gmm(lambda mean, x: jnp.full(count, x - mean), np.arange(30.0), steps=steps)
    with pytest.raises(hoij.InputError, match=f"{count:,} values, which make a system of {steps * (count + 1):,}"):
        hoij.fit(problem, 0.0)
    assert not compilations
