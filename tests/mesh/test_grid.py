import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsat import Grid, InputError
from parsat.mesh.blocks import Blocks, process_grid


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.integers(1, 12), st.booleans())
def test_blocks_cover_the_grid_once_and_agree_on_their_neighbours(shape, ranks, periodic):
    processes = process_grid(shape, ranks)
    if processes is None:
        assert ranks > max(shape)
        return
    whole = tuple(slice(0, cells) for cells in shape)
    layouts = [Blocks.even(whole, processes, [periodic] * len(shape), rank, 1) for rank in range(ranks)]
    numbers, first = np.full(shape, -1), 0
    for blocks in layouts:
        numbers[blocks.box] = np.arange(first, first + blocks.count).reshape(blocks.shape)
        first += blocks.count
    assert sorted(numbers.ravel()) == list(range(math.prod(shape)))
    padded = np.pad(numbers, 1, "wrap") if periodic else np.pad(numbers, 1, constant_values=-1)
    for blocks in layouts:
        ghosted = padded[tuple(slice(part.start, part.stop + 2) for part in blocks.box)]
        np.testing.assert_array_equal(blocks.numbering(), ghosted.ravel())


def test_axes_have_their_own_sides_and_spacings():
    grid = Grid(x=(0, 3), y=("-pi", "pi"), cells=(6, 4), periodic="y")
    assert grid.shape == (4, 6)
    assert grid.cell_volume == pytest.approx(math.pi / 4)
    np.testing.assert_allclose(grid.axes[0].centres, [0.25, 0.75, 1.25, 1.75, 2.25, 2.75])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": (1, 0), "cells": 4}, "low end first"),
        ({"x": 1, "cells": 4}, "two ends"),
        ({"x": (0, math.inf), "cells": 4}, "finite|1e308"),
        ({"x": (0, 1)}, "number of cells"),
        ({"x": (0, 1), "cells": 0}, "at least 1"),
        ({"x": (0, 1), "cells": 2.5}, "whole"),
        ({"x": (0, 1), "cells": (4, 4)}, "2 numbers for a 1D grid"),
        ({"x": (0, 1), "z": (0, 1), "cells": 4}, "z but no y"),
        ({"x": (0, 1), "cells": 4, "periodic": "y"}, "letters of this grid"),
        ({"x": (0, 1), "cells": 4, "periodic": True}, "letters of this grid"),
        ({"x": (1e15, 1e15 + 1), "cells": 64}, "double precision"),
    ],
)
def test_a_bad_grid_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Grid(**arguments)


def test_too_many_ranks_are_refused_with_the_most_that_work():
    with pytest.raises(InputError, match="at most 9 ranks"):
        Grid(x=(0, 1), y=(0, 1), cells=3).processes_for(11)
