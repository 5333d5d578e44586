"""All that decides the compiled code: a model's equation, with rows of numbers in place of whatever is not local.

Values of parameters are not part of it, so a new value compiles nothing.
"""

from typing import NamedTuple

import sympy

from parsat.mesh.patch import Wall


class Column(NamedTuple):
    """The balance of one species or signal."""

    mobility: tuple[sympy.Expr, ...]  # Its row of M. It is empty for the paper's usual M, diag(rho), and for a signal.
    drift: tuple[sympy.Expr, ...]  # By axis, in array order.
    diffusion: sympy.Expr
    source: sympy.Expr  # Without the part that is sampled.
    instant: bool


class Xi(NamedTuple):
    """The local parts of one species' xi."""

    convex: sympy.Expr
    concave: sympy.Expr
    response: sympy.Expr  # The part of the potential that follows the species and the fields.


class OpenWall(NamedTuple):
    where: Wall
    held: tuple[int, ...]  # The columns whose values it gives.
    outflux: tuple[tuple[int, sympy.Expr], ...]


class Form(NamedTuple):
    """A state has these rows: the columns, the convolved fields, W * rho, and mu = -kappa Laplacian(rho)."""

    variables: tuple[sympy.Symbol, ...]  # The species, the signals and the convolved fields.
    parameters: tuple[sympy.Symbol, ...]
    place: tuple[sympy.Symbol, ...]  # The coordinates if any formula uses them, and then the data.
    columns: tuple[Column, ...]
    xi: tuple[Xi, ...]
    entropies: tuple[sympy.Expr, ...]
    psi: sympy.Expr | None
    walls: tuple[OpenWall, ...]
    dimension: int  # The count of axes. A radial grid has one, called X, ...
    space: int  # ... in a space of more dimensions.
    order: int
    potential: bool  # Whether there is a sampled one, ...
    forcing: bool  # ... and a sampled source.
    interaction: bool
    gradient: bool
    bounded: bool  # Whether psi has a zero, ...
    passable: bool  # ... and whether diffusion can take the total beyond it.
    shared_psi: bool
    entropic: bool  # Whether `diffusion` may be an entropy's.
    singular_below: tuple[bool, ...]  # Whether the entropy's slope is infinite in each species' vacuum, ...
    singular_above: bool  # ... and at the bound.
    floating: tuple[int, ...]  # The instant fields that are not in their own sources, so the matrix lacks a level.

    @property
    def species(self) -> int:
        return len(self.xi)

    @property
    def has_mobility(self) -> bool:
        """Whether M is anything but diag(rho)."""
        return bool(self.columns[0].mobility)

    @property
    def convolutions(self) -> slice:
        """The rows of W * rho."""
        return slice(len(self.variables), len(self.variables) + self.species * self.interaction)

    @property
    def mu(self) -> slice:
        return slice(self.convolutions.stop, self.convolutions.stop + self.species * self.gradient)

    @property
    def unknowns(self) -> list[int]:
        """The rows that Newton's linear systems solve for. With mu among them, only neighbours are coupled."""
        return [*range(len(self.columns)), *range(self.mu.start, self.mu.stop)]


class Variant(NamedTuple):
    """How a stage departs from one that takes all terms at the new time."""

    lagged: bool = False  # The paper's step: half of W * rho, and the concave entropy, are at the old time.
    old_faces: bool = False  # So are the density and psi at the faces.
    axis: int | None = None  # A splitting opens the faces across one axis, ...
    line: bool = False  # ... or those of one line.
    totals: tuple[tuple[int, tuple[float, ...]], ...] = ()  # Rows that give way to these sums of rows.
