"""Pictures of a simulation, and what a notebook is given."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from PIL import Image

from parsat import Grid, InputError, Model, Simulation
from parsat.plot import movie, plot


def check_a_simulation_looks_as_its_stored_state(folder):
    grid = Grid(x=(0, 2), y=(0, 1), cells=(8, 6), mask="x + y < 2.5")
    simulation = Simulation(Model(saturation="1 - sigma"), grid, "x * y / 2", time=3)
    simulation.run(3, output=folder / "run")
    (live,) = plot(simulation)
    stored = plot(folder / "run", folder / f"stored-{grid.comm.rank}.png")[0]
    with Image.open(live) as first, Image.open(stored) as second:
        np.testing.assert_array_equal(first, second)
    return simulation, live


def test_a_simulation_is_drawn_with_no_folder_and_the_picture_is_a_path(tmp_path):
    simulation, picture = check_a_simulation_looks_as_its_stored_state(tmp_path)
    assert isinstance(picture, Path)
    assert pickle.loads(pickle.dumps(picture)) == Path(str(picture))
    assert picture._repr_png_()[0] == picture.read_bytes()
    assert (picture.parent._repr_png_(), picture.with_suffix(".gif")._repr_html_()) == (None, None)
    with pytest.raises(InputError, match="stored frames"):
        movie(simulation)


@pytest.mark.mpi
def test_all_ranks_get_the_one_picture(mpi_tmp_path):
    simulation, picture = check_a_simulation_looks_as_its_stored_state(mpi_tmp_path)
    assert len(set(simulation.grid.comm.allgather(picture))) == 1


def test_a_model_is_typeset_with_every_term():
    model = Model(
        species=["rho", "n_2"],
        entropy="eps * rho * log(rho)",
        potential={"n_2": "-chi * c"},
        interaction=[["-tophat(1/2)", 0], [0, lambda x: x]],
        gradient=[[1e-5, 0], [0, 0]],
        saturation="1 - sigma",
        source={"rho": "(x < 1)^2 * abs(t)"},
        drift={"rho": "speed"},
        diffusion={"n_2": 2},
        fields={"c": {"diffusion": 1, "source": "rho - c", "instant": True}},
        parameters={"eps": 0.1, "chi": 2e7, "speed": 1},
    )
    lines = re.fullmatch(r"\$\$\\begin{aligned}(.*)\\end{aligned}\$\$", model._repr_latex_())[1].split(r" \\ ")
    plain = [re.sub(r"\\left|\\right|\\,|\\mathrm|\\operatorname|[\\{}& ]", "", line) for line in lines]
    assert plain == [
        "partial_trho=nablacdot(psi(rhonablaxi_rho-rho(speed)))+|t|[x<1]^2",
        "partial_tn_2=nablacdot(psin_2nablaxi_n,2+2nablan_2)",
        "0=nablacdot(nablac)-c+rho",
        "xi_rho=epsilonlog(rho)+epsilon+W_rho,rho*rho-10^-5Deltarho",
        "xi_n,2=-cchi+W_n,2,n,2*n_2",
        "psi=1-sigma",
        "W_rho,rho=-tophat(frac12)",
        "W_n,2,n,2=text(afunction)",
        "sigma=rho+n_2",
        "epsilon=0.1,quadchi=2cdot10^7,quadspeed=1",
    ]
    for line in lines:  # Matplotlib reads a part of LaTeX, and refuses what is not well formed.
        MathTextParser("path").parse(f"${line.replace('&', '').replace('text', 'mathrm')}$")
