"""Keeping compiled kernels, and releasing them."""

import gc
import weakref
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend
from jax.tree_util import Partial

import hoij
from hoij._problem.tracing import call, trace
from hoij._runtime import kernels
from hoij._runtime.devices import Devices
from hoij._runtime.kernels import Arguments, ParallelCompile
from hoij._runtime.recent import RecentlyUsed


def test_the_values_used_longest_ago_are_released_by_their_sizes():
    cache, made = RecentlyUsed(5), []
    for key in (1, 2, 3, 1, 4, 1, 3, 2):
        assert cache.get(key, lambda key=key: made.append(key) or SimpleNamespace(size=key)).size == key
    assert made == [1, 2, 3, 4, 2]


@pytest.mark.long
def test_new_functions_leave_no_more_code_and_spare_live_fits_and_the_users_own(monkeypatch, compilations):
    monkeypatch.setattr(kernels, "_KEPT", RecentlyUsed(500))
    x, theirs = np.arange(1.0, 9), jax.jit(lambda v: 2 * v)
    theirs(x)
    fits, executables = [], []
    for limit in (3.0, 4.0, 5.0, 6.0):
        problem = hoij.Problem.from_score(lambda mean, x, limit=limit: jnp.minimum(x, limit) - mean, x)
        fits.append(hoij.fit(problem, 0.0))
        gc.collect()
        executables.append(len(get_backend().live_executables()))
    assert executables[-1] <= executables[1]
    compilations.clear()
    assert np.asarray(theirs(x))[0] == 2 and not compilations
    assert hoij.refit(fits[0], x).theta == pytest.approx(x @ np.minimum(x, 3) / x.sum()) and compilations


def test_an_array_within_a_function_counts_towards_its_size_and_does_not_outlive_it(monkeypatch):
    monkeypatch.setattr(kernels, "_KEPT", RecentlyUsed(1000))
    table = np.arange(10**6)
    function = trace(jax.jit(lambda k: jnp.asarray(table)[k]), "function", np.array(0))
    assert np.asarray(Devices().run(call, Arguments(shared=(function, (np.array(7),))))) == 7
    (copy,) = map(weakref.ref, function.program.embedded)
    del function
    Devices().run(call, Arguments(shared=(Partial(jnp.negative), (np.array(7),))))
    gc.collect()
    assert copy() is None


def test_a_second_function_of_the_same_shapes_is_compiled_in_the_rehearsal(compilations):
    for power in (2, 3):
        arguments = Arguments(shared=(Partial(lambda x, power=power: x**power), (np.full(3, 2.0),)))
        with ParallelCompile() as rehearsal:
            Devices().run(call, arguments)
        compilations.clear()
        assert rehearsal.compiling and np.asarray(Devices().run(call, arguments))[0] == 2**power and not compilations
