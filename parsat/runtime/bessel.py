"""SciPy's Bessel functions, for compiled loops. Each takes a number and then 0, which Cython's functions expect.

They are linked by name. Code that held their addresses could not be cached, since those differ in each process.
"""

from typing import Any

import llvmlite.binding
import numba
import numba.extending


def _linked(name: str) -> Any:
    address = numba.extending.get_cython_function_address("scipy.special.cython_special", name)
    llvmlite.binding.add_symbol(f"parsat_{name}", address)
    return numba.types.ExternalFunction(f"parsat_{name}", numba.float64(numba.float64, numba.intc))


j0, j1, i0, i1, k0, k1 = map(_linked, ("j0", "j1", "i0", "i1", "k0", "k1"))
