"""`parsat dispersion`: which waves grow about the mean of a case's initial data."""

import math
from importlib import import_module
from pathlib import Path

from parsat.runtime.parallel import collectively  # First, since it sets variables that NumPy reads.

# isort: split
import numpy as np

from parsat.analysis.dispersion_box import RESOLVED, SMEARED, Spectrum, drifts, survey
from parsat.case import read_case
from parsat.case.reader import Case
from parsat.cli.report import print_sections
from parsat.convolution.traps import cut_by_the_period, unresolved
from parsat.errors import InputError
from parsat.sampling.values import sample


def dispersion(path: Path, overrides: list[str], output: Path | None) -> None:
    """Print the fastest wave, and draw the growth rates. Collective."""
    case = read_case(path, overrides)
    if case.grid.radial:
        raise InputError(
            "dispersion is about plane waves, and this grid is radial. Give the case a box with x and y, or "
            "use Simulation.stability for the growth of rings."
        )
    model, grid, means = case.model, case.grid, _means(case)
    settings = case.simulation_settings
    first_order = settings.get("order", 1) == 1 and settings.get("scheme") != "semi-implicit"
    with collectively(grid.comm):
        if grid.comm.rank > 0:
            return
        state, spectra = survey(model, grid.axes, means)
        print_sections({"State": [state]})
        for spectrum in spectra:
            print_sections({f"Along {spectrum.axis}" if spectrum.axis else "Waves": _findings(spectrum, first_order)})
        print_sections({"Warnings": _warnings(case, bool(len(spectra[0].k)))})
        picture = output or Path(f"{path.stem}-dispersion.png")
        print(import_module("parsat.plot.waves").growth_rates(picture, f"Waves about {state}", spectra))


def _means(case: Case) -> list[float]:
    """Return the mean of each species and signal at the start. Collective."""
    model, grid, settings = case.model, case.grid, case.simulation_settings
    with collectively(grid.comm):
        mask = model.of_position(1 if grid.mask is None else grid.mask, "mask")
        inside = sample(mask, grid, grid.box, model.values, what="mask") != 0
        options = {"time": settings.get("time", 0), "average": settings.get("sampling") == "average", "inside": inside}
        sums = [
            sample(entry, grid, grid.box, model.values, what=f"initial.{name}", **options).sum()
            for name, entry in model.initial_data(case.initial).items()
        ]
    cells, *totals = grid.comm.allreduce(np.array([inside.sum(), *sums]))
    return [float(total / max(cells, 1)) for total in totals]


def _findings(spectrum: Spectrum, first_order: bool) -> list[str]:
    if spectrum.fastest is None:
        return ["None grows."]
    k, rate = spectrum.fastest
    if math.isinf(k):
        return ["Waves far shorter than a cell grow as fast as any, so the grid will set the pattern's scale."]
    lines = [
        f"The fastest has {_wave(k, rate)}."
        if k
        else f"The longer a wave, the faster it grows, up to the rate {rate.real:.4g}."
    ]
    if spectrum.growing.any():
        best = spectrum.mode_rates[:, 0].real.argmax()
        lines += [
            f"The fastest that fits the box has {_wave(spectrum.modes[best], spectrum.mode_rates[best, 0])}."
        ] * bool(len(spectrum.k))
    else:
        lines.append("Of those that fit the box and the grid, none grows.")
    if spectrum.upwinded is not None:
        cells = 2 * math.pi / k / spectrum.spacing
        verdict = "resolves it" if cells >= RESOLVED else f"does not resolve it, which takes {RESOLVED}"
        if cells >= RESOLVED and first_order and abs(spectrum.upwinded - rate.real) > SMEARED * rate.real:
            verdict = (
                f"is too coarse for the drift: upwinding turns that wave's rate into about {spectrum.upwinded:.3g}. "
                "Use order = 2, or more cells"
            )
        lines.append(f"With {cells:.3g} cells to the fastest wavelength, the grid {verdict}.")
    return lines


def _wave(k: float, rate: complex) -> str:
    frequency = f", at the angular frequency {abs(rate.imag):.4g}" * bool(abs(rate.imag) > 1e-9 * abs(rate))
    return f"the wavelength {2 * math.pi / k:.4g} (k = {k:.4g}) and the rate {rate.real:.4g}{frequency}"


def _warnings(case: Case, whole_space: bool) -> list[str]:
    """Return why a run of the case may depart from these rates."""
    model, grid = case.model, case.grid
    traps = [unresolved, cut_by_the_period] if whole_space else [unresolved]
    found = [
        [text for what, kernel in model.kernels.items() for text in trap(kernel, what, grid, model.values)]
        for trap in traps
    ]
    texts = [kind[0] for kind in found if kind]
    if grid.mask is not None or case.simulation_settings.get("walls"):
        texts.append("The mask and open walls are left out: the waves are those of the whole box, shut.")
    if (model.kernels or drifts(model)) and not all(axis.periodic for axis in grid.axes):
        texts.append("Beside a wall, a kernel or a drift moves a uniform state. The rates hold far from the walls.")
    return texts
