"""Functions that are optimised once, as part of the kernel that calls them.

numba optimises each jitted function together with all that it calls, makes machine code of it, and does so again
for each constant that it is called with. For a kernel of a hundred small functions that takes minutes. Here a
function is only translated, once for each set of argument types, and the kernel does the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import codegen, compiler, registry
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

_Function = TypeVar("_Function", bound=Callable[..., Any])


def routine(function: _Function) -> _Function:
    """Let kernels call a function, with positional arguments. It may allocate nothing.

    Its loops are neither unrolled nor vectorised, which costs more than it saves when they turn once or twice.
    """
    return _linked(function, "optsize")


def inline(function: _Function) -> _Function:
    """A `routine` that is compiled into each of its callers."""
    return _linked(function, "alwaysinline")


def vectorised(function: _Function) -> _Function:
    """A `routine` with a long loop."""
    return _linked(function, "noinline")


class _Unoptimised(codegen.JITCodeLibrary):
    attribute = ""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _linked(function: _Function, attribute: str) -> _Function:
    @cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        target = registry.cpu_target
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        flags.nrt, flags.error_model = False, "numpy"
        library = _Unoptimised(target.target_context.codegen(), function.__name__)
        library.attribute = attribute
        contexts = target.typing_context, target.target_context
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return translated(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal_no_propagate(builder, result.fndesc, signature, values)[1]

    infer_global(function, types.Function(Typing))
    return function
