"""Every Python block of the manual, and every docstring example, runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hoij
from tests.test_public import public_objects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_exist(page):
    text, namespace = page.read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_docstring_examples():
    runner, names = doctest.DocTestRunner(), {"hoij": hoij, "np": np, "jnp": jnp}
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(hoij.__path__, "hoij.")]
    for owner, module in [*zip(modules, modules, strict=True), (hoij.Problem, False)]:
        for example in doctest.DocTestFinder().find(owner, module=module, globs=names):
            runner.run(example)
    assert runner.tries > 40 and not runner.failures


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name, _ in public_objects() if not re.search(f"`{name}[`(]", reference)] == []
