"""The decorators for compiled code."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numpy.typing import NDArray

from tvchol.compiled.cache import KernelCache

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])


class _LinkedOnly(JITCodeLibrary):
    """A helper's code, which only a kernel ever runs.

    Numba would optimise it and make machine code of it, and then again inside each of its callers in turn.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized, whole = True, self._final_module
        self._get_module_for_linking()
        # Numba still looks up the function's environment, so that alone is given an address.
        environments = (str(each) for each in whole.global_variables if "NumbaEnv" in each.name)
        self._final_module = binding.parse_assembly(
            "\n".join([str(self._codegen._create_empty_module(self.name)), *environments])
        )
        super()._finalize_final_module()


class _HelperCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *others: Any) -> None:
        library = library or _LinkedOnly(target_context.codegen(), "helper")
        super().__init__(typing_context, target_context, library, *others)


_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Without reference counts a call that passes a record of arrays costs nothing, and compiles faster.
_OF_HELPERS = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "pipeline_class": _HelperCompiler}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if hasattr(compiled, "_cache"):  # not under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(function)
    return compiled


def helper(function: Function) -> Function:
    """Compile a function that only compiled code may call, and that allocates nothing."""
    return numba.extending.register_jitable(**_OF_HELPERS)(function)


def inlined(function: Function) -> Function:
    """A helper for inner loops, where a call would spill the registers."""
    return numba.extending.register_jitable(forceinline=True, **_OF_HELPERS)(function)


def entry_point(function: Any, *arguments: Any) -> Callable[..., Any]:
    """A kernel, for arguments of exactly these types. Finding the types of a large record can cost more than a call."""
    return function.compile(tuple(map(numba.typeof, arguments)))


def is_cached(function: Any) -> bool:
    """Whether a kernel can start without compiling."""
    return bool(function.signatures or function._cache.has_code())
