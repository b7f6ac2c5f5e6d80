"""The commands that the manual shows, and the pages that are made from the code."""

import re
import shutil

import pytest

from mpgrecon.cli.commands import cli
from tests.support import ROOT, shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Those fenced as `sh` or `python`. Long or site-specific commands are fenced as `bash`."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_short_examples_run(page, tmp_path):
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    for language, code in blocks(page):
        shell(code, tmp_path, language)


def test_the_manual_names_every_option_and_its_links_lead_somewhere():
    manual = "".join(page.read_text() for page in PAGES)
    options = {
        option.opts[-1] if option.opts[0][1] != "-" else option.opts[0]
        for command in cli.commands.values()
        for option in command.params
        if option.opts[0][0] == "-"
    }
    assert {name for name in options if not re.search(rf"{name}(?![\w-])", manual)} == set()
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
