"""The equation: species, their energy, and how they move."""

import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy

from parsat.data.source import Source, is_file
from parsat.errors import InputError
from parsat.formula.builder import Builder
from parsat.formula.functions import SIGMA, Slot, T, noise
from parsat.formula.names import declare, shown, spelling, suggestion
from parsat.formula.reading import POSITION, parameter_symbols, parse, parse_number
from parsat.model.data import Data
from parsat.model.definiteness import Probe
from parsat.model.entries import (
    Entry,
    as_cells,
    by_pair,
    by_species,
    description,
    from_frame,
    is_frame,
    is_function,
    opened,
)
from parsat.model.fields import Convolved, Signal, read_fields
from parsat.model.saturation import find_bound


class Model:
    """The system d rho/dt = div(psi(sigma) (M grad xi - rho drift) + diffusion grad rho) + source.

    xi is the variation of the energy. A "local" formula may use position, `t`, the species, `sigma` and the fields.
    A formula is text, a number or a SymPy expression. "Per species" is one formula for all, or a dict by name in
    which a missing name is 0. A matrix is nested lists, or one formula when there is one species.

    Args:
        species: The names of the densities. Their sum is `sigma`.
        entropy: H, a convex formula of the species and `sigma`.
        potential: V, per species: a local formula, a NumPy function of position, an array or a file.
        interaction: W, a matrix of formulas, NumPy functions or tables of the offset. xi_p gains each W[p][q] * rho_q.
        saturation: psi, a formula of `sigma`. Its first positive zero is the `bound`.
        mobility: M, a matrix of local formulas. The default is diag(rho).
        source: Per species, a local formula.
        gradient: kappa, a matrix of constants. The energy gains each kappa[p][q] grad rho_p . grad rho_q / 2.
        concave_entropy: A further, concave part of H, which is taken at the old time.
        parameters: Names for numbers, usable in every formula.
        drift: Per species, a velocity: a list with a local formula for each axis, or in 1D a bare one.
        diffusion: Per species, a local formula that is at least 0.
        fields: By name, {"kernel": K, "of": g} for K * g, or {"diffusion": d, "source": f} for the c with
            dc/dt = div(d grad c) + f. With "drift": b the flux gains c b, and with "instant": True the left side is 0.
        data: Names for files or arrays that cover the box, usable in every formula of position.

    Attributes:
        symbols: The symbol of each species. The terms are held, under the arguments' names, as expressions of these, of
            the fields' symbols, of SIGMA, X, Y, Z, R and T, and of the keys of `values`. A term that is absent is None.
        values: The value of each parameter's symbol.
        names: The user's name for the symbol of each species, field and parameter.
        drift: For each species, an expression for each axis. `check_dimension` says whether that suits a grid.
        diffusion: An expression for each species. One that varies may yet be negative on a grid.
        fields: A `Convolved` or a `Signal` by name, in the order given. Empty if there is none.
        signals, convolved: The fields of each kind.
        columns: The names of what is solved for: the species, and then the signals.
        variables: Their symbols, and then those of the convolved fields.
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
        *,
        drift: Any = 0,
        diffusion: Any = 0,
        fields: Mapping[str, Mapping[str, Any]] | None = None,
        data: Mapping[str, Any] | None = None,
    ) -> None:
        self.species = _species(species)
        self._given_parameters = _copied(parameters)
        self._parameters = _parameters({} if parameters is None else parameters, self.species)
        self.symbols = tuple(Slot(f"s{p}", real=True) for p in range(len(self.species)))
        self._slots = parameter_symbols(self.parameters)
        self.values: dict[sympy.Symbol, float] = {self._slots[name]: v for name, v in self.parameters.items()}
        self.names = dict(zip((*self.symbols, *self.values), (*self.species, *self.parameters), strict=True))
        self._densities = dict(zip(self.species, self.symbols, strict=True)) | {"sigma": SIGMA}
        self._field_symbols = _field_symbols(fields, self.species, self.parameters)
        self._unknowns = self._densities | self._field_symbols
        self.names |= {symbol: name for name, symbol in self._field_symbols.items()}
        self._data = Data({} if data is None else data, self.species, (*self.parameters, *self._field_symbols))
        potential, interaction = opened(potential, "potential"), opened(interaction, "interaction")
        fields = opened(fields, "fields")
        self.fields = read_fields(fields or {}, self._field_symbols, self.formula, self.kernel, self._vector)

        self.entropy = self._entropy(entropy, "entropy")
        self.concave_entropy = self._entropy(concave_entropy, "concave_entropy")
        self.potential = self._potential(potential)
        self.interaction = None if interaction is None else self._interaction(interaction)
        self.saturation: sympy.Expr | None
        self.saturation, self.bound = (None, math.inf) if saturation is None else self._saturation(saturation)
        self.mobility = None if mobility is None else self._mobility(mobility)
        self.gradient = None if gradient is None else self._gradient(gradient)
        sources = self.per_species(source, "source", time=True, densities=True)
        self.source: tuple[sympy.Expr, ...] | None = sources if any(entry != 0 for entry in sources) else None
        self.drift = self._drift(drift)
        self.diffusion = self._diffusion(diffusion)
        self.signals = {name: field for name, field in self.fields.items() if isinstance(field, Signal)}
        self.convolved = {name: field for name, field in self.fields.items() if isinstance(field, Convolved)}
        self.columns = (*self.species, *self.signals)
        self.variables = (*self.symbols, *(self.fields[name].symbol for name in (*self.signals, *self.convolved)))

        matrices = {"interaction": interaction, "mobility": mobility, "gradient": gradient}
        terms = {
            "entropy": entropy,
            "concave_entropy": concave_entropy,
            "potential": potential,
            "saturation": saturation,
            "source": source,
        } | {name: m.tolist() if isinstance(m, np.ndarray | sympy.MatrixBase) else m for name, m in matrices.items()}
        # These are left out when absent, so that the record of a model without them stays as runs have stored it.
        later = {"drift": _listed(drift), "diffusion": diffusion, "fields": fields}
        self._given = _copied(terms | {name: value for name, value in later.items() if getattr(self, name)})
        if self._data.sources:
            self._given["data"] = self._data.sources

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={value!r}" for name, value in self.describe().items() if value)
        return f"Model({terms})"

    def _repr_latex_(self) -> str:
        from parsat.model.typeset import typeset  # Only notebooks need it.

        return typeset(self)

    @property
    def parameters(self) -> Mapping[str, float]:
        """Read-only, since a change would reach a run's record but not its equation."""
        return MappingProxyType(self._parameters)

    @property
    def kernels(self) -> dict[str, Entry]:
        """Each kernel that is not 0, under its name in messages."""
        several = len(self.species) > 1
        kernels = {
            "interaction" + f"[{p}][{q}]" * several: kernel
            for p, row in enumerate(self.interaction or ())
            for q, kernel in enumerate(row)
        } | {
            f"fields.{name}.kernel": field.kernel for name, field in self.fields.items() if isinstance(field, Convolved)
        }
        return {what: kernel for what, kernel in kernels.items() if kernel != 0}

    @property
    def diffusions(self) -> tuple[sympy.Expr, ...]:
        """The coefficient of each column."""
        own = self.diffusion or (sympy.S.Zero,) * len(self.species)
        return (*own, *(field.diffusion for field in self.signals.values()))

    @property
    def data_sources(self) -> Mapping[str, Source]:
        """The files and arrays that formulas have names for."""
        return self._data.sources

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

    def with_sources(self, sources: Mapping[str, Any]) -> "Model":
        """Return a copy with other sources. They are given by name, for every species and signal."""
        terms: dict[str, Any] = {"source": [sources[name] for name in self.species]}
        if self.fields:
            fields = zip(self.fields, self._given["fields"].values(), strict=True)
            terms["fields"] = {
                name: parts | {"source": sources[name]} if name in sources else parts for name, parts in fields
            }
        return Model(self.species, **self._given | terms, parameters=self._given_parameters)

    def per_species(
        self, value: Any, what: str, *, time: bool = False, densities: bool = False, arrays: bool = False
    ) -> tuple[Entry, ...]:
        """Return a formula of position for each species, which may use `time` and `densities` if they are set.

        With `arrays`, NumPy functions, arrays, files and stored frames are taken too.
        """
        names = POSITION | ({"t": T} if time else {}) | (self._unknowns if densities else {})
        builder = self._builder(names, noise=not densities, kernels=not densities)
        return self._entries(value, what, builder, arrays)

    def formula(self, value: Any, what: str, *, unknowns: bool = True) -> sympy.Expr:
        """Return one formula of position and time, and of the species and the fields unless `unknowns` is off."""
        names = POSITION | {"t": T} | (self._unknowns if unknowns else {})
        return self._parse(value, what, self._builder(names, kernels=not unknowns))

    def initial_data(self, value: Any) -> dict[str, Entry]:
        """Return the start of each species, and then of each signal that is not instant. A missing name is 0."""
        signals = [name for name, field in self.fields.items() if isinstance(field, Signal) and not field.instant]
        given = {name: value for name in signals if is_frame(value)}
        if isinstance(value, Mapping) and not is_frame(value):
            given = {spelling(name): share for name, share in value.items() if spelling(str(name)) in self.fields}
            value = {name: share for name, share in value.items() if spelling(str(name)) not in self.fields}
        for name in given:
            if name not in signals:
                raise InputError(
                    f"initial names {name}, a field that follows from the rest at all times. Leave it out."
                )
        builder = self._builder(POSITION | {"t": T}, noise=True, kernels=True)
        entries = self._entries(value, "initial", builder) + self._entries(given, "initial", builder, names=signals)
        return dict(zip((*self.species, *signals), entries, strict=True))

    def check_dimension(self, dimension: int, *, radial: bool = False) -> None:
        """Refuse a drift that has not one formula for each axis."""
        if radial and any(len(each) > 1 for each in (*(self.drift or ()), *(s.drift for s in self.signals.values()))):
            raise InputError("A drift has several components, but the grid is radial. Give one: the speed outwards.")
        if self.drift and len(self.drift[0]) != dimension:
            raise InputError(
                f"drift = {shown(self._given['drift'])} has {len(self.drift[0])} component(s), but the space is "
                f"{dimension}D. Give a list with one formula for each axis, or such a list for each species by name."
            )
        for name, signal in self.signals.items():
            if len(signal.drift) not in (0, dimension):
                raise InputError(
                    f"fields.{name}.drift has {len(signal.drift)} component(s), but the space is {dimension}D. "
                    "Give a list with one formula for each axis."
                )

    def _entries(
        self, value: Any, what: str, builder: Builder, arrays: bool = True, names: Sequence[str] | None = None
    ) -> tuple[Entry, ...]:
        names = self.species if names is None else names
        role = "potential" if what == "potential" else ""
        entries: list[Entry] = []
        for p, (share, label) in enumerate(by_species(value, tuple(names), what)):
            layer = (p, len(names)) if share is value else None
            if arrays and is_frame(share):
                entries.append(from_frame(share, names[p], label))
            elif arrays and is_function(share):
                entries.append(share)
            elif arrays and (cells := as_cells(share, label, layer, name=names[p], role=role, among=names)):
                entries.append(cells)
            else:
                entries.append(self._parse(share, label, builder))
        return tuple(entries)

    def of_position(self, value: Any, what: str) -> Entry:
        """Return one field of position, such as a mask: a formula, a NumPy function, an array or a file."""
        if is_function(value):
            return value
        role, within = ("mask", "in mask") if what == "mask" else ("", "")
        builder = Builder(POSITION | self._data.names(within) | self._slots, ["t", "sigma"], noise=True, kernels=True)
        return as_cells(value, what, name=what, role=role) or self._parse(value, what, builder)

    def kernel(self, value: Any, what: str) -> Entry:
        """Return one kernel: a formula or a NumPy function of the offset, or a table of r and values."""
        if is_function(value):
            return value
        if is_file(value) or isinstance(value, Source):
            return self._data.kernel(value, what)
        return self._parse(value, what, self._builder(POSITION, "kernel", kernels=True, offsets=True))

    def energy_caveats(self, total: float) -> list[str]:
        """Return the reasons, if any, why the energy's own terms need not make it fall.

        `total` is a typical total density. A run can reach any up to the bound, so the terms are tried on all of them.
        """
        caveats = []
        if self.source is not None:
            caveats.append("there is a source")
        if any(isinstance(entry, sympy.Expr) and entry.has(T) for entry in self.potential):
            caveats.append("the potential depends on time")
        if self.mobility is not None and not self.mobility.free_symbols <= {*self.symbols, *self.values}:
            caveats.append("the mobility depends on more than the species, so its sign has not been checked")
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

    def _builder(self, names: Mapping[str, sympy.Expr], role: str = "", **allowed: Any) -> Builder:
        """A formula of position may use the data too."""
        data = self._data.names(role) if "x" in names else {}
        others = [*POSITION, "t", *self._unknowns, *self._data.sources]
        return Builder({**names, **data, **self._slots}, others, **allowed)

    def _parse(self, value: Any, what: str, builder: Builder) -> sympy.Expr:
        if is_file(value) or isinstance(value, Source):
            raise InputError(
                f"{what} = {shown(value)} must be a formula. To use a file in a formula of position, "
                "give it a name in the model's data."
            )
        return parse(value, what, builder, self.values)

    def _entropy(self, value: Any, what: str) -> sympy.Expr:
        if isinstance(value, Mapping | list | tuple):
            raise InputError(f"{what} = {shown(value)} must be one formula for all the species. Add up its parts.")
        return self._parse(0 if value is None else value, what, self._builder(self._densities))

    def _follows_unknowns(self, entry: Entry) -> bool:
        return isinstance(entry, sympy.Expr) and not entry.free_symbols.isdisjoint(self._unknowns.values())

    def _potential(self, value: Any) -> tuple[Entry, ...]:
        builder = self._builder(POSITION | {"t": T} | self._unknowns, "potential", noise=True, kernels=True)
        entries = self._entries(value, "potential", builder)
        for entry in filter(self._follows_unknowns, entries):
            if any(term.has(noise) and self._follows_unknowns(term) for term in sympy.Add.make_args(entry)):
                raise InputError(
                    f"potential = {shown(value)} has noise in a term with a species or a field. Add it as its own term."
                )
        return entries

    def _vector(self, value: Any, what: str) -> tuple[sympy.Expr, ...]:
        if not isinstance(value := _listed(value), list | tuple):
            speed = self.formula(value, what)
            return () if speed == 0 else (speed,)
        if not 1 <= len(value) <= 3:
            raise InputError(f"{what} has {len(value)} components. Give one formula for each axis, x first.")
        return tuple(self.formula(part, f"{what}[{a}]") for a, part in enumerate(value))

    def _drift(self, value: Any) -> tuple[tuple[sympy.Expr, ...], ...] | None:
        """A flat list is one vector for all the species. A bare 0 is no drift, in any dimension."""
        value = _listed(value)
        is_vector = isinstance(value, list | tuple) and not any(isinstance(part, list | tuple) for part in value)
        shares = [(value, "drift")] * len(self.species) if is_vector else by_species(value, self.species, "drift")
        vectors = [self._vector(share, label) for share, label in shares]
        lengths = sorted({len(vector) for vector in vectors} - {0})
        if len(lengths) > 1:
            raise InputError(
                f"drift = {shown(value)} has vectors of {lengths[0]} and of {lengths[1]} components. "
                "Give each species one formula for each axis."
            )
        if all(part == 0 for vector in vectors for part in vector):
            return None
        return tuple(vector or (sympy.S.Zero,) * lengths[0] for vector in vectors)

    def _diffusion(self, value: Any) -> tuple[sympy.Expr, ...] | None:
        """Return that of the species, and check that of the signals too."""
        own = [(self.formula(share, label), label) for share, label in by_species(value, self.species, "diffusion")]
        signals = [
            (f.diffusion, f"fields.{name}.diffusion") for name, f in self.fields.items() if isinstance(f, Signal)
        ]
        for coefficient, what in own + signals:
            if coefficient != 0 and coefficient.free_symbols <= {*self.values, *self._densities.values()}:
                probe = Probe(self.symbols, self.values, 1.0, self.bound)
                values = probe.at(coefficient, probe.states)
                if not (np.isfinite(values) & (values >= 0)).any():
                    size = (
                        "negative or undefined at every density" if self._follows_unknowns(coefficient) else values[0]
                    )
                    raise InputError(
                        f"{what} is {size}. It must be finite and at least 0, since diffusion that runs backwards has "
                        "no solution. For attraction, give an interaction."
                    )
        return tuple(entry for entry, _ in own) if any(entry != 0 for entry, _ in own) else None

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
        rows = [
            [self.formula(entry, label).xreplace({SIGMA: sympy.Add(*self.symbols)}) for entry, label in row]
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


def _listed(value: Any) -> Any:
    """Return vectors that are given as arrays or SymPy matrices as lists."""
    if isinstance(value, Mapping):
        return {name: _listed(share) for name, share in value.items()}
    if isinstance(value, list | tuple | sympy.MatrixBase):
        return [_listed(share) for share in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _field_symbols(given: Any, species: tuple[str, ...], parameters: Iterable[str]) -> dict[str, sympy.Symbol]:
    if not isinstance(given, Mapping | None):
        raise InputError(
            'fields must define each field by name, such as {"c": {"diffusion": 1, "source": "rho - c"}}, '
            f"not {shown(given)}."
        )
    return {name: Slot(f"f{i}", real=True) for i, name in enumerate(declare(given or (), "field", species, parameters))}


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
