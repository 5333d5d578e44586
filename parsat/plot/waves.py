"""The picture of a dispersion relation."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from parsat.plot.style import add_legend, colours, new_figure, plain, save, styled

if TYPE_CHECKING:
    from parsat.analysis.dispersion_box import Spectrum


@styled()
def growth_rates(path: Path, title: str, spectra: Sequence["Spectrum"]) -> Path:
    """Draw each spectrum's growth rates, and below them the frequencies if any wave travels or oscillates."""
    leading = [np.concatenate([spectrum.rates, spectrum.mode_rates])[:, 0] for spectrum in spectra]
    oscillates = any(np.abs(rates.imag).max() > 1e-9 * np.abs(rates).max() for rates in leading)
    figure, panels = new_figure(len(spectra) * (1 + oscillates), len(spectra), (4.6, 2.8))
    figure.suptitle(plain(title))
    for number, ax in enumerate(panels):
        spectrum = spectra[number % len(spectra)]
        if number < len(spectra):
            _growth(ax, spectrum, leading[number].real)
        else:
            ax.plot(spectrum.k, np.abs(spectrum.rates[:, 0].imag), color=colours(1)[0])
            ax.plot(spectrum.modes, np.abs(spectrum.mode_rates[:, 0].imag), ".", color="black")
            ax.set_ylabel("angular frequency")
        ax.set_xlabel("wavenumber k" + f" along {spectrum.axis}" * bool(spectrum.axis))
        ax.set_xlim(left=0)
        ax.grid(color="0.92", linewidth=0.6)
    return save(figure, path, few_colours=True)


def _growth(ax: Axes, spectrum: "Spectrum", leading: np.ndarray) -> None:
    blue, orange = colours(2)
    ax.axhline(0, color="0.4", linewidth=0.6)
    if len(spectrum.k):
        ax.plot(spectrum.k, spectrum.rates[:, 1:].real, color="0.7", linewidth=0.9)
        ax.plot(spectrum.k, spectrum.rates[:, 0].real, color=blue)
    size = 4 if len(spectrum.modes) < 60 else 1.5
    (dots,) = ax.plot(spectrum.modes, spectrum.mode_rates[:, 0].real, "o", color="black", markersize=size)
    entries: list[tuple[Artist, str]] = [(dots, "waves that fit the box")]
    if spectrum.fastest and 0 < spectrum.fastest[0] < np.inf:
        entries.append((ax.axvline(spectrum.fastest[0], color=orange, linewidth=0.9, linestyle="--"), "fastest"))
    # Fast decay would flatten the part that matters.
    high = max(leading.max(), 0)
    low = max(min(leading.min(), -high / 4), -2 * high) if spectrum.fastest else leading.min()
    if high - low > 1e-9 * np.abs(spectrum.mode_rates).max():
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 10)
    ax.set_ylabel("growth rate")
    add_legend(ax, entries, loc="lower left")
