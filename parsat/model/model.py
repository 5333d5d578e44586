"""The equation: species, their energy, and how they move."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy

from parsat.errors import InputError
from parsat.formula.builder import Builder
from parsat.formula.functions import SIGMA, Slot, T
from parsat.formula.names import declare, shown, spelling, suggestion
from parsat.formula.reading import POSITION, parameter_symbols, parse, parse_number
from parsat.model.definiteness import Probe
from parsat.model.entries import Entry, as_cells, by_pair, by_species, description, from_frame, is_frame, is_function
from parsat.model.saturation import find_bound


class Model:
    """The system d rho/dt = div(psi(sigma) M grad xi) + source, where xi is the variation of the energy.

    A formula is text, a number or a SymPy expression. "Per species" is one formula for all, or a dict by name in
    which a missing name is 0. A matrix is nested lists, or one formula when there is one species.

    Args:
        species: The names of the densities. Their sum is `sigma`.
        entropy: H, a convex formula of the species and `sigma`.
        potential: V, per species: a formula of position and `t`, a NumPy function of position, or an array.
        interaction: W, a matrix of formulas or NumPy functions of the offset. xi_p gains each W[p][q] * rho_q.
        saturation: psi, a formula of `sigma`. Its first positive zero is the `bound`.
        mobility: M, a matrix of formulas of the species. The default is diag(rho).
        source: Per species, a formula of position, `t` and the species.
        gradient: kappa, a matrix of constants. The energy gains each kappa[p][q] grad rho_p . grad rho_q / 2.
        concave_entropy: A further, concave part of H, which is taken at the old time.
        parameters: Names for numbers, usable in every formula.
    """

    def __init__(
        self,
        species: Sequence[str] = ("rho",),
        entropy: Any = 0,
        potential: Any = 0,
        interaction: Any = None,
        saturation: Any = None,
        mobility: Any = None,
        source: Any = 0,
        gradient: Any = None,
        concave_entropy: Any = 0,
        parameters: Mapping[str, float | str] | None = None,
    ) -> None:
        self.species = _species(species)
        self._given_parameters = _copied(parameters)
        self._parameters = _parameters({} if parameters is None else parameters, self.species)
        self.symbols = tuple(Slot(f"s{p}", real=True) for p in range(len(self.species)))
        self._slots = parameter_symbols(self.parameters)
        self.values: dict[sympy.Symbol, float] = {self._slots[name]: v for name, v in self.parameters.items()}
        # The user's name for each symbol of a species or a parameter.
        self.names = dict(zip((*self.symbols, *self.values), (*self.species, *self.parameters), strict=True))
        self._densities = dict(zip(self.species, self.symbols, strict=True)) | {"sigma": SIGMA}

        self.entropy = self._entropy(entropy, "entropy")
        self.concave_entropy = self._entropy(concave_entropy, "concave_entropy")
        self.potential = self.per_species(potential, "potential", time=True, arrays=True)
        self.interaction = None if interaction is None else self._interaction(interaction)
        self.saturation: sympy.Expr | None
        self.saturation, self.bound = (None, math.inf) if saturation is None else self._saturation(saturation)
        self.mobility = None if mobility is None else self._mobility(mobility)
        self.gradient = None if gradient is None else self._gradient(gradient)
        sources = self.per_species(source, "source", time=True, densities=True)
        self.source: tuple[sympy.Expr, ...] | None = sources if any(entry != 0 for entry in sources) else None

        matrices = {"interaction": interaction, "mobility": mobility, "gradient": gradient}
        terms = {
            "entropy": entropy,
            "concave_entropy": concave_entropy,
            "potential": potential,
            "saturation": saturation,
            "source": source,
        } | {name: m.tolist() if isinstance(m, np.ndarray | sympy.MatrixBase) else m for name, m in matrices.items()}
        self._given = _copied(terms)

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if value)
        return f"Model({terms})"

    @property
    def parameters(self) -> Mapping[str, float]:
        """Read-only, since a change would reach a run's record but not its equation."""
        return MappingProxyType(self._parameters)

    @property
    def kernels(self) -> dict[str, Entry]:
        """Each kernel that is not 0, under its name in messages."""
        several = len(self.species) > 1
        return {
            "interaction" + f"[{p}][{q}]" * several: kernel
            for p, row in enumerate(self.interaction or ())
            for q, kernel in enumerate(row)
            if kernel != 0
        }

    def describe(self) -> dict[str, Any]:
        """Return the arguments in a form that JSON can hold, with digests for arrays and functions."""
        return {"species": list(self.species), **description(self._given), "parameters": dict(self.parameters)}

    def with_parameters(self, /, **values: float | str) -> "Model":
        """Return a copy with other values of some parameters. Those given as formulas of them follow.

        It has the same expressions, so nothing is parsed or compiled again.
        """
        given = {spelling(name): value for name, value in (self._given_parameters or {}).items()}
        for name, value in values.items():
            if spelling(name) not in given:
                raise InputError(f"The model has no parameter {shown(name)}. {suggestion(name, given)}")
            given[spelling(name)] = value
        return Model(self.species, **self._given, parameters=given)

    def with_terms(self, **terms: Any) -> "Model":
        """Return a copy in which some terms are replaced."""
        return Model(self.species, **self._given | terms, parameters=self._given_parameters)

    def per_species(
        self, value: Any, what: str, *, time: bool = False, densities: bool = False, arrays: bool = False
    ) -> tuple[Entry, ...]:
        """Return a formula of position for each species, which may use `time` and `densities` if they are set.

        With `arrays`, NumPy functions, arrays, .npy files and stored frames are taken too.
        """
        names = POSITION | ({"t": T} if time else {}) | (self._densities if densities else {})
        builder = self._builder(names, noise=not densities, kernels=not densities)
        entries: list[Entry] = []
        for p, (share, label) in enumerate(by_species(value, self.species, what)):
            if arrays and is_frame(share):
                entries.append(from_frame(share, self.species[p], label))
            elif arrays and is_function(share):
                entries.append(share)
            elif arrays and (cells := as_cells(share, label, (p, len(self.species)) if share is value else None)):
                entries.append(cells)
            else:
                entries.append(self._parse(share, label, builder))
        return tuple(entries)

    def of_position(self, value: Any, what: str) -> Entry:
        """Return one field of position, such as a mask: a formula, a NumPy function or an array."""
        if is_function(value):
            return value
        builder = Builder(POSITION | self._slots, ["t", "sigma"], noise=True, kernels=True)
        return as_cells(value, what) or self._parse(value, what, builder)

    def kernel(self, value: Any, what: str) -> Entry:
        """Return one kernel: a formula or a NumPy function of the offset."""
        if is_function(value):
            return value
        return self._parse(value, what, self._builder(POSITION, kernels=True, offsets=True))

    def energy_caveats(self, total: float) -> list[str]:
        """Return the reasons, if any, why the energy need not fall. `total` is a typical total density.

        A run can reach any density up to the bound, so the terms are tried on all of them.
        """
        caveats = []
        if self.source is not None:
            caveats.append("there is a source")
        if any(isinstance(entry, sympy.Expr) and entry.has(T) for entry in self.potential):
            caveats.append("the potential depends on time")
        if caveats:
            return caveats
        probe = Probe(self.symbols, self.values, total if 0 < total < math.inf else 1.0, self.bound)
        faults = {
            "the entropy is not convex near {}; move its concave part to concave_entropy": (
                probe.not_convex(self.entropy)
            ),
            "concave_entropy is not concave near {}; move its convex part to entropy": (
                probe.not_convex(-self.concave_entropy)
            ),
            "the mobility is not positive semi-definite at {}": (
                None if self.mobility is None else probe.indefinite(self.mobility.tolist())
            ),
        }
        for text, state in faults.items():
            if state is not None:
                caveats.append(text.format(", ".join(map("{} = {:.3g}".format, self.species, state))))
        return caveats

    def _builder(self, names: Mapping[str, sympy.Expr], **allowed: Any) -> Builder:
        return Builder({**names, **self._slots}, [*POSITION, "t", *self._densities], **allowed)

    def _parse(self, value: Any, what: str, builder: Builder) -> sympy.Expr:
        return parse(value, what, builder, self.values)

    def _entropy(self, value: Any, what: str) -> sympy.Expr:
        if isinstance(value, Mapping | list | tuple):
            raise InputError(f"{what} = {shown(value)} must be one formula for all the species. Add up its parts.")
        return self._parse(0 if value is None else value, what, self._builder(self._densities))

    def _interaction(self, value: Any) -> tuple[tuple[Entry, ...], ...] | None:
        rows = tuple(
            tuple(self.kernel(entry, label) for entry, label in row)
            for row in by_pair(value, len(self.species), "interaction")
        )
        return rows if any(entry != 0 for row in rows for entry in row) else None

    def _saturation(self, value: Any) -> tuple[sympy.Expr, float]:
        names = ["sigma", *self.species] if len(self.species) == 1 else ["sigma"]  # A lone species is the total.
        psi = self._parse(value, "saturation", self._builder(dict.fromkeys(names, SIGMA)))
        return psi, find_bound(psi, self.values, f"saturation = {shown(value)}")

    def _mobility(self, value: Any) -> sympy.ImmutableMatrix | None:
        builder = self._builder(self._densities)
        rows = [
            [self._parse(entry, label, builder).xreplace({SIGMA: sympy.Add(*self.symbols)}) for entry, label in row]
            for row in by_pair(value, len(self.species), "mobility")
        ]
        default = [[a if a == b else 0 for b in self.symbols] for a in self.symbols]
        return None if rows == default else sympy.ImmutableMatrix(rows)

    def _gradient(self, value: Any) -> np.ndarray | None:
        rows = by_pair(value, len(self.species), "gradient")
        kappa = np.array([[parse_number(entry, label, self.parameters) for entry, label in row] for row in rows])
        if not kappa.any():
            return None
        scaled = kappa / np.abs(kappa).max()
        if np.abs(scaled - scaled.T).max() > 1e-12:
            raise InputError(f"gradient = {shown(kappa.tolist())} is not symmetric. Make [p][q] equal to [q][p].")
        if np.linalg.eigvalsh(scaled)[0] < -1e-12:
            raise InputError(
                f"gradient = {shown(kappa.tolist())} is not positive semi-definite, so ever finer stripes would have "
                "ever less energy. Raise its diagonal."
            )
        return kappa / 2 + kappa.T / 2


def _copied(value: Any) -> Any:
    """Copy dicts and lists, which their owner may go on to change, but not the arrays and functions in them."""
    if isinstance(value, Mapping):
        return {name: _copied(share) for name, share in value.items()}
    return [_copied(share) for share in value] if isinstance(value, list | tuple) else value


def _species(given: Any) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"species must be a list of one or more names, such as ['rho', 'eta'], not {shown(given)}.")
    return declare(names, "species")


def _parameters(given: Any, species: tuple[str, ...]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must give a number for each name, such as eps = 0.1, not {shown(given)}.")
    parameters: dict[str, float] = {}
    for name, value in zip(declare(given, "parameter", species), given.values(), strict=True):
        parameters[name] = parse_number(value, f"parameters.{name}", parameters)
    return parameters
