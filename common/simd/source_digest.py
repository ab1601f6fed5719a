"""SHA-256 digests of all the source that can go into a module's kernels: the module, and what it imports of pdpdoa."""

import ast
import functools
import hashlib
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType

_FROM_IMPORT = re.compile(r"^from (\S+) import", re.MULTILINE)


@functools.cache
def text_digest(module: str) -> bytes:
    """It is quick, and changes with any edit."""
    return hashlib.sha256("\0".join(map(_text, _with_imports(module))).encode()).digest()


@functools.cache
def code_digest(module: str) -> bytes:
    """It is slow, and does not change with comments, docstrings or layout."""
    return hashlib.sha256("\0".join(map(_code, _with_imports(module))).encode()).digest()


def _with_imports(module: str) -> list[str]:
    found = {module}
    unread = [module]
    while unread:
        new = _imports(unread.pop()) - found
        found |= new
        unread += new
    return sorted(found)


@functools.cache
def _imports(name: str) -> frozenset[str]:
    """The modules of pdpdoa that this one imports, or imports names from, at its top level."""
    module = sys.modules[name]
    imported = {importlib.util.resolve_name(source, module.__package__) for source in _FROM_IMPORT.findall(_text(name))}
    if not hasattr(module, "__path__"):  # A package also holds whichever of its modules others have imported.
        imported |= {value.__name__ for value in vars(module).values() if isinstance(value, ModuleType)}
    return frozenset(other for other in imported if other.startswith("pdpdoa.") and other in sys.modules)


@functools.cache
def _text(module: str) -> str:
    return Path(sys.modules[module].__file__ or "").read_text("utf-8")


@functools.cache
def _code(module: str) -> str:
    tree = ast.parse(_text(module))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.dump(tree)
