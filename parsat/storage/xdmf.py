"""The XDMF description of a run, for ParaView."""

from html import escape
from typing import TextIO

from parsat.storage import layout
from parsat.storage.reader import Run


def write_xdmf(text: TextIO, run: Run) -> None:
    """Describe the frames as cell data on a 3D mesh, since readers disagree on where a 2D one lies."""
    cells = (1,) * (3 - len(run.shape)) + run.shape
    thickness = min((high - low) / len(run.coordinates[name]) for name, (low, high) in run.bounds.items())
    ends = [run.bounds.get(name, (-thickness / 2, thickness / 2)) for name in "zyx"]
    origin = " ".join(repr(low) for low, _ in ends)
    spacing = " ".join(repr((high - low) / count) for (low, high), count in zip(ends, cells, strict=True))
    numbers = '<DataItem Dimensions="3" NumberType="Float" Precision="8" Format="XML">{}</DataItem>'
    mesh = (
        f'<Topology TopologyType="3DCoRectMesh" Dimensions="{" ".join(str(count + 1) for count in cells)}"/>\n'
        f'<Geometry GeometryType="ORIGIN_DXDYDZ">{numbers.format(origin)}{numbers.format(spacing)}</Geometry>\n'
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
        fields = "".join(attribute(name, layout.frame_name(number)) for name in run.species)
        text.write(f'<Grid Name="frame" GridType="Uniform"><Time Value="{time!r}"/>\n{mesh}{fields}{mask}</Grid>\n')
    text.write("</Grid>\n</Domain></Xdmf>\n")
