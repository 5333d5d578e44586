"""The Krylov solver of Newton's updates, and the choice of its preconditioner.

ILU suits transport and short steps, multigrid suits diffusion, and a direct solve is the last resort. The choice
follows the iteration counts, which are the same on every rank.
"""

import math
from typing import Any

from parsat.parallel import PETSc
from parsat.space.blocks import shape_of
from parsat.space.timing import Clock
from parsat.stepping.hierarchy import Level

# The cost of a set-up and of an iteration, measured in iterations with ILU.
_COSTS = {"ilu": (2.0, 1.0), "multigrid": (2.0, 1.9), "direct": (4.0, 4.0)}
_TYPICAL = {"ilu": 1, "multigrid": 2.5, "direct": 1}  # Iterations at which each is first tried.
_MOST_ITERATIONS = 100
_MOST_DIRECT = 1e6  # Keeps the factors, which every rank holds, to about 100 MB.
_LARGE = 200_000  # Rows on a rank from which memory counts for more than the last bit of speed.
_LARGEST_NODE = 5  # The most unknowns of one cell that PETSc relaxes together.
_DIGITS = 3  # Counts are compared at this reduction of the residual.
_THIN = 96  # Below this side, blocks overlap, so that the count does not grow with the number of ranks.


class Experience:
    """What each preconditioner has cost of late. It outlives the solver of any one window."""

    def __init__(self) -> None:
        self.method = "ilu"
        self._costs = {name: self._cost(name, count) for name, count in _TYPICAL.items()}

    def note(self, iterations: float, failed: bool, surcharges: dict[str, float]) -> None:
        """Record a solve, and choose the next one's method from `surcharges`, which holds what each costs extra."""
        cost = self._cost(self.method, 2 * _MOST_ITERATIONS if failed else iterations)
        for name, count in _TYPICAL.items():
            if name == self.method:
                self._costs[name] += (cost - self._costs[name]) * (1.0 if failed else 0.3)
            else:  # The problem changes, so the others get another chance in time.
                self._costs[name] += (self._cost(name, count) - self._costs[name]) * 0.003
        totals = {name: self._costs[name] + extra for name, extra in surcharges.items()}
        best = min(totals, key=totals.__getitem__)
        if totals[best] < 0.8 * totals.get(self.method, math.inf):
            self.method = best

    @staticmethod
    def _cost(name: str, iterations: float) -> float:
        return _COSTS[name][0] + _COSTS[name][1] * iterations


class LinearSolver:
    """Configures `ksp` for the matrix of `level`. All methods are collective."""

    def __init__(self, ksp: Any, level: Level, experience: Experience, clock: Clock) -> None:
        self.ksp, self._level, self._experience, self._clock = ksp, level, experience, clock
        options = PETSc.Options()
        self._chosen_by_user, self._fixed_tolerance = options.hasName("pc_type"), options.hasName("ksp_rtol")
        # Every rank factorises the whole matrix, at a cost for each row that grows with the grid's cross-section.
        rows, section = level.matrix.mat.getSize()[0], math.prod(sorted(shape_of(level.blocks.whole))[:-1])
        self._surcharges = {"ilu": 0.0, "multigrid": 0.0}
        if rows * math.sqrt(section) <= _MOST_DIRECT:
            self._surcharges["direct"] = 0.3 * section * ksp.comm.size
        self._method = ""
        self._tolerance = 1e-3
        # The flexible form saves one use of the preconditioner, at the price of two vectors.
        ksp.setType("bcgs" if _is_large(level) else "fbcgs")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)  # The norm is then that of the true residual.
        ksp.setTolerances(rtol=self._tolerance, atol=1e-300, divtol=1e8, max_it=_MOST_ITERATIONS)
        self.prepare()

    def prepare(self) -> bool:
        """Switch to the best preconditioner, and return whether it is another, for which the matrix must be filled."""
        method = "ilu" if self._chosen_by_user else self._experience.method
        if method == self._method:
            return False
        self._method, pc = method, PETSc.PC().create(self.ksp.comm)
        pc.setOperators(self._level.matrix.mat)
        self.ksp.setPC(pc)
        self._level.drop_coarser()
        if method == "multigrid":
            self._multigrid(pc)
        elif method == "direct":
            _direct(pc)
        else:
            _sweep(pc, self._level, lean=_is_large(self._level))
        pc.setFromOptions()  # Last, so that the command line wins.
        pc.destroy()
        return True

    def aim(self, reduction: float) -> None:
        if not self._fixed_tolerance:
            self._tolerance = reduction
            self.ksp.setTolerances(rtol=reduction)

    def finish(self) -> bool:
        """Take note of the last solve, and return whether it converged."""
        iterations, failed = self.ksp.getIterationNumber(), self.ksp.getConvergedReason() < 0
        self._clock.counts["krylov"] += iterations
        digits = -math.log10(self._tolerance)
        if self._method == self._experience.method and (digits >= 2 or failed):
            self._experience.note(iterations * _DIGITS / digits, failed, self._surcharges)
        return not failed

    def _multigrid(self, pc: Any) -> None:
        """Each level starts from the solution of the one below, and takes one sweep."""
        self._level.coarsen()
        levels = self._level.chain()
        if len(levels) == 1:
            return _direct(pc)
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        pc.setMGType(PETSc.PC.MGType.KASKADE)
        pc.setUseAmat(False)
        for index, level in enumerate(levels):
            smoother = pc.getMGSmoother(index)
            smoother.setOperators(level.matrix.mat)
            if index == 0:
                _direct(smoother.getPC())
                continue
            pc.setMGInterpolation(index, level.interpolation)
            smoother.setType("richardson")
            smoother.setTolerances(max_it=1)
            # Gauss-Seidel can diverge on the coarse levels of a system, where transport outweighs diffusion.
            _sweep(smoother.getPC(), level, lean=level is self._level or _is_large(level))
        return None


def _is_large(level: Level) -> bool:
    return bool(level.matrix.mat.getSize()[0] > _LARGE * level.matrix.mat.comm.size)


def _sweep(pc: Any, level: Level, lean: bool) -> None:
    """Use ILU or, if `lean`, Gauss-Seidel by cells, which needs no set-up and stores no factors."""
    blocks, rows = level.blocks, level.matrix.mat.getSize()[0]
    sides = [min(shape_of(tuple(parts))) for parts in blocks.cuts if len(parts) > 2]
    by_cells = rows <= _LARGEST_NODE * math.prod(shape_of(blocks.whole))
    pc.setType("asm" if min(sides, default=_THIN) < _THIN else "sor" if lean and by_cells else "bjacobi")


def _direct(pc: Any) -> None:
    pc.setType("redundant" if pc.comm.size > 1 else "lu")
