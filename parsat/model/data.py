"""The user's data as parts of formulas. Each part leads to its values, so that sampling needs only the formula."""

import weakref
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
import sympy

from parsat.data.contents import Radial
from parsat.data.source import Source, is_data, open_source, reading
from parsat.data.tables import as_radial
from parsat.errors import InputError
from parsat.formula.functions import R, RealFunction
from parsat.formula.names import declare, shown
from parsat.model.entries import Cells, as_cells


class Datum(RealFunction):
    """Data as a function of position, for which its argument r stands. Each has a subclass of its own."""

    cells: ClassVar[Cells]  # A weak proxy: caches keep formulas, and must not keep the data of discarded models.
    what: ClassVar[str]
    label: ClassVar[str]

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        raise InputError(f"{self.what} comes from data, which cannot be differentiated. Give a formula in its place.")

    def _sympystr(self, printer: Any) -> str:
        return self.label

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return printer._print(sympy.Symbol(self.label)) + (f"^{{{exp}}}" if exp else "")


class OnCells(Datum):
    """Data that cover the box. Sampling replaces them, since only the grid knows the cells."""

    @classmethod
    def _imp_(cls, r: np.ndarray) -> np.ndarray:
        raise InputError(f"{cls.what} has values only on the cells of a grid. Give a formula in its place.")


class Tabulated(Datum):
    """A table of r and values, in a kernel."""

    @classmethod
    def profile(cls) -> Radial:
        with reading(cls.what, cls.cells.source):
            return as_radial(cls.cells.data)

    @classmethod
    def _imp_(cls, r: np.ndarray) -> np.ndarray:
        return cls.profile()(r)


def data_symbols(formulas: Iterable[sympy.Expr]) -> dict[sympy.Expr, sympy.Symbol]:
    """Return a symbol to stand for each of the data on cells that the formulas use."""
    data = sorted({datum for formula in formulas for datum in formula.atoms(OnCells)}, key=lambda datum: datum.what)
    return {datum: sympy.Symbol(f"data{i}", real=True) for i, datum in enumerate(data)}


class Data:
    """The files and arrays that a model has names for. Its formulas can be used for as long as this exists."""

    def __init__(self, given: Any, species: Collection[str], taken: Collection[str]) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                f"data must give a file or an array for each name, such as food = 'food.png', not {shown(given)}."
            )
        self.sources: dict[str, Source] = {}
        self._kernels: list[Source] = []
        for name, value in zip(declare(given, "data", species), given.values(), strict=True):
            if name in taken:
                raise InputError(f"The data name {name!r} is taken: it is a parameter or a field. Choose another.")
            if not is_data(value):
                raise InputError(
                    f"data.{name} = {shown(value)} must be a NumPy array, or the name of a file with its ending, "
                    f"such as '{name}.csv'. A name for a number goes in the parameters."
                )
            self.sources[name] = open_source(value, f"data.{name}")
        self.names("")  # A file that is ambiguous is refused at once.

    def names(self, role: str) -> dict[str, sympy.Expr]:
        """Return what each name stands for in a formula with this role: "kernel", or one of those of `Cells`."""
        return {name: _datum(source, role, f"data.{name}", name) for name, source in self.sources.items()}

    def kernel(self, value: Any, what: str) -> sympy.Expr:
        """Return a table of r and values as a formula."""
        self._kernels.append(source := open_source(value, what))
        datum = _datum(source, "kernel", what, None)
        datum.profile()
        return datum


def _datum(source: Source, role: str, what: str, name: str | None) -> Any:
    """Copies of a model share their sources, and so get the same formulas."""
    if (role, name) not in source.uses:
        cells = as_cells(source, what, name=name, role=role)
        # SymPy orders terms by their classes' names, so every rank and every run must find the same distinct ones.
        code = "data_" + what.encode().hex()
        members = {"cells": weakref.proxy(cells), "what": what, "label": name or repr(source)}
        function = type(code, (Tabulated if role == "kernel" else OnCells,), {**members, "__module__": __name__})
        source.uses[role, name] = function(R), cells
    return source.uses[role, name][0]
