"""Compiles with Numba, through a cache on disk."""

import dis
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding
import numba
import numba.extending
import numpy as np
from numba.core import cgutils, serialize
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher

from parsat.runtime.cache import digest, through_cache
from parsat.runtime.signals import compiling

# Python's error model would raise on a division by zero, perhaps on one rank alone. Without Numba's runtime a kernel
# cannot allocate arrays, but it is quicker to compile, to load and to call.
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_LIBRARIES = (np, numba)  # Their versions stand for all that is in them.
_twins: list[Any] = []


@numba.extending.intrinsic
def scratch(_: Any, items: Any) -> Any:
    """In a kernel, return room on the stack for as many numbers as the tuple `items` has, squared.

    Unlike an array, it cannot overlap the arguments, so the compiler keeps it in registers.
    """

    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(numba.float64), size=len(items) ** 2)

    return numba.types.CPointer(numba.float64)(items), build


def kernel(function: Any) -> Any:
    """Compile a function on its first call with each set of types, or load it from the cache. It may not recurse."""
    _source(function)  # Read it now, since the file may change before the first call.
    return _Kernel(function, {}, dict(_OPTIONS))


def inlined(function: Any, fastmath: Any = False) -> Any:
    """Compile a function into each kernel that calls it."""
    _source(function)
    return numba.jit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True, fastmath=fastmath)(function)


def in_any_order(function: Any) -> Any:
    """Like `inlined`, but its sums may be regrouped, and so be taken with vector instructions."""
    return inlined(function, {"reassoc", "contract"})


class _Kernel(CPUDispatcher):
    """Numba's dispatcher, with a cache entry of its own for each signature.

    With plain `cache=True` the signatures share an index, so two jobs that compile at once can each get the other's
    code. Nor would it notice a change in another file, and it would load all of the compiler to read the cache.
    """

    def compile(self, signature: tuple[Any, ...]) -> Any:
        if signature not in self.overloads:
            types = [(str(kind), getattr(kind, "fields", ())) for kind in signature]
            entry = digest(str([_machine(), self.targetoptions, types, *_ingredients(self.py_func)]))
            with compiling():
                code = through_cache(
                    _source(self.py_func), "source.py", f"{entry}.nbc", lambda: self._build(signature, entry)
                )
                self.add_overload(CompileResult._rebuild(self.targetctx, *pickle.loads(code)))
        return self.overloads[signature].entry_point

    def _build(self, signature: tuple[Any, ...], entry: str) -> bytes:
        """Numba names machine code after its function, so compile a twin whose name no other has."""
        function = self.py_func
        twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
        twin.__qualname__ = f"{function.__name__}_{entry}"
        part = numba.jit(**self.targetoptions)(twin)
        part.compile(signature)
        _twins.append(part)  # The code that is loaded shares their symbols.
        return serialize.dumps(part.overloads[signature]._reduce())


def _ingredients(value: Any) -> Iterator[Any]:
    """Yield all that a value brings to machine code: for a function, its file and the values that it names."""
    function = getattr(value, "__wrapped__", value)
    if isinstance(function, FunctionType):
        yield digest(_source(function)), function.__code__.co_firstlineno
        named = _named(function.__code__, function.__globals__)
        for item in (*named, *(cell.cell_contents for cell in function.__closure__ or ())):
            if not isinstance(item, FunctionType):  # Compiled code calls only what a decorator has wrapped.
                yield from _ingredients(item)
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item)
    elif isinstance(value, type):
        yield getattr(value, "_fields", ())
    elif isinstance(value, int | float | complex | str | np.generic | np.ndarray):
        yield np.asarray(value).dtype.str, np.asarray(value).tolist()


def _named(code: CodeType, space: dict[str, Any]) -> Iterator[Any]:
    """Yield the global values that code uses, also through a module that is not a library's."""
    value = None
    for step in dis.get_instructions(code):
        if step.opname == "LOAD_GLOBAL":
            yield (value := space.get(step.argval))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(value, ModuleType) and value not in _LIBRARIES:
            yield (value := getattr(value, step.argval, None))
        elif step.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _named(constant, space)


def _source(function: FunctionType) -> str:
    return _read(function.__code__.co_filename)


@cache
def _read(name: str) -> str:
    return Path(name).read_text(encoding="utf-8")


@cache
def _machine() -> tuple[str, ...]:
    features = llvmlite.binding.get_host_cpu_features().flatten()
    return sys.version, numba.__version__, np.__version__, llvmlite.binding.get_host_cpu_name(), features
