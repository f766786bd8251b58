"""The decorators that compile this package's hot loops.

Python calls a `compiled` function. It is compiled once, for the types in its annotations (see `signatures`), and kept
on disk. Compiled code may call it too, at no cost in compilation (`linking`), and only compiled code calls one that is
`linked`.

A `helper`, or one that is `inlined`, is for compiled code alone. It takes its caller's types, and is stored as a part
of its caller. It only borrows arrays, and can neither make nor return one: Numba would otherwise count references to
each argument, with an atomic instruction and a spill of every vector, in the innermost loops.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from csslm.kernels.machine import signatures
from csslm.kernels.machine.code_cache import CodeCache
from csslm.kernels.machine.linking import Address, HelperCompiler, OnceCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Every option is given, or a function would take it from whichever caller happened to be compiled first.
_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "fastmath": False,
    "forceinline": False,
    "_nrt": True,
    "no_cfunc_wrapper": True,
}
_BORROWING = {"no_cpython_wrapper": True, "_nrt": False}
_ANY_ORDER = {"reassoc", "contract"}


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


class Helper(CPUDispatcher):
    """Numba would compile a function anew for each constant that it is given."""

    def compile(self, given: tuple[Any, ...]) -> Any:
        return super().compile(tuple(map(types.unliteral, given)))

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result  # There is nothing for Python to call.


class Compiled(CPUDispatcher):
    """Arguments that fit the declared types share one compilation. Any others get their own, so none is refused."""

    def enable_caching(self) -> None:
        self._cache = CodeCache(self.py_func, explain_the_wait)

    @cached_property
    def declared(self) -> tuple[Any, ...]:
        return signatures.declared(self.py_func)

    def give_address(self) -> None:
        function = self.py_func
        self._address = Address(
            f"{function.__module__}.{function.__qualname__}",
            lambda: signatures.returned(function)(*self.declared),
            self._built,
        )

    def _built(self) -> Any:
        self.compile(self.declared)
        return self.overloads[self.declared]

    @property
    def _numba_type_(self) -> Any:
        return self._address.numba_type

    def is_ready(self) -> bool:
        """Tell whether it can run without compiling."""
        return self.declared in self.overloads or self.is_stored()

    def is_stored(self) -> bool:
        """Tell whether another process would find its code."""
        return self._cache.read(self.declared) is not None

    @global_compiler_lock
    def compile(self, given: tuple[Any, ...]) -> Any:
        if len(given) != len(self.declared) or not all(map(signatures.fits, given, self.declared)):
            return super().compile(given)
        entry = super().compile(self.declared)
        if given != self.declared and given not in self._fitting:
            # The next call with these types then goes straight to the code. If they were entered twice, it never would.
            self._fitting.add(given)
            self._insert([kind._code for kind in given], entry, False)
        return entry

    @cached_property
    def _fitting(self) -> set[tuple[Any, ...]]:
        return set()


#: Those of the modules that have been imported.
COMPILED: list[Compiled] = []


@cache
def explain_the_wait() -> None:
    """Say once, on a terminal, why nothing seems to happen."""
    with suppress(AttributeError, OSError, ValueError):
        # Under a progress bar, standard error is a stand-in.
        if getattr(sys.stderr, "rich_proxied_file", sys.stderr).isatty():
            print("Compiling csslm's numerical code for this machine. Later runs reuse it.", file=sys.stderr)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = Compiled(function, targetoptions=_OPTIONS | {"nogil": True} | options, pipeline_class=OnceCompiler)
    dispatcher.enable_caching()
    dispatcher.give_address()
    COMPILED.append(dispatcher)
    return cast(Function, dispatcher)


def _helper(function: Function, **options: Any) -> Function:
    options = _OPTIONS | _BORROWING | options
    return cast(Function, Helper(function, targetoptions=options, pipeline_class=HelperCompiler))


def compiled(function: Function) -> Function:
    """Compile with strict IEEE arithmetic, and release the GIL."""
    return _compiled(function)


def compiled_sums(function: Function) -> Function:
    """Like `compiled`, but let the compiler reorder sums so that they vectorise."""
    return _compiled(function, fastmath=_ANY_ORDER)


def linked(function: Function) -> Function:
    """Like `compiled`, for compiled code alone. Without a way in from Python it is much quicker to compile."""
    return _compiled(function, no_cpython_wrapper=True)


def helper(function: Function) -> Function:
    """Compile a function for compiled code alone."""
    return _helper(function)


def helper_sums(function: Function) -> Function:
    """Like `helper`, with the arithmetic of `compiled_sums`."""
    return _helper(function, fastmath=_ANY_ORDER)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers, so that its vectors stay in registers."""
    return _helper(function, forceinline=True)
