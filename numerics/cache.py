"""Compiled kernels on disk.

numba's own cache misses an edit to a callee in another file, and fails where it cannot write. So each
kernel is cached in the user's cache folder under the kind of processor and a digest of all the code that it may
call, and is not cached at all if no such folder can be written.
"""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import caching, codegen

_SUBCLASSES = {"sakino.model.laws": ["sakino.model.families"]}
"""Code that is called through a module's classes, though the module does not import it."""


@cache
def source_digest(module: str) -> str:
    """A digest of the code of a module and of all that it imports from this package, directly or not.

    Comments, docstrings and layout do not count.
    """
    files: dict[str, str] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in files:
            files[name], imports = _read(name)
            pending.extend([*imports, *_SUBCLASSES.get(name, ())])
    return hashlib.sha256("\n".join(files[name] for name in sorted(files)).encode()).hexdigest()[:20]


@cache
def _read(module: str) -> tuple[str, tuple[str, ...]]:
    """A module's bare code, and the modules that it imports by a relative name at its top level."""
    loaded = sys.modules.get(module) or importlib.import_module(module)
    tree = ast.parse(Path(path).read_bytes() if (path := getattr(loaded, "__file__", None)) else "")
    imports = []
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), getattr(loaded.__spec__, "parent", None)
            )
            imports += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    return ast.unparse(_undocumented(tree)), tuple(name for name in imports if name in sys.modules)


def _undocumented(node: Any) -> Any:
    """The module, class or function without its docstrings."""
    if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
        kept = [part for part in node.body if not (isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant))]
        node.body = [_undocumented(part) for part in kept]
    return node


@cache
def cache_folder() -> Path | None:
    """Return the folder for this kind of processor, or None if it cannot be written."""
    chosen = os.environ.get("SAKINO_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folder = Path(os.path.expanduser(os.path.expandvars(chosen or home)), "sakino", _processor()).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _processor() -> str:
    """A name for the kind of processor that numba compiles for."""
    name, features = numba.config.CPU_NAME or binding.get_host_cpu_name(), numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    target = binding.get_process_triple(), name, codegen.get_host_cpu_features() if features is None else features
    return f"{name}-{hashlib.sha256(repr(target).encode()).hexdigest()[:8]}"


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._py_file = function.__code__.co_filename

    def get_cache_path(self) -> str:
        module = self._function.__module__
        return os.path.join(str(cache_folder()), f"{module}-{source_digest(module)}-{numba.__version__}")

    def get_source_stamp(self) -> str:
        return source_digest(self._function.__module__)

    def get_disambiguator(self) -> str:
        return "kernel"  # numba's own is the line number, which a comment would move.


class _Implementation(caching.CompileResultCacheImpl):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._lineno = function.__code__.co_firstlineno
        self._locator = _Locator(function)
        self._filename_base = self.get_filename_base(function.__qualname__, getattr(sys, "abiflags", ""))


class _Files(caching.IndexDataCacheFile):
    """Each file holds its own key, since two processes may give one file's number to different signatures."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # A damaged index is written anew.
            return {}


class KernelCache(caching.FunctionCache):
    """Keeps one kernel's machine code between processes."""

    _impl_class = _Implementation

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged file only costs a compilation, which replaces it.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # So does one that cannot be written, as on a full disk.
            return
