"""The shape that docs/architecture.md describes."""

import ast
import graphlib
from pathlib import Path

from importlinter.cli import lint_imports

import powerforms as pf

SOURCE = Path(pf.__file__).parent
MODULES = {path: list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in SOURCE.rglob("*.py")}


def test_imports_point_down(monkeypatch):
    monkeypatch.setattr("logging.config.dictConfig", lambda _: None)  # it would silence our logger for later tests
    assert lint_imports(str(Path(__file__).parents[2] / "pyproject.toml"), no_cache=True) == 0


def test_imports_have_no_cycles():
    imports = {
        ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): {
            target
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for item in node.names
            for target in (node.module, f"{node.module}.{item.name}")
        }
        for path, nodes in MODULES.items()
        if path.name != "__init__.py"
    }
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_no_package_reaches_into_private_members_of_another():
    def private(name):
        return name.startswith("_") and not name.startswith("__")

    owners, uses = {}, set()
    for path, nodes in MODULES.items():
        package = path.relative_to(SOURCE).parts[0]
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("powerforms"):
                assert not any(private(item.name) for item in node.names), path
            elif isinstance(node, ast.FunctionDef):
                owners.setdefault(node.name, set()).add(package)
            elif isinstance(node, ast.Attribute) and private(node.attr):
                if isinstance(node.ctx, ast.Store):
                    owners.setdefault(node.attr, set()).add(package)
                elif ast.unparse(node.value) not in ("self", "cls", "super()", "net"):  # that is pandapower's
                    uses.add((package, node.attr))
    assert not [(package, name) for package, name in uses if package not in owners.get(name, {package})]
