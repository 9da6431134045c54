"""XLA's options change between versions, and a kernel must compile with any of them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hoij._runtime import effort
from hoij._runtime.effort import Effort, compiler_options


@pytest.mark.parametrize("level", Effort)
def test_every_effort_gives_the_same_products_and_sums(level):
    x = np.random.default_rng(0).normal(size=(5000, 12))
    kernel = jax.jit(lambda x: (x.T @ x, jnp.exp(x).sum(axis=0)), compiler_options=compiler_options(level))
    with jax.enable_x64(True):
        gram, sums = kernel(x)
    assert_allclose(gram, x.T @ x, atol=1e-9)
    assert_allclose(sums, np.exp(x).sum(axis=0), rtol=1e-13)


@pytest.mark.parametrize("unknown", [{"xla_no_such_option": True}, {"xla_cpu_scheduler_type": "NO_SUCH_VALUE"}])
def test_only_an_option_that_is_not_accepted_is_left_out(unknown, monkeypatch):
    expected = compiler_options(Effort.SOME)
    monkeypatch.setitem(effort._OPTIONS, Effort.SOME, effort._OPTIONS[Effort.SOME] | unknown)
    monkeypatch.setattr(effort, "_known", effort._known.__wrapped__)
    assert compiler_options(Effort.SOME) == expected
    assert expected["xla_backend_optimization_level"] == 1


def test_xla_still_has_every_option_that_it_is_not_known_to_have_dropped():
    """An option that has gone is left out silently, and would only make first runs slower."""
    dropped = {"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set()
    assert {name for options in effort._OPTIONS.values() for name in options} - effort._known() <= dropped


def test_a_small_kernel_is_not_shared_among_threads():
    """XLA accepts any name for a pass that is to be disabled."""
    kernel = jax.jit(jnp.exp, compiler_options=compiler_options(Effort.SOME))
    text = kernel.lower(np.ones((1000, 1000), np.float32)).compile().as_text()
    assert "exponential" in text and not re.search(r'outer_dimension_partitions":\["\d', text)
