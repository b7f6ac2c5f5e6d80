"""The commands that the manual shows, and the pages that are made from the code."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mpgrecon import __version__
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
    if page.name == "tutorial.md":
        if "MPGRECON_TEST_DATA" not in os.environ:
            pytest.skip("MPGRECON_TEST_DATA does not name the folder of tooth.h5")
        shutil.copy(Path(os.environ["MPGRECON_TEST_DATA"], "tooth.h5"), tmp_path)
    output = ""
    for language, code in blocks(page):
        result = shell(code, tmp_path, language)
        output += result.stdout + result.stderr

    def wording(line):  # the last digits may differ between processors
        return re.sub(r"(\.\d)\d+", r"\1", " ".join(line.split()))

    shown = "".join(re.findall(r"^```text\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))
    assert set(map(wording, shown.splitlines())) <= {"...", *map(wording, output.splitlines())}


def test_the_generated_pages_are_up_to_date(tmp_path):
    # In a process of its own, since click keeps the spelling of --help that a test first asks for.
    subprocess.run([sys.executable, ROOT / "docs/generate.py", tmp_path], check=True)
    for name in ("options.md", "reference.md"):
        kept, made = ((folder / name).read_text("utf-8") for folder in (ROOT / "docs", tmp_path))
        assert kept == made, f"run `make docs`, which rewrites {name}"


def test_the_manual_names_no_option_that_the_commands_lack():
    option = re.compile(r"`(?:mpgrecon \w+ )?(--[A-Za-z][\w-]*\w)(?!-)\b")
    known = set(re.findall(r"--[\w-]+", (ROOT / "docs/options.md").read_text()))
    others = {
        "benchmarks.md",
        "paper.md",
        "refinement.md",
        "clusters.md",
    }  # name scripts' and Slurm's
    for page in (page for page in PAGES if page.name not in others):
        assert set(option.findall(page.read_text())) <= known, page.name


def test_the_version_is_cited_and_has_its_changes():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
