"""How compiled functions reach one another, so that each is optimised and turned into machine code just once.

Numba copies a callee into every caller and optimises it again there, and it gives the callee machine code of its own
as well. Here a helper is only copied. A function that Python can call is never copied: it is called through its
address, and is compiled or loaded when that is first needed.
"""

import ctypes
from collections.abc import Callable
from functools import cached_property
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.imputils import impl_ret_new_ref
from numba.core.typing.templates import make_concrete_template
from numba.extending import lower_builtin


class _Code(JITCodeLibrary):
    """Numba optimises each function before it optimises their module, which does that again."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout  # noqa: SLF001


class _CodeToCopy(_Code):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class OnceCompiler(Compiler):
    """Optimises a function and its helpers together, once."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Code(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class HelperCompiler(Compiler):
    """Stops short of optimising, and of machine code."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.flags.no_compile, state.library = True, _CodeToCopy(state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)._replace(entry_point=object())
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


class _Entry(ctypes.Structure):
    """Where a function's machine code is, and what to call for as long as that is unknown."""

    _fields_ = (("code", ctypes.c_void_p), ("resolve", ctypes.py_object))


class Address:
    """A function as other compiled code sees it. Callers know its entry by name, so they can be cached."""

    def __init__(self, name: str, signature: Callable[[], Any], build: Callable[[], Any]) -> None:
        self._name, self._signature, self._build = f"entry of {name}", signature, build
        self._entry = _Entry(None, self._resolve)
        binding.add_symbol(self._name, ctypes.addressof(self._entry))

    @cached_property
    def numba_type(self) -> Any:
        signature = self._signature()
        lower_builtin(self, *signature.args)(self._call)
        return types.Function(make_concrete_template(self._name, self, [signature]))

    def _resolve(self) -> None:
        built = self._build()
        if built.signature != self._signature():
            raise TypeError(f"The {self._name} is annotated as {self._signature()}, but is {built.signature}.")
        self._entry.code = built.library.get_pointer_to_function(built.fndesc.llvm_func_name)

    def _call(self, context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, module, pointer = context.call_conv, builder.module, cgutils.voidptr_t
        entry = module.globals.get(self._name) or ir.GlobalVariable(module, ir.ArrayType(pointer, 2), self._name)
        code, resolve = (cgutils.gep_inbounds(builder, entry, 0, field) for field in (0, 1))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(code))):
            python = context.get_python_api(builder)
            lock = python.gil_ensure()
            answer = python.call_function_objargs(builder.load(resolve), [])
            python.decref(answer)
            python.gil_release(lock)
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
                convention.return_exc(builder)
        kind = convention.get_function_type(signature.return_type, signature.args).as_pointer()
        function = builder.bitcast(builder.load(code), kind)
        status, result = convention.call_function(builder, function, signature.return_type, signature.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return impl_ret_new_ref(context, builder, signature.return_type, result)
