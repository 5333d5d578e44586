"""Compiles a graph with the LLVM that Numba brings, and calls it on NumPy's arrays.

Numba itself takes seconds for a long formula, since it infers types in Python. A graph needs none of that.
"""

import ctypes
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from parsat.compiler.assembly import AXES, OUT, SCRATCH, TALLIES, Assembly
from parsat.compiler.entry import entry
from parsat.compiler.graph import Node
from parsat.compiler.lowering import lowered
from parsat.runtime.cache import digest, through_cache
from parsat.runtime.signals import compiling

Array = np.ndarray
_WIDEST = 8  # Numbers in a vector register.
_BESSEL = ("J0", "J1", "I0", "I1", "K0", "K1")
_IN_VECTORS = {"exp": "v", "log": "v", "pow": "vv"}  # Those that glibc has long had for whole vectors.


def row_length(cells: int) -> int:
    """Return the length of rows for that many cells: whole vectors, and room for one that starts at the last cell."""
    return -(-(cells + _WIDEST - 1) // _WIDEST) * _WIDEST


class Kernel:
    """Works out some `rows` of values in all cells, and the `sums` and the `maxima` of others over the cells.

    A value that needs a neighbour is not stored, and does not count, where that lies beyond the row's ends.
    Maxima pass over a NaN. A row that is None is left unset.

    Attributes:
        inputs: The names of the arrays that it reads.
    """

    def __init__(self, rows: Sequence[Node | None], sums: Sequence[Node] = (), maxima: Sequence[Node] = ()) -> None:
        with compiling():
            stored = {k: value for k, value in enumerate(rows) if value is not None}
            values = lowered([*stored.values(), *sums, *maxima])
            first, last = len(stored), len(stored) + len(sums)
            assembly = Assembly(
                dict(zip(stored, values, strict=False)), values[first:last], values[last:], _lanes(), _link
            )
            sizes = {name: size for name, size in assembly.sizes.items() if name != SCRATCH}
            self._rows, self._tallies = len(rows), (ctypes.c_double * -sizes[TALLIES])()
            self.inputs = list(sizes)[2:]
            text = assembly.text("loops") + entry("loops", 1 + AXES, list(sizes.values()))
            self._function = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.py_object)(_address(text))

    def __call__(self, layout: tuple[int, ...], arrays: Mapping[Any, Array]) -> tuple[Array, list[float]]:
        """Return the rows, and the sums with the maxima. `layout` is the rows' length and the axes' strides.

        The rows go into the array "out", if one is given.
        """
        out = arrays[OUT] if OUT in arrays else np.empty((self._rows, layout[0]))
        if self._function(layout, (self._tallies, out, *map(arrays.__getitem__, self.inputs))):
            raise ValueError(f"One of the arrays {self.inputs} is too small for rows of {layout[0]} cells.")
        return out, self._tallies[:]


@cache
def _address(text: str) -> int:
    name = f"parsat_{digest(text)}"

    def machine_code() -> bytes:
        return _machine().emit_object(llvm.parse_assembly(text.replace("@kernel(", f"@{name}(", 1)))

    code = through_cache(text, "source.ll", digest(str([llvm.llvm_version_info, *_processor()])) + ".o", machine_code)
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return int(_engine().get_function_address(name))


@cache
def _processor() -> tuple[str, str]:
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _lanes() -> int:
    return _WIDEST if "+avx512f" in _processor()[1] else 4


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_processor(), opt=2, codemodel="jitdefault", jit=True)


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


@cache
def _link(name: str) -> tuple[str, bool]:
    """Return the symbol of a function, and whether it takes vectors. Code that held addresses could not be kept."""
    address, is_vector = None, name in _IN_VECTORS and "+avx2" in _processor()[1]
    if name in _BESSEL:
        address = import_module("numba.extending").get_cython_function_address(
            "scipy.special.cython_special", name.lower()
        )
    elif is_vector:
        with suppress(OSError, AttributeError):
            symbol = f"_ZGV{'e' if _lanes() == _WIDEST else 'd'}N{_lanes()}{_IN_VECTORS[name]}_{name}"
            address = ctypes.cast(ctypes.CDLL("libmvec.so.1")[symbol], ctypes.c_void_p).value
    if address is None:
        address, is_vector = ctypes.cast(ctypes.CDLL(None)[name], ctypes.c_void_p).value, False
    llvm.add_symbol(symbol := f"parsat_{name}" + f"_{_lanes()}" * is_vector, address)
    return symbol, is_vector
