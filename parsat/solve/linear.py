"""The Krylov solver of Newton's updates, and the choice of its preconditioner.

ILU suits transport and short steps, multigrid suits diffusion, and a direct solve is the last resort. The choice
follows the iteration counts, which are the same on every rank. Where blocks are thick, ILU is `FusedILU`.
"""

import math
from typing import Any

from parsat.mesh.blocks import shape_of
from parsat.runtime.parallel import PETSc
from parsat.runtime.timing import Clock
from parsat.solve import options
from parsat.solve.fused import FusedILU
from parsat.solve.hierarchy import Level

# The cost of filling and factorising, and of an iteration, measured in iterations with ILU.
_COSTS = {"fused": (2.0, 0.42), "ilu": (2.3, 1.0), "multigrid": (2.7, 1.75), "direct": (4.5, 4.0)}
_TYPICAL = {"fused": 1, "ilu": 1, "multigrid": 2.5, "direct": 1}  # Iterations at which each is first tried.
_MOST_ITERATIONS = 100
_ELLIPTIC = 50.0  # What ILU is taken to cost extra on an elliptic matrix, so that it is tried only if multigrid fails.
_MOST_DIRECT = 1e6  # Keeps the factors, which every rank holds, to about 100 MB.
_SHORT_LINE = 2000  # Rows of a 1D problem up to which exact factors cost no more than calling PETSc does.
_LARGE = 200_000  # Rows on a rank from which memory counts for more than the last bit of speed.
_LARGEST_NODE = 5  # The most unknowns of one cell that PETSc relaxes together.
_DIGITS = 3  # Counts are compared at this reduction of the residual.
_THIN = 96  # Below this side, blocks overlap, so that the count does not grow with the number of ranks.
THICK = 24  # From this side on, the fused solver is so much cheaper that overlap would not pay.
_WORTH_COMPILING = 2000  # Cells on a rank.
_MOST_FUSED = 6  # Unknowns in a cell. Its loops over more would take long to compile, and gain little.


class Experience:
    """What each preconditioner has cost of late. It outlives the solver of any one window."""

    def __init__(self) -> None:
        self.method = "fused"
        self._costs = {name: self._cost(name, count) for name, count in _TYPICAL.items()}

    def note(self, iterations: float, failed: bool) -> None:
        cost = self._cost(self.method, 2 * _MOST_ITERATIONS if failed else iterations)
        for name, count in _TYPICAL.items():
            if name == self.method:
                self._costs[name] += (cost - self._costs[name]) * (1.0 if failed else 0.3)
            else:  # The problem changes, so the others get another chance in time.
                self._costs[name] += (self._cost(name, count) - self._costs[name]) * 0.003

    def choose(self, surcharges: dict[str, float]) -> str:
        """Return the next method, from those in `surcharges`, which holds what each costs extra."""
        totals = {name: self._costs[name] + extra for name, extra in surcharges.items()}
        best = min(totals, key=totals.__getitem__)
        if totals[best] < 0.8 * totals.get(self.method, math.inf):
            self.method = best
        return self.method

    @staticmethod
    def _cost(name: str, iterations: float) -> float:
        return _COSTS[name][0] + _COSTS[name][1] * iterations


class LinearSolver:
    """Configures `ksp` for the matrix of `level`, whose grid is `dmda`. All methods are collective.

    An `elliptic` matrix has rows with no time derivative, which no short step makes easy for ILU.
    """

    def __init__(self, ksp: Any, dmda: Any, level: Level, experience: Experience, clock: Clock, elliptic: bool) -> None:
        self.ksp, self._dmda, self._level, self._experience, self._clock = ksp, dmda, level, experience, clock
        self._given, self._elliptic, self._lean = options.given(), elliptic, _is_large(level)
        # The flexible form is quicker, but takes more memory.
        self._krylov = self._given.get("ksp_type") or ("bcgs" if self._lean else "fbcgs")
        # Every rank factorises the whole matrix, at a cost for each row that grows with the grid's cross-section.
        rows, section = level.matrix.mat.getSize()[0], math.prod(sorted(shape_of(level.blocks.whole))[:-1])
        self._surcharges = {"ilu": _ELLIPTIC * elliptic, "multigrid": 0.0}
        if rows * math.sqrt(section) <= _MOST_DIRECT:
            self._surcharges["direct"] = 0.3 * section * ksp.comm.size
        if section == 1 and rows <= _SHORT_LINE:
            self._surcharges = {"direct": 0.0}
        sides = [min(shape_of(tuple(parts))) for parts in level.blocks.cuts]
        self._can_fuse = min(sides) >= THICK and math.prod(sides) >= _WORTH_COMPILING and not options.steered()
        self._can_fuse &= level.matrix.unknowns <= _MOST_FUSED
        self._fused: FusedILU | None = None
        self.method, self._type, self.is_exact = "", "", False
        self._steered = any(name.startswith("ksp_") for name in self._given)
        self._become(self._krylov)
        ksp.setTolerances(rtol=1e-3, atol=1e-300, divtol=1e8, max_it=_MOST_ITERATIONS)
        self.prepare(assembled=True)
        self._reduction = 1e-3

    def prepare(self, assembled: bool) -> bool:
        """Switch to the best method, and return whether it is another, for which the matrix must be filled.

        `assembled` says that the matrix is the whole operator, which the fused solver needs.
        """
        if self.is_exact and assembled and len(self._surcharges) == 1:
            return False
        choices = dict(self._surcharges)
        if self._can_fuse and assembled and "ilu" in choices:
            choices["fused"] = choices.pop("ilu")
        chosen = self._given.get("pc_type")
        method = self._experience.choose(choices) if chosen is None else "multigrid" if chosen == "mg" else "given"
        self.is_exact = assembled and method == "direct" and not self._steered
        if method != "fused":
            self._become("preonly" if self.is_exact else self._krylov)
        if method == self.method:
            return False
        self.destroy()
        self.method, pc = method, PETSc.PC().create(self.ksp.comm)
        pc.setOperators(self._level.matrix.mat)
        self.ksp.setPC(pc)
        self._level.drop_coarser()
        if method == "fused":
            pc.setType("none")
            self._fused = FusedILU(self._level.comm, self._level.matrix)
        elif method == "multigrid":
            self._multigrid(pc)
        elif method == "direct":
            _direct(pc)
            if len(self._level.blocks.shape) == 1 and pc.comm.size == 1:
                pc.setFactorOrdering("natural")  # A line has no fill to avoid.
        elif method == "given":
            pc.setDM(self._dmda)
        else:
            _relax(pc, self._level, self._lean)
        pc.setFromOptions()  # Last, so that the command line wins.
        pc.destroy()
        return True

    def reduce_by(self, reduction: float) -> None:
        self._reduction = reduction
        if not (self.is_exact or "ksp_rtol" in self._given):
            self.ksp.setTolerances(rtol=reduction)

    def attach(self, on: bool) -> None:
        """Make the KSP the fused solver for a while. One that is still written in Python at exit crashes."""
        if self._fused:
            self._become("python" if on else self._krylov)

    def _become(self, kind: str) -> None:
        if kind != self._type:
            self._type = kind
            self.ksp.setType(kind)
            if kind == "python":
                self.ksp.setPythonContext(self._fused)
            elif not {"ksp_type", "ksp_pc_side"} & set(self._given):
                self.ksp.setPCSide(PETSc.PC.Side.RIGHT)  # The norm is then that of the true residual.

    def review(self) -> bool:
        """Take note of the solve that `ksp` has just made, and return whether it converged."""
        iterations, solved = self.ksp.getIterationNumber(), self.ksp.getConvergedReason() >= 0
        self._clock.counts["krylov"] += iterations
        if self.method == self._experience.method and len(self._surcharges) > 1:
            digits = -math.log10(max(self._reduction, 1e-16))
            if digits >= 1 or not solved:
                self._experience.note(iterations * _DIGITS / max(digits, 1), not solved)
        if self._lean and not self._fused:
            self._free_vectors()
        return solved

    def destroy(self) -> None:
        if self._fused:
            self.attach(False)
            self._fused.free()
            self._fused = None

    def _free_vectors(self) -> None:
        """Make room for the next filling of the matrix. A reset would take the PC's set-up too, so that steps aside."""
        pc, stand_in = self.ksp.getPC(), PETSc.PC().create(self.ksp.comm)
        self.ksp.setPC(stand_in)
        self.ksp.reset()
        self.ksp.setPC(pc)
        for item in (pc, stand_in):
            item.destroy()

    def _multigrid(self, pc: Any) -> None:
        """Each level starts from the solution of the one below, and takes one sweep. If elliptic, it is a V-cycle."""
        self._level.coarsen()
        levels = self._level.chain()
        if len(levels) == 1 and "pc_type" not in self._given:
            return _direct(pc)
        pc.setType("mg")
        pc.setMGLevels(len(levels))
        pc.setMGType(PETSc.PC.MGType.MULTIPLICATIVE if self._elliptic else PETSc.PC.MGType.KASKADE)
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
            _relax(smoother.getPC(), level, lean=level is self._level or _is_large(level))
        return None


def _is_large(level: Level) -> bool:
    return bool(level.matrix.mat.getSize()[0] > _LARGE * level.matrix.mat.comm.size)


def _relax(pc: Any, level: Level, lean: bool) -> None:
    """Use ILU or, if `lean`, Gauss-Seidel by cells, which needs no set-up and stores no factors."""
    blocks, rows = level.blocks, level.matrix.mat.getSize()[0]
    sides = [min(shape_of(tuple(parts))) for parts in blocks.cuts if len(parts) > 2]
    by_cells = rows <= _LARGEST_NODE * math.prod(shape_of(blocks.whole))
    pc.setType("asm" if min(sides, default=_THIN) < _THIN else "sor" if lean and by_cells else "bjacobi")


def _direct(pc: Any) -> None:
    pc.setType("redundant" if pc.comm.size > 1 else "lu")
