"""The decorators that compile numerical code with numba.

Python calls a `kernel`. All else is called only by kernels, and stays a plain function to Python. numba would optimise
each such function together with all that it calls, and for a kernel of many small functions nearly all that work is
thrown away. So they are only translated, and are optimised when the kernel is.

Compiled code allocates nothing and counts no references: Python makes the arrays, and kernels fill them.
"""

from __future__ import annotations

import inspect
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba import types
from numba.core import codegen, compiler, cpu, event
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from .cache import KernelCache, cache_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])

CHECK_BOUNDS = os.environ.get("SAKINO_CHECK_BOUNDS", "0") not in ("", "0")
"""Whether an index that is out of bounds raises an IndexError. Such code is slow, and is never cached."""

IS_DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
"""Whether NUMBA_DISABLE_JIT is set. Kernels then run as plain Python, which those made of structs cannot."""

_VECTORISED = "nounwind"  # No compiled function unwinds, so this leaves LLVM free to inline or not.


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "boundscheck": CHECK_BOUNDS}
    compiled = numba.njit(**options)(function)
    if not CHECK_BOUNDS and cache_folder() is not None and hasattr(compiled, "_cache"):
        compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Compile a function into each of its callers."""
    return _register(function, "alwaysinline")


def routine(function: _Function) -> _Function:
    """Compile a function that is long or seldom called just once, apart from its callers."""
    return _register(function, "noinline")


def compact(function: _Function) -> _Function:
    """Compile a function whose loops turn only once or twice, and so are neither unrolled nor vectorised."""
    return _register(function, "optsize")


def vectorised(function: _Function) -> _Function:
    """Compile a function whose sums may be taken in any order, so that its loops can use vector instructions."""
    return _register(function, _VECTORISED)


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function in LLVM's own terms: numba's `intrinsic`, whose callers leave out the first argument."""
    return cast(Any, intrinsic(definition))


class _Unfinished(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code."""

    attribute = ""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                function.attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _translated(function: Callable[..., Any], arguments: tuple[Any, ...], attribute: str) -> Any:
    flags: Any = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", attribute == "alwaysinline"
    flags.boundscheck = CHECK_BOUNDS
    flags.fastmath = cpu.FastMathOptions({"reassoc", "contract"} if attribute == _VECTORISED else False)
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__name__)
    library.attribute = attribute
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library=library)


def _register(function: _Function, attribute: str) -> _Function:
    """Let kernels call a function. `attribute` is LLVM's word for how it is to be optimised."""
    parameters = inspect.signature(function)

    class Call(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
            arguments = tuple(map(types.unliteral, parameters.bind(*given, **named).args))
            return _translated(function, arguments, attribute).signature.replace(pysig=parameters)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _translated(function, tuple(signature.args), attribute)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Call))
    return function


class _Announcer(event.Listener):
    """Says once, on standard error, why the first run is slow."""

    _said = threading.Event()

    def on_start(self, compiling: Any) -> None:
        ours = compiling.data["dispatcher"].py_func.__module__.startswith("sakino.")
        if ours and not self._said.is_set():
            self._said.set()
            later = "Later runs reuse it." if cache_folder() else "Set SAKINO_CACHE to a folder to keep it."
            print(f"sakino: compiling the numerical code, for up to half a minute. {later}", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
