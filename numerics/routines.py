"""Functions that only kernels call, compiled once as part of the kernel.

numba optimises every function that it compiles and makes machine code of it, together with all that it calls.
For a kernel of many small functions nearly all that work is thrown away. These are only translated, and are
optimised when the kernel is. They allocate nothing, count no references, and stay plain functions to Python.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])


def inline(function: _Function) -> _Function:
    """Compile a function into each of its callers."""
    return _register(function, "alwaysinline")


def routine(function: _Function) -> _Function:
    """Compile a function that is long or seldom called just once, apart from its callers."""
    return _register(function, "noinline")


def compact(function: _Function) -> _Function:
    """A function whose loops are neither unrolled nor vectorised, since they turn only once or twice."""
    return _register(function, "optsize")


def instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A function written in LLVM's own terms: numba's `intrinsic`, whose callers leave out the first argument."""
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
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(target.codegen(), function.__name__)
    library.attribute = attribute
    return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library=library)


def _register(function: _Function, attribute: str) -> _Function:
    """`attribute` is LLVM's word for how the function is to be optimised."""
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
