"""Every link between the pages leads somewhere, and every page and picture can be reached."""

import re

import pytest
from support.launch import ROOT
from support.pages import FENCE, PAGES, read


def links(page):
    """Return the file and the anchor of each link that stays in the project."""
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", read(page)))
    targets = [target.partition("#") for target in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in target]
    return [((page.parent / name).resolve() if name else page.resolve(), anchor) for name, _, anchor in targets]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    broken = [f"{to}#{at}" for to, at in links(page) if not to.exists() or (at and at not in anchors(to))]
    assert broken == []


def test_the_readmes_index_has_each_page_once():
    index = read("README.md").partition("## Documentation")[2].partition("\n## ")[0]
    assert sorted(re.findall(r"\]\(docs/(.*?)\)", index)) == sorted(page.name for page in PAGES[1:])


def test_each_picture_is_on_a_page():
    linked = {to for page in PAGES for to, _ in links(page)}
    assert {path.resolve() for path in (ROOT / "docs/figures").iterdir()} - linked == set()
