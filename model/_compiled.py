"""How kernels are compiled and cached.

numba's own cache misses an edit to a callee in another file, and fails where it cannot write. So each
kernel is cached in the user's cache folder under a digest of all the sources that it may call, and is not
cached at all if no such folder can be written.
"""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    compiled = numba.njit(**_OPTIONS, **options)(function)
    if _cache_folder() is not None and hasattr(compiled, "_cache"):
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def helper(function: _Function, **options: Any) -> _Function:
    """Compile a function that only kernels call. LLVM decides whether to inline it."""
    return cast(_Function, numba.njit(**_OPTIONS, **{"no_cfunc_wrapper": True, **options})(function))


def inlined(function: _Function) -> _Function:
    """Compile a small function into each of its callers."""
    return helper(function, forceinline=True)


@cache
def source_digest(module: str) -> str:
    """A digest of a module and of all that it imports from this package, directly or not."""
    files: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in files:
            files[name], imports = _read(name)
            pending.extend(imports)
    return hashlib.sha256(b"".join(files[name] for name in sorted(files))).hexdigest()[:20]


@cache
def _read(module: str) -> tuple[bytes, tuple[str, ...]]:
    """A module's source, and the modules that it imports by a relative name at its top level."""
    loaded = sys.modules.get(module)
    path = getattr(loaded, "__file__", None)
    if loaded is None or path is None:
        return b"", ()
    source = Path(path).read_bytes().replace(b"\r\n", b"\n")
    imports = []
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), loaded.__package__)
            imports += [base, *(f"{base}.{alias.name}" for alias in node.names)]
    # Of the model, only this file can be compiled into a kernel.
    return source, tuple(name for name in imports if ".model" not in name or name == __name__)


@cache
def _cache_folder() -> Path | None:
    chosen = os.environ.get("SAKINO_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    folder = Path(chosen or home) / "sakino"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


class _Locator(caching._CacheLocator):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._py_file = function.__code__.co_filename

    def get_cache_path(self) -> str:
        module = self._function.__module__
        return os.path.join(str(_cache_folder()), f"{module}-{source_digest(module)}-{numba.__version__}")

    def get_source_stamp(self) -> str:
        return source_digest(self._function.__module__)

    def get_disambiguator(self) -> str:
        return str(self._function.__code__.co_firstlineno)


class _Implementation(caching.CompileResultCacheImpl):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._lineno = function.__code__.co_firstlineno
        self._locator = _Locator(function)
        self._filename_base = self.get_filename_base(function.__qualname__, getattr(sys, "abiflags", ""))


class _Cache(caching.FunctionCache):
    _impl_class = _Implementation

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # A damaged cache only costs a compilation.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # So does one that cannot be written, as on a full disk.
            return


class _Announcer(event.Listener):
    """Says once, on standard error, why the first run is slow."""

    _said = threading.Event()

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("sakino.")
        if ours and not self._said.is_set():
            self._said.set()
            later = "Later runs reuse it." if _cache_folder() else "Set SAKINO_CACHE to a folder to keep it."
            print(f"sakino: compiling the numerical code, for up to half a minute. {later}", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
