"""The saturated partial-engulfment adhesion run in py-pde and in FiPy, for the benchmarks to compare with.

    d rho_p / dt = div(rho_p (1 - sigma) grad(eps sigma + sum_q c_pq K * rho_q))   on (-2, 2)^2, with no-flux walls

Both peers get parsat's upwind flux and the same FFT convolution, so they differ from it in time stepping alone. Each
returns the final state, of shape (2, y, x), and the CPU seconds spent on steps, without set-up or compilation.
Neither is a dependency of parsat: install them with `pip install ".[benchmarks]"`.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.fft
import scipy.integrate

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]

HALF_WIDTH = 2.0
EPS = 0.1
STRENGTHS = np.array([[1.0, 0.5], [0.5, 1.0]])


def quadratic(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The paper's kernel, r^2 / 2."""
    return (x**2 + y**2) / 2


def gaussian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A well with the same curvature at the origin, -exp(-r^2 / 2)."""
    return -np.exp(-(x**2 + y**2) / 2)


def touching_disks(cells: int) -> np.ndarray:
    """Return the paper's datum at the cell centres."""
    centres = -HALF_WIDTH + (np.arange(cells) + 0.5) * (2 * HALF_WIDTH / cells)
    x, y = np.meshgrid(centres, centres)
    return 0.95 * np.array([(x + 0.5) ** 2 + y**2 <= 0.25, (x - 0.4) ** 2 + y**2 <= 0.16])


def convolution(cells: int, kernel: Kernel, pruned: bool = False) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from a state to K * rho_q, by zero-padded real FFTs that transform each species once.

    `pruned` swaps SciPy's 2D transforms for one-axis ones that skip the rows of padding, as parsat's do.
    """
    dx = 2 * HALF_WIDTH / cells
    size = scipy.fft.next_fast_len(2 * cells - 1, real=True)
    offsets = scipy.fft.fftfreq(size, 1 / size) * dx
    spectrum = scipy.fft.rfft2(kernel(*np.meshgrid(offsets, offsets))) * dx**2

    def convolve(density: np.ndarray) -> np.ndarray:
        product = scipy.fft.rfft2(density, (size, size))
        product *= spectrum
        return scipy.fft.irfft2(product, (size, size), overwrite_x=True)[:, :cells, :cells]

    padded = np.empty_like(spectrum)

    def convolve_pruned(density: np.ndarray) -> np.ndarray:
        result = np.empty_like(density)
        for q in range(2):
            padded[:cells], padded[cells:] = scipy.fft.rfft(density[q], size), 0
            product = scipy.fft.fft(padded, axis=0, overwrite_x=True)
            product *= spectrum
            result[q] = scipy.fft.irfft(scipy.fft.ifft(product, axis=0, overwrite_x=True)[:cells], size)[:, :cells]
        return result

    return convolve_pruned if pruned else convolve


@numba.njit
def upwind_rate(density: np.ndarray, convolved: np.ndarray, dx: float) -> np.ndarray:
    """Return minus the divergence of the flux, which takes the density upwind and the saturation downwind."""
    cells = density.shape[1]
    sigma = density[0] + density[1]
    psi = np.maximum(1 - sigma, 0.0)
    rate = np.zeros_like(density)
    for p in range(2):
        xi = EPS * sigma + STRENGTHS[p, 0] * convolved[0] + STRENGTHS[p, 1] * convolved[1]
        for dj, di in ((0, 1), (1, 0)):
            for j in range(cells - dj):
                for i in range(cells - di):
                    k, m = j + dj, i + di
                    speed = (xi[j, i] - xi[k, m]) / dx**2
                    flux = speed * (density[p, j, i] * psi[k, m] if speed > 0 else density[p, k, m] * psi[j, i])
                    rate[p, j, i] -= flux
                    rate[p, k, m] += flux
    return rate


def py_pde(
    cells: int, until: float, kernel: Kernel = quadratic, tolerance: float = 1e-4, pruned: bool = False
) -> tuple[np.ndarray, float]:
    """Run py-pde's adaptive explicit solver; 1e-4 is its own default tolerance."""
    import pde

    convolve = convolution(cells, kernel, pruned)

    class Adhesion(pde.PDEBase):
        def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[np.ndarray, float], np.ndarray]:
            return lambda density, t: upwind_rate(density, convolve(density), 2 * HALF_WIDTH / cells)

        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            rate = state.copy()
            rate.data = self.make_evolution_rate(state, None)(state.data, t)
            return rate

    grid = pde.CartesianGrid([(-HALF_WIDTH, HALF_WIDTH)] * 2, cells)
    state = pde.FieldCollection([pde.ScalarField(grid, density) for density in touching_disks(cells)])
    solver = pde.EulerSolver(Adhesion(), backend="numpy", adaptive=True, tolerance=tolerance)
    advance = solver.make_stepper(state)
    advance(state.copy(), 0.0, 1e-6)  # Compiles.
    start = time.process_time()
    advance(state, 0.0, until)
    return state.data, time.process_time() - start


@numba.njit
def chemotaxis_rate(state: np.ndarray, dx: float) -> np.ndarray:
    """Return the rates of rho_t = div(grad rho / 4 - 5 rho (1 - rho) grad c) and of c_t = Laplacian(c) + rho - c."""
    rho, c, cells, factor = state[0], state[1], state.shape[1], 1 / dx**2
    rate = np.zeros_like(state)
    rate[1] = rho - c
    for dj, di in ((0, 1), (1, 0)):
        for j in range(cells - dj):
            for i in range(cells - di):
                k, m = j + dj, i + di
                rise = (c[k, m] - c[j, i]) * factor
                carried = rho[j, i] * max(1 - rho[k, m], 0.0) if rise > 0 else rho[k, m] * max(1 - rho[j, i], 0.0)
                flux = 5 * rise * carried + 0.25 * (rho[j, i] - rho[k, m]) * factor
                rate[0, j, i] -= flux
                rate[0, k, m] += flux
                rate[1, j, i] += rise
                rate[1, k, m] -= rise
    return rate


def py_pde_chemotaxis(initial: np.ndarray, until: float) -> tuple[np.ndarray, float]:
    """Run volume-filling chemotaxis on (0, 10)^2 by Euler's method, at nine tenths of its longest stable step.

    That is py-pde's quickest way here, since its adaptive solver pays for a second rate and gains no longer steps.
    """
    import pde

    dx = 10 / len(initial)

    class Chemotaxis(pde.PDEBase):
        def make_evolution_rate(self, state: Any, backend: Any) -> Callable[[np.ndarray, float], np.ndarray]:
            return numba.njit(lambda values, t: chemotaxis_rate(values, dx))

        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            rate = state.copy()
            rate.data = chemotaxis_rate(state.data, dx)
            return rate

    grid = pde.CartesianGrid([(0, 10)] * 2, len(initial))
    state = pde.FieldCollection([pde.ScalarField(grid, initial), pde.ScalarField(grid)])
    dt = 0.9 * dx**2 / 4
    advance = pde.EulerSolver(Chemotaxis(), backend="numba", adaptive=False).make_stepper(state, dt)
    advance(state.copy(), 0.0, dt)  # Compiles.
    start = time.process_time()
    advance(state, 0.0, until)
    return state.data[0], time.process_time() - start


def lsoda(cells: int, until: float, rtol: float) -> np.ndarray:
    """Return d rho/dt = (rho rho_x)_x + rho (1 - rho) on (0, 20) from a step, as a short SciPy script finds it."""
    dx = 20 / cells

    def rate(_: float, rho: np.ndarray) -> np.ndarray:
        speed = (rho[:-1] - rho[1:]) / dx
        flux, change = np.where(speed > 0, rho[:-1], rho[1:]) * speed / dx, rho * (1 - rho)
        change[:-1] -= flux
        change[1:] += flux
        return change

    start = 0.8 * ((np.arange(cells) + 0.5) * dx < 3)
    options = {"rtol": rtol, "atol": rtol / 100, "lband": 1, "uband": 1}
    return scipy.integrate.solve_ivp(rate, (0, until), start, "LSODA", **options).y[:, -1]


def fipy(
    cells: int, until: float, kernel: Kernel = quadratic, dt: float = 1 / 64, sweeps: int = 3
) -> tuple[np.ndarray, float]:
    """Run FiPy's coupled implicit solver, with `sweeps` linear solves a step."""
    import fipy as fp

    convolve = convolution(cells, kernel)
    dx = 2 * HALF_WIDTH / cells
    mesh = fp.Grid2D(dx=dx, dy=dx, nx=cells, ny=cells)
    behind, ahead = np.ma.filled(mesh.faceCellIDs, 0)
    interior, normals = np.array(mesh.interiorFaces), np.array(mesh.faceNormals)
    species = [fp.CellVariable(mesh, value=density.ravel(), hasOld=True) for density in touching_disks(cells)]
    drifts = [fp.FaceVariable(mesh, rank=1) for _ in species]
    diffusivities = [fp.FaceVariable(mesh) for _ in species]
    lagged = fp.CellVariable(mesh)
    # The drift is the whole velocity of the last sweep, so that FiPy upwinds as parsat does. The diffusion terms
    # correct it for the change in sigma, and cancel once the sweeps have converged.
    first, second = (
        fp.TransientTerm(var=density) + fp.UpwindConvectionTerm(drift, var=density)
        == fp.DiffusionTerm(diffusivity, var=species[0])
        + fp.DiffusionTerm(diffusivity, var=species[1])
        - (diffusivity * lagged.faceGrad).divergence
        for density, drift, diffusivity in zip(species, drifts, diffusivities, strict=True)
    )
    system = first & second

    def state() -> np.ndarray:
        return np.array([density.value for density in species]).reshape(2, cells, cells)

    def sweep() -> None:
        lagged.value = sigma = state().sum(axis=0).ravel()
        psi = np.maximum(1 - sigma, 0)
        for p, xi in enumerate(EPS * sigma + STRENGTHS @ convolve(state()).reshape(2, -1)):
            speed = interior * (xi[behind] - xi[ahead]) / dx
            upwind, downwind = np.where(speed > 0, (behind, ahead), (ahead, behind))
            drifts[p].value = speed * psi[downwind] * normals
            diffusivities[p].value = EPS * interior * np.maximum(species[p].value, 0)[upwind] * psi[downwind]
        with np.errstate(invalid="ignore"):  # FiPy's Peclet number is 0/0 in vacuum; upwinding needs only its sign.
            system.sweep(dt=dt)

    start = time.process_time()
    for _ in range(round(until / dt)):
        for density in species:
            density.updateOld()
        for _ in range(sweeps):
            sweep()
    return state(), time.process_time() - start
