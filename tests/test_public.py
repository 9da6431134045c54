"""The public surface, which every later release must keep.

public_api.txt is today's, and changes with it. The lists in stored/ are those of earlier releases, and are never
written again.
"""

import ast
import copy
import dataclasses
import inspect
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

import hoij
from hoij.models._gmm import HansenJ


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


class Parameter(NamedTuple):
    name: str
    kind: str
    default: str | None  # As source code.

    @property
    def is_optional_keyword(self):
        return self.kind == "**" or (self.kind == "keyword" and self.default is not None)


def parsed(line):
    """A line of `surface` as its name and its parameters, which are None if it is not a function."""
    name, bracket, rest = line.partition("(")
    if not bracket:
        return name, None
    args = ast.parse(f"def f({rest}: pass").body[0].args
    defaults = dict(zip(reversed(args.posonlyargs + args.args), reversed(args.defaults), strict=False))
    defaults |= dict(zip(args.kwonlyargs, args.kw_defaults, strict=True))
    kinds = {
        "positional": args.posonlyargs,
        "positional or keyword": args.args,
        "*": [args.vararg],
        "keyword": args.kwonlyargs,
        "**": [args.kwarg],
    }
    return name, [
        Parameter(arg.arg, kind, ast.unparse(defaults[arg]) if defaults.get(arg) else None)
        for kind, group in kinds.items()
        for arg in filter(None, group)
    ]


def only_adds_optional_keywords(old, new):
    if old is None or new is None:
        return old == new
    # A call that passed a required argument still works once that has a default.
    new = [each._replace(default=None) if each._replace(default=None) in old else each for each in new]
    kept, added = [each for each in new if each in old], [each for each in new if each not in old]
    return kept == old and all(each.is_optional_keyword for each in added)


def broken(released, current):
    """The `released` lines that the `current` ones do not keep."""
    now = dict(map(parsed, current))

    def is_kept(name, parameters):
        return name in now and only_adds_optional_keywords(parameters, now[name])

    return [line for line in released if not is_kept(*parsed(line))]


def test_names_and_signatures_are_pinned():
    assert sorted(surface()) == sorted(Path(__file__).with_name("public_api.txt").read_text().splitlines())


@pytest.mark.parametrize(("release", "count"), [("first", 134), ("second", 145)])
def test_all_of_an_earlier_release_is_kept(release, count):
    released = (Path(__file__).parent / "stored" / f"{release}_release_api.txt").read_text().splitlines()
    assert len(released) == count  # A line that fails is not to be deleted.
    assert broken(released, surface()) == []


def test_released_tuples_unpack_in_the_same_order():
    """`surface` sorts attributes, and so does not show this."""
    assert hoij.Interval._fields == ("low", "high")
    assert hoij.Term._fields == ("coefficient", "orders", "omega")
    assert HansenJ._fields == ("statistic", "degrees_of_freedom", "p_value")


MADE_UP = "f(a, b=1, *, c=None, d='x, (y)')"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param(MADE_UP, "g(a, b=1, *, c=None, d='x, (y)')", id="function renamed"),
        pytest.param(MADE_UP, "f", id="function becomes an attribute"),
        pytest.param(MADE_UP, "f(a, b=1, *, c=None)", id="parameter removed"),
        pytest.param(MADE_UP, "f(x, b=1, *, c=None, d='x, (y)')", id="positional renamed"),
        pytest.param(MADE_UP, "f(a, b=1, *, e=None, d='x, (y)')", id="keyword renamed"),
        pytest.param("f(a, b)", "f(b, a)", id="positionals reordered"),
        pytest.param(MADE_UP, "f(a, b=1, *, d='x, (y)', c=None)", id="keywords reordered"),
        pytest.param(MADE_UP, "f(a, *, b=1, c=None, d='x, (y)')", id="becomes keyword-only"),
        pytest.param(MADE_UP, "f(a, /, b=1, *, c=None, d='x, (y)')", id="becomes positional-only"),
        pytest.param(MADE_UP, "f(a, b=1, c=None, *, d='x, (y)')", id="keyword becomes positional"),
        pytest.param(MADE_UP, "f(a, b=2, *, c=None, d='x, (y)')", id="default changed"),
        pytest.param(MADE_UP, "f(a, b=True, *, c=None, d='x, (y)')", id="default of another type"),
        pytest.param(MADE_UP, "f(a, b=1, *, c, d='x, (y)')", id="default removed"),
        pytest.param(MADE_UP, "f(a, b=1, *, c=None, d='x, (y)', e)", id="new required keyword"),
        pytest.param(MADE_UP, "f(a, b=1, e=0, *, c=None, d='x, (y)')", id="new positional"),
        pytest.param("f(a)", "f(a, *args)", id="new variadic positional"),
        pytest.param("f(a, *args, **options)", "f(a, *args)", id="variadic removed"),
        pytest.param("Result.value", "Result", id="attribute removed"),
        pytest.param("Result.value", "Result.value()", id="attribute becomes a function"),
    ],
)
def test_a_breaking_change_is_found(old, new):
    assert broken(["other", old], ["other", new]) == [old]


@pytest.mark.parametrize(
    "new",
    [MADE_UP, "f(a=None, b=1, *, e=0, c=None, d='x, (y)', g=None)", "f(a, b=1, *, c=None, d='x, (y)', **options)"],
)
def test_new_names_and_optional_keywords_pass(new):
    assert broken([MADE_UP, "Result"], [new, "Result", "Result.value", "g(required)"]) == []


def test_the_source_of_everything_public_can_be_read():
    for _, value in public_objects():
        assert f"{'class' if inspect.isclass(value) else 'def'} {value.__name__}" in inspect.getsource(value)


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_a_pickle_names_its_class_in_hoij_itself(protocol):
    for value in (hoij.Interval(1.0, 2.0), hoij.terms(2)[0], hoij.Difference(1.0, 2.0)):
        data = pickle.dumps(value, protocol)
        words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
        assert words[words.index("hoij") + 1] == type(value).__name__ and b"hoij." not in data
        for again in (pickle.loads(data), copy.copy(value), copy.deepcopy(value)):
            assert type(again) is type(value) and repr(again) == repr(value)


def test_importing_hoij_imports_no_extra():
    extras = "{'matplotlib', 'formulaic', 'sklearn', 'statsmodels', 'pandas', 'polars'}"
    subprocess.run([sys.executable, "-c", f"import sys, hoij; assert not {extras} & set(sys.modules)"], check=True)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        hoij.from_sklearn(None, [[1.0]], [1.0])
