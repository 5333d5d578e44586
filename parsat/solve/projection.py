"""Keeps a state within the bounds, and at the masses and totals that the equation keeps.

The scheme's solution has both properties, so this changes the way to it and not the answer.
"""

from collections.abc import Sequence

import numpy as np

from parsat.compiler.graph import Node, larger, numbers, rows, smaller, summed, where
from parsat.compiler.kernel import Kernel
from parsat.mesh.compartments import RUN
from parsat.mesh.exchange import total
from parsat.mesh.patch import integral
from parsat.runtime.compiled import inlined, kernel
from parsat.scheme.site import Site
from parsat.scheme.system import Stage, System

Array = np.ndarray
_APPROACH = 0.01  # Where the entropy is singular, one update leaves at least this part of the way to a bound.
_FLUSH = 1e-100  # Tails are cut here, long before they reach the slow subnormal numbers.
_MOST_TAKEN = 0.5  # Of a cell's movable mass, so that restoring the sum empties none.
_ROUND_OFF, _SLACK = 1e-15, 3e-14  # Of a sum: a lack that is left alone, and one that may remain.


def within_bounds(site: Site, start: Sequence[Node], wanted: Sequence[Node], iterate: bool) -> list[Node]:
    """Return the columns `wanted`, cut back to the bounds on their way from `start`.

    An `iterate` keeps its distance from a singular bound, and what a species lacks of 0 is taken from the others in
    its cell. Otherwise the total would get a spike there, whose pressure throws Newton far off.
    """
    form, shared, species = site.form, site.shared, site.form.species
    below, above = (_APPROACH * (iterate and singular) for singular in (any(form.singular_below), form.singular_above))
    raised = [larger(new, below * old) for old, new in zip(start[:species], wanted, strict=False)]
    density = [where(rho > _FLUSH * size, rho, 0) for rho, size in zip(raised, shared.scale, strict=False)]
    before, after, top = summed(start[:species]), summed(density), summed(density)
    if iterate:
        top = smaller(top, larger(summed(wanted[:species]), below * before))
    if form.bounded and not form.passable:
        top = smaller(top, shared.bound - above * larger(shared.bound - before, 0))
    shrink = where(after > top, top / after, 1)
    return [where(site.per_volume > 0, value, 0) for value in (*(rho * shrink for rho in density), *wanted[species:])]


def _stepped(site: Site, iterate: bool) -> Kernel:
    (factor,), start = numbers("factor", 1), site.u[: len(site.base)]
    wanted = [value + factor * step for value, step in zip(start, rows("step", len(start)), strict=True)]
    return Kernel([*within_bounds(site, start, wanted, iterate), *[None] * (len(site.u) - len(start))])


def project(
    system: System, stage: Stage, start: Array, factor: float, step: Array, budget: Array, iterate: bool = True
) -> tuple[Array, bool]:
    """Return start + factor * step within the bounds, and whether it could be given the totals of `budget`.

    It is not complete. Collective.
    """
    u = system.run(_stepped, stage, start, iterate, walls=False, more={"factor": np.array([factor]), "step": step})[0]
    return u, restore_totals(system, u, budget)


def restore_totals(system: System, u: Array, budget: Array) -> bool:
    """Give a state the totals that the sums `budget` have, as (compartment, column), in place. Collective.

    Each column takes a share of what a total lacks, in proportion to what it can move. Return if that was enough.
    """
    problem, totals = system.problem, system.problem.totals
    if not len(totals):
        return True
    u = u[: problem.columns]
    sums, movable, _ = _sums(system, u, u, u[:0])
    if problem.totals_are_masses:
        lack = np.where(problem.is_kept, budget - sums, 0.0)
    else:
        shares = totals * np.maximum(movable, 1e-300)[:, None]
        missing, gram = (budget - sums) @ totals.T, shares @ totals.T
        missing *= abs(missing) > _ROUND_OFF * (abs(sums) @ abs(totals.T))
        if not missing.any():
            return True
        unit = np.einsum("ckk->ck", gram) ** -0.5
        factors = np.linalg.pinv(unit[:, None] * gram * unit[..., None], hermitian=True) @ (unit * missing)[..., None]
        lack = (shares * unit[..., None] * factors).sum(axis=1)
    return _rescale(u, u, *_terms(system), sums, movable, lack)


def restore_balance(system: System, u: Array, residual: Array) -> None:
    """Give a rough solution just the masses that its sources and walls have brought, in place. Collective."""
    u = u[: system.problem.species]
    sums, movable, surplus = _sums(system, u, u, residual[: len(u)])
    _rescale(u, u, *_terms(system), sums, movable, -surplus)


def restore_masses(system: System, u: Array, moved: Array, before: Array, keep: bool) -> bool:
    """Give each species the sums `before`, plus those of `moved` unless it must `keep` them, in place. Collective.

    No cell changes by more than `moved`, which leaves alone whatever is at rest. Return whether that could be done.
    """
    u = u[: system.problem.species]
    sums, movable, gained = _sums(system, u, moved, moved)
    lack = before[:, : len(u)] - sums if keep else before[:, : len(u)] + gained - sums
    return _rescale(u, moved, *_terms(system), sums, movable, lack)


# Mass is added or taken where there is both some of the species and room, so neither bound can be crossed.


def _terms(system: System) -> tuple[Array, int, float, Array]:
    """Return the runs of cells, the count of species, 1 over the bound, and room for what can be moved in a run."""
    problem = system.problem
    return system.patch.runs, problem.species, 1 / problem.bound, np.empty((problem.columns + 1, RUN))


def _sums(system: System, u: Array, moved: Array, other: Array) -> tuple[Array, Array, Array]:
    """Return those of `u`, of what can be moved, and of some `other` rows, as (compartment, column). Collective."""
    patch, out = system.patch, np.zeros((4, system.patch.compartments, len(u)))
    _add_up(u, moved, other, patch.volumes, *_terms(system), out)
    out = total(system.comm, out)
    return out[0], out[1], out[2]


@inlined
def _movable(u: Array, moved: Array, start: int, stop: int, species: int, reciprocal: float, out: Array) -> None:
    at, count, room = np.uint64(start), np.uint64(stop - start), len(u)
    for i in range(count):
        out[room, i] = 1.0
    for p in range(species):
        for i in range(count):
            out[room, i] -= reciprocal * u[p, at + i]
    for p in range(len(u)):
        least = 0.0 if p < species else 1.0
        for i in range(count):
            out[p, i] = min(abs(u[p, at + i]) * max(out[room, i], least), abs(moved[p, at + i]))


@kernel
def _add_up(
    u: Array, moved: Array, other: Array, volumes: Array, runs: Array, species: int, reciprocal: float, movable: Array,
    out: Array,
) -> None:  # fmt: skip
    """out[3] holds Kahan's compensation of out[0]."""
    for run in range(len(runs)):
        start, stop, label = runs[run, 0], runs[run, 1], runs[run, 2]
        _movable(u, moved, start, stop, species, reciprocal, movable)
        for p in range(len(u)):
            before, part = out[0, label, p], integral(volumes, start, stop, u, p, start) - out[3, label, p]
            out[0, label, p] += part
            out[1, label, p] += integral(volumes, start, stop, movable, p, 0)
            out[3, label, p] = (out[0, label, p] - before) - part
        for p in range(len(other)):
            out[2, label, p] += integral(volumes, start, stop, other, p, start)


@kernel
def _rescale(
    u: Array, moved: Array, runs: Array, species: int, reciprocal: float, movable: Array, sums: Array, most: Array,
    lack: Array,
) -> bool:  # fmt: skip
    """If too little can be moved, a surplus is taken from every cell in proportion, and a lack remains."""
    met = True
    for label in range(len(lack)):
        for p in range(len(u)):
            lack[label, p] *= abs(lack[label, p]) > _ROUND_OFF * abs(sums[label, p])
            slack = _SLACK * abs(sums[label, p])
            met &= -_MOST_TAKEN * most[label, p] - slack <= lack[label, p] <= most[label, p] + slack
    for run in range(len(runs)):
        start, stop, label, known = runs[run, 0], runs[run, 1], runs[run, 2], False
        for p in range(len(u)):
            if lack[label, p] == 0:
                continue
            if not known:
                _movable(u, moved, start, stop, species, reciprocal, movable)
                known = True
            have, part = sums[label, p], lack[label, p] / max(most[label, p], 1e-300)
            gain, keep, at = min(max(part, -_MOST_TAKEN), 1.0), 1.0, np.uint64(start)
            if part < -_MOST_TAKEN and p < species and have > 0:
                keep = max(have + lack[label, p], 0.0) / (have - _MOST_TAKEN * most[label, p])
            for i in range(np.uint64(stop - start)):
                u[p, at + i] = keep * (u[p, at + i] + gain * movable[p, i])
    return met
