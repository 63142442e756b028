"""Imports follow the data: problem file, operator, Lanczos, model, result file, tables."""

import ast
import inspect
from pathlib import Path

import blockquad as bq

PACKAGE = Path(bq.__file__).parent
MAY_IMPORT = {
    "quadrature": set(),
    "operators": set(),
    "krylov": {"quadrature", "operators"},
    "formats": {"quadrature", "operators"},
    "cli": {"quadrature", "operators", "krylov", "formats"},
}


def imports(node):
    """What a module imports when it runs, even inside functions."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def test_imports_run_one_way():
    against = set()
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for name in imports(ast.parse(path.read_text())):
            root, target = (name + ".").split(".")[:2]
            if root == "blockquad" and target in MAY_IMPORT.keys() - MAY_IMPORT.get(layer, set()) - {layer}:
                against.add((path.name, name))
            if layer == "quadrature" and (root in ("mpi4py", "petsc4py", "slepc4py", "h5py") or target == "runtime"):
                against.add((path.name, name))
    assert against == {("model.py", "blockquad.formats.result.save")}  # Model.save, when it is called


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (Path(__file__).parent.parent / "docs" / "python.md").read_text()
    methods = [name for name in dir(bq.Model) if not name.startswith("_")]
    assert all(getattr(bq, name).__doc__ for name in bq.__all__)
    assert [
        name for name in [*bq.__all__, *methods, *inspect.signature(bq.reduce).parameters] if name not in manual
    ] == []
