"""The XDMF description of a run, for ParaView and VisIt."""

from html import escape
from typing import TextIO

import numpy as np

from parsat.storage import layout
from parsat.storage.reader import Run

EDGES = "cell-edges"  # The group of series.h5 that holds the mesh. No species can have this name.


def cell_edges(run: Run) -> dict[str, np.ndarray]:
    """Return the edges along x, y and z. The mesh is always 3D, since readers disagree on where a 2D one lies."""
    edges = {name: np.linspace(*ends, len(run.coordinates[name]) + 1) for name, ends in run.bounds.items()}
    edges = {"x": edges["r"]} if "r" in edges else edges  # A radial run lies along x.
    thickness = min(along[1] - along[0] for along in edges.values())
    return {name: edges.get(name, np.array([-thickness / 2, thickness / 2])) for name in "xyz"}


def write_xdmf(text: TextIO, run: Run) -> None:
    """Describe the frames as cell data. An origin and a spacing would not do: readers disagree on their order."""
    cells = (1,) * (3 - len(run.shape)) + run.shape
    edges = "".join(
        f'<DataItem Dimensions="{count + 1}" NumberType="Float" Precision="8" Format="HDF">'
        f"{layout.SERIES}:/{EDGES}/{name}</DataItem>"
        for name, count in zip("xyz", cells[::-1], strict=True)
    )
    mesh = (
        f'<Topology TopologyType="3DRectMesh" Dimensions="{" ".join(str(count + 1) for count in cells)}"/>\n'
        f'<Geometry GeometryType="VXVYVZ">{edges}</Geometry>\n'
    )
    dimensions = " ".join(map(str, cells))

    def attribute(name: str, path: str, kind: str = 'NumberType="Float" Precision="8"') -> str:
        return (
            f'<Attribute Name="{escape(name)}" Center="Cell"><DataItem Dimensions="{dimensions}" {kind} Format="HDF">'
            f"{path}:/{escape(layout.dataset_name(name))}</DataItem></Attribute>\n"
        )

    mask = "" if run.mask is None else attribute("mask", layout.SETUP, 'NumberType="Char" Precision="1"')
    text.write('<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="2.0"><Domain>\n')
    text.write('<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n')
    for number, time in zip(run._numbers, run.times.tolist(), strict=True):
        fields = "".join(attribute(name, layout.frame_name(number)) for name in run.names)
        text.write(f'<Grid Name="frame" GridType="Uniform"><Time Value="{time!r}"/>\n{mesh}{fields}{mask}</Grid>\n')
    text.write("</Grid>\n</Domain></Xdmf>\n")
