"""Find the labels of a figure that are printed over one another, or cut off."""

from itertools import combinations
from unittest.mock import patch

from matplotlib.text import Text

from parsat.plot.style import render


def collisions(figure):
    """Return the pairs of texts that overlap. Slanted ones are left out, since their boxes are mostly empty."""
    render(figure)
    boxes, draw = {}, Text.draw

    def noted(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip() and text.get_rotation() % 90 == 0:
            boxes[text] = Text.get_window_extent(text, renderer).padded(-1)

    with patch.object(Text, "draw", noted), patch.object(figure, "get_layout_engine", lambda: None):
        render(figure)
    cut = [(a, "the edge") for a, box in boxes.items() if not all(figure.bbox.contains(*p) for p in box.get_points())]
    pairs = [(a, b.get_text()) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]
    return [(a.get_text(), b) for a, b in cut + pairs]
