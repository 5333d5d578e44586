"""Read the README and the pages under docs/."""

import re

from support.launch import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    """Return the text of a page's code blocks in one language."""
    return [text for kind, text in FENCE.findall(read(page)) if kind == language]
