"""The equation of a model, with each term stated once, for whatever prints, solves or linearises it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import sympy

from parsat.formula.evaluation import derivative
from parsat.formula.functions import SIGMA, Slot, constant
from parsat.model.entries import Entry
from parsat.model.fields import Convolved, Field


class Terms(Protocol):
    """What a `Model` has parsed."""

    species: tuple[str, ...]
    symbols: tuple[Slot, ...]
    names: dict[sympy.Symbol, str]
    values: dict[sympy.Symbol, float]
    entropy: sympy.Expr
    concave_entropy: sympy.Expr
    potential: tuple[Entry, ...]
    interaction: tuple[tuple[Entry, ...], ...] | None
    gradient: np.ndarray | None
    saturation: sympy.Expr | None
    mobility: sympy.ImmutableMatrix | None
    drift: tuple[tuple[sympy.Expr, ...], ...] | None
    diffusion: tuple[sympy.Expr, ...] | None
    source: tuple[sympy.Expr, ...] | None

    @property
    def fields(self) -> Mapping[str, Field]: ...


class Local(NamedTuple):
    """A formula of position, time, the species and the fields."""

    of: sympy.Expr


class Variation(NamedTuple):
    """The derivative `of` an `entropy` by one species."""

    of: sympy.Expr
    entropy: sympy.Expr
    concave: bool


class Given(NamedTuple):
    """A function of position or an array, which is no formula."""

    entry: Entry


class Convolution(NamedTuple):
    """kernel * of. In print the kernel is `name`, and in messages `what`."""

    kernel: Entry
    of: sympy.Expr
    name: str
    what: str


class Laplacian(NamedTuple):
    """factor Laplacian(of)."""

    factor: sympy.Expr
    of: sympy.Expr


Part = Local | Variation | Given | Convolution | Laplacian


class Flux(NamedTuple):
    """factor (the sum of each coefficient times the gradient of its symbol, less `carried` times `velocity`)."""

    factor: sympy.Expr
    gradients: dict[sympy.Symbol, sympy.Expr]
    carried: sympy.Expr = sympy.S.Zero
    velocity: tuple[sympy.Expr, ...] = ()


class Balance(NamedTuple):
    """d symbol/dt = div(the sum of the fluxes) + source, or with 0 on the left if it is `instant`."""

    symbol: sympy.Symbol
    fluxes: list[Flux]
    source: sympy.Expr
    instant: bool = False


PSI = Slot("psi", real=True)


@dataclass(frozen=True)
class Equation:
    """A balance for each unknown, in terms of symbols that are sums of parts.

    Attributes:
        balances: Those of the species, then those of the signals.
        definitions: sigma, psi, the convolved fields and each xi. Each uses only the unknowns and those before it.
        xi: The symbol of each species' xi.
        names: The name in print of each symbol.
    """

    balances: list[Balance]
    definitions: dict[sympy.Symbol, list[Part]]
    xi: list[sympy.Symbol]
    names: dict[sympy.Symbol, str]

    @classmethod
    def of(cls, model: Terms) -> "Equation":
        xi = [Slot(f"xi{p}", real=True) for p in range(len(model.species))]
        definitions: dict[sympy.Symbol, list[Part]] = {SIGMA: [Local(rho) for rho in model.symbols]}
        if model.saturation is not None:
            definitions[PSI] = [Local(model.saturation)]
        balances = [_balance(model, p, xi) for p in range(len(xi))]
        for name, field in model.fields.items():
            if isinstance(field, Convolved):
                definitions[field.symbol] = [Convolution(field.kernel, field.of, f"K[{name}]", f"fields.{name}.kernel")]
            else:
                fluxes = [Flux(sympy.S.One, {}, field.symbol, field.drift)] * bool(field.drift)
                fluxes += _diffusion(field.symbol, field.diffusion)
                balances.append(Balance(field.symbol, fluxes, field.source, field.instant))
        definitions |= {symbol: _variation(model, p) for p, symbol in enumerate(xi)}
        names = {symbol: f"xi[{name}]" for symbol, name in zip(xi, model.species, strict=True)}
        return cls(balances, definitions, xi, {**model.names, **names, PSI: "psi", SIGMA: "sigma"})


def _diffusion(symbol: sympy.Symbol, coefficient: sympy.Expr) -> list[Flux]:
    return [] if coefficient == 0 else [Flux(sympy.S.One, {symbol: coefficient})]


def _balance(model: Terms, p: int, xi: list[Slot]) -> Balance:
    rho = model.symbols[p]
    row = {xi[p]: rho} if model.mobility is None else dict(zip(xi, model.mobility.row(p), strict=True))
    gradients = {symbol: entry for symbol, entry in row.items() if entry != 0}
    velocity = model.drift[p] if model.drift and any(entry != 0 for entry in model.drift[p]) else ()
    psi = sympy.S.One if model.saturation is None else PSI
    fluxes = [Flux(psi, gradients, rho, velocity)] if gradients or velocity else []
    fluxes += _diffusion(rho, model.diffusion[p]) if model.diffusion else []
    return Balance(rho, fluxes, model.source[p] if model.source else sympy.S.Zero)


def _variation(model: Terms, p: int) -> list[Part]:
    parts: list[Part] = [
        Variation(derivative(entropy, model.symbols[p]) + derivative(entropy, SIGMA), entropy, concave)
        for entropy, concave in ((model.entropy, False), (model.concave_entropy, True))
    ]
    potential = model.potential[p]
    parts.append(Local(potential) if isinstance(potential, sympy.Expr) else Given(potential))
    for q, kernel in enumerate(model.interaction[p] if model.interaction else ()):
        if kernel != 0:
            name = f"W[{model.species[p]}][{model.species[q]}]"
            what = "interaction" + f"[{p}][{q}]" * (len(model.species) > 1)
            parts.append(Convolution(kernel, model.symbols[q], name, what))
    if model.gradient is not None:
        pairs = zip(model.gradient[p].tolist(), model.symbols, strict=True)
        parts += [Laplacian(constant(-kappa), rho) for kappa, rho in pairs if kappa != 0]
    return parts
