"""Every Python block of the manual, and every docstring example, runs and prints what it shows."""

import doctest
import importlib
import inspect
import pkgutil
import re

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hoij
from tests.manual import EXAMPLE, PAGES, ROOT, run, same_output
from tests.test_public import public_objects


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_prints_what_it_shows_and_its_links_exist(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for example in EXAMPLE.finditer(text):
        printed = run(example, page, namespace)
        assert same_output(printed, example["output"] or ""), f"`make outputs` would show:\n{printed}"
        assert plt.get_fignums() or not example["path"]
    plt.close("all")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_outputs_are_compared_by_their_words_and_numbers():
    assert same_output("mean  1.2346\nRefits: 3 series", "mean 1.2345\nRefits: 2 series")
    assert not any(same_output(found, "mean 1.2345") for found in ("mean 1.26", "bias 1.2345", "mean nan", ""))


def test_docstring_examples():
    runner, names = doctest.DocTestRunner(), {"hoij": hoij, "np": np, "jnp": jnp}
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(hoij.__path__, "hoij.")]
    for module in modules:
        for example in doctest.DocTestFinder().find(module, globs=names):
            runner.run(example)
    written = sum(inspect.getsource(module).count(" >>> ") for module in modules)
    assert runner.tries == written and not runner.failures


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name, _ in public_objects() if not re.search(f"`{name}[`(]", reference)] == []
