"""The package keeps the layout that docs/architecture.md describes."""

import ast
import graphlib
from pathlib import Path

import hoij

ROOT = Path(hoij.__file__).parent
LAYERS = [
    *(
        "_types",
        "_errors",
        "_stored",
        "_display",
        "_summary",
        "_inputs",
        "_jaxpr",
        "_runtime",
        "_linalg",
        "_problem",
        "_solve",
        "_series",
    ),
    *("_weights", "_refit", "_inference", "models", "causal", "ensemble", "plot", "_interop"),
]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in ROOT.rglob("*.py")
}


def layer(module):
    return module.split(".")[1] if module != "hoij" else None


def nodes_outside(package):
    return ((module, node) for module, tree in MODULES.items() if layer(module) != package for node in ast.walk(tree))


def imported_names(node):
    """The dotted names that an import statement binds; none for any other node."""
    if isinstance(node, ast.ImportFrom):
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def imported_modules(module):
    """The modules of hoij that `module` imports anywhere, within functions too."""
    names = [name for node in ast.walk(MODULES[module]) for name in imported_names(node) if name.startswith("hoij.")]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def test_imports_point_one_way():
    for module in MODULES.keys() - {"hoij"}:
        for imported in imported_modules(module):
            assert LAYERS.index(layer(imported)) <= LAYERS.index(layer(module)), f"{module} imports {imported}"


def test_imports_have_no_cycle():
    order = graphlib.TopologicalSorter({module: imported_modules(module) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_only_jaxpr_uses_the_extension_api_of_jax():
    for module, node in nodes_outside("_jaxpr"):
        names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else imported_names(node)
        assert not any(name.startswith("jax.extend") for name in names), module


def test_only_linalg_reads_the_matrices_of_a_factor():
    """A kind keeps its matrices in private fields, and no other package may name one."""
    classes = [node for module, tree in MODULES.items() if layer(module) == "_linalg" for node in ast.walk(tree)]
    fields = [each for node in classes if isinstance(node, ast.ClassDef) for each in node.body]
    names = {each.target.id for each in fields if isinstance(each, ast.AnnAssign)}
    private = {name for name in names if name.startswith("_")} | {"_inverse"}
    assert {"_matrix", "_basis", "_left", "_square_root"} <= private
    for module, node in nodes_outside("_linalg"):
        assert not (isinstance(node, ast.Attribute) and node.attr in private), f"{module} reads {node.attr}"


def test_code_asks_an_object_for_what_it_needs_and_seldom_for_its_class():
    kinds = {"Structure", "Rows", "Index", "Opaque", "Absorbed", "Sparse", "Indexed", "Centre", "SparseCentre"}
    kinds |= {"IndexedCentre", "Blocks", "BlockFrame", "BlockInverse"}
    kinds |= {"Operator", "Dense", "Factor", "Inverse", "Frame", "DenseFrame", "Embedding", "Columns", "Span"}
    choosers = {"hoij._solve.solving", "hoij._solve.scores", "hoij._series.evaluators", "hoij._refit.engine"}
    tests = [
        f"{module}:{node.lineno}"
        for module in MODULES.keys() - choosers
        for node in ast.walk(MODULES[module])
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if kinds & {each.id for each in ast.walk(node.args[1]) if isinstance(each, ast.Name)}
    ]
    assert len(tests) <= 10, tests
