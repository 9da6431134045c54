"""The public surface, which every later release must keep. Nothing may be removed from public_api.txt."""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import hoij

LAYERS = [
    "_errors",
    "_stored",
    "_display",
    "_inputs",
    "_runtime",
    "_problem",
    "_solve",
    "_series",
    "_weights",
    "_refit",
    "_inference",
    "models",
    "causal",
    "ensemble",
    "plot",
    "_interop",
]


def public_objects(module=hoij, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        yield from public_objects(value, f"{name}.") if inspect.ismodule(value) else [(prefix + name, value)]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=inspect.Parameter.empty) for each in parameters]))


def surface():
    for name, value in public_objects():
        yield name + ("" if inspect.isclass(value) else signature(value))
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for member in sorted({*dir(value), *fields} - {*dir(Exception), *dir(tuple)}):
            if not member.startswith("_"):
                found = getattr(value, member, None)
                yield f"{name}.{member}" + (signature(found) if callable(found) else "")


def test_names_and_signatures_are_pinned():
    assert sorted(surface()) == sorted(Path(__file__).with_name("public_api.txt").read_text().splitlines())


def test_imports_point_one_way():
    root = Path(hoij.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hoij."):
                assert LAYERS.index(node.module.split(".")[1]) <= layer, f"{path.name} imports {node.module}"


def test_importing_hoij_imports_no_extra():
    extras = "{'matplotlib', 'formulaic', 'sklearn', 'statsmodels', 'pandas', 'polars'}"
    subprocess.run([sys.executable, "-c", f"import sys, hoij; assert not {extras} & set(sys.modules)"], check=True)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        hoij.from_sklearn(None, [[1.0]], [1.0])
