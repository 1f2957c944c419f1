"""The benchmarks need their peers and take hours, so only their imports are checked."""

import ast
import importlib
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def names_in(path):
    for node in nodes(path):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.FunctionDef | ast.ClassDef | ast.alias):
            yield getattr(node, "asname", None) or node.name


def offered_by(module):
    """The names in a module of this project; None for another's."""
    if module.partition(".")[0] == "vmjax":
        return set(dir(importlib.import_module(module)))
    place = FOLDER.joinpath(*module.split("."))
    if place.is_dir():
        return {path.stem for path in place.glob("*.py")}
    file = place.with_suffix(".py")
    return set(names_in(file)) if file.exists() else None


def test_what_the_benchmarks_import_exists():
    missing = [
        f"{path.name}: {node.module}.{alias.name}"
        for path in FOLDER.rglob("*.py")
        for node in nodes(path)
        if isinstance(node, ast.ImportFrom)
        and (offered := offered_by(node.module)) is not None
        for alias in node.names
        if alias.name not in offered
    ]
    assert not missing
