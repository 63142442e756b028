"""Each folder imports only folders below it, and no module reaches into another."""

import ast
import graphlib
from pathlib import Path

import blockquad as bq

PACKAGE = Path(bq.__file__).parent
SUPPORT = ["version", "errors", "wording", "masks", "names", "native", "parallel", "runtime"]
CORE = [*SUPPORT, "quadrature", "operators", "solvers", "krylov", "readers", "storage", "jobs"]
APPLICATIONS = ["grids", "networks", "em"]
FRONT = ["options", "problem", "model", "api", "plots", "bench", "paper", "simpeg", "", "cli"]
"""The empty name is the package's own."""
LAYERS = CORE + APPLICATIONS + FRONT
"""From the bottom up."""
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}


def imports(tree):
    """Every import, also inside functions and under TYPE_CHECKING, as the module that it loads."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


GRAPH = {module: set(imports(tree)) & set(TREES) for module, tree in TREES.items()}


def layer(module):
    return f"{module}.".split(".")[1]


def imports_between(layers, others):
    return [(one, other) for one in GRAPH if layer(one) in layers for other in GRAPH[one] if layer(other) in others]


def test_imports_run_downwards():
    assert [pair for at, one in enumerate(LAYERS) for pair in imports_between([one], LAYERS[at + 1 :])] == []
    assert {layer(module) for module in GRAPH} == set(LAYERS)


def test_the_core_imports_no_application():
    assert imports_between(APPLICATIONS, CORE) and not imports_between(CORE, APPLICATIONS)


def test_grids_import_nothing_from_em():
    assert imports_between(["em"], ["grids"]) and not imports_between(["grids"], ["em"])


def test_networks_and_the_geophysics_know_nothing_of_each_other():
    assert imports_between(["networks"], ["grids", "em"]) == imports_between(["grids", "em"], ["networks"]) == []


def test_the_core_names_no_class_of_an_application():
    """So it tests for none, by `isinstance` or by its name."""

    def nodes(layers):
        return [(module, node) for module, tree in TREES.items() if layer(module) in layers for node in ast.walk(tree)]

    def classes(layers):
        return {node.name for _, node in nodes(layers) if isinstance(node, ast.ClassDef)}

    foreign = classes(APPLICATIONS) - classes(CORE)
    assert {"Maxwell3D", "GridOperator", "Diffusion2D", "Graph"} <= foreign
    ours = [(module, node) for module, node in nodes(CORE) if getattr(getattr(node, "value", 0), "id", "") != "MPI"]
    words = [(module, getattr(node, field, None)) for module, node in ours for field in ("id", "attr", "value")]
    assert [(module, word) for module, word in words if isinstance(word, str) and word in foreign] == []


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(TREES)


def test_the_mathematics_needs_only_numpy_and_scipy():
    used = {name for module, tree in TREES.items() if ".quadrature" in module for name in imports(tree)}
    banned = ("mpi4py", "petsc4py", "slepc4py", "h5py", "blockquad.runtime", "blockquad.parallel")
    assert [name for name in used if name.startswith(banned)] == []


def test_no_module_reads_the_underscored_names_of_another():
    def is_private(name):
        return isinstance(name, str) and name.startswith("_") and name[1:2].isalpha()

    found = []
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                names = [node.attr]
            elif isinstance(node, ast.Call):
                names = [keyword.arg for keyword in node.keywords]
                if getattr(node.func, "id", "") == "getattr":
                    names.append(getattr(node.args[1], "value", None))
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.ImportFrom) else []
            found += [(module, name) for name in names if is_private(name) and name not in own]
    assert found == []
