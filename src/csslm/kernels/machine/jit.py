"""The decorators that compile this package's hot loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding

Function = TypeVar("Function", bound=Callable[..., Any])


def _has_wide_registers() -> bool:
    # Code built for a named processor may be cached for other machines, so it must not depend on this one.
    if numba.config.CPU_NAME is not None or numba.config.CPU_FEATURES is not None:
        return False
    try:
        return bool(binding.get_host_cpu_features().get("avx512f", False))
    except RuntimeError:
        return False


#: The float64 values in a vector. Four vectors fill half of the registers, on AVX-512 as on AVX2 and NEON.
LANES = 32 if _has_wide_registers() else 8


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    # Cache files are named after the function. Numba's own key does not see the layout that the code was built for.
    function.__qualname__ += f"_x{LANES}"
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in each process.
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, release the GIL, and cache the code on disk where possible."""
    return _compile(function)


def compiled_sums(function: Function) -> Function:
    """Like `compiled`, but let the compiler reorder sums so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inlined(function: Function) -> Function:
    """Compile a helper into its callers, so that its vectors stay in registers."""
    return cast(
        Function,
        numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy")(function),
    )
