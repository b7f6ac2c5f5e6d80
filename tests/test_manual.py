"""The commands that the manual shows, and the pages that are made from the code."""

import re
import shutil
import subprocess
import sys

import pytest

from mpgrecon import __version__
from tests.support import ROOT, shell, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SCANS = {"tutorial.md": "tooth.h5", "beamline.md": "diamond_i13.nxs"}
SCANS["laboratory.md"] = "walnut_cone.h5"
WORKED = "clinical.md", "beamline.md", "laboratory.md"
MOST_WORDS = 22_000


def blocks(page):
    """Those fenced as `sh` or `python`. Long or site-specific commands are fenced as `bash`."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "name",
    [slow(page.name) if page.name in WORKED else page.name for page in PAGES if blocks(page)],
)
def test_short_examples_run(name, tmp_path, request):
    (page,) = (page for page in PAGES if page.name == name)
    shutil.copytree(ROOT / "sample_data", tmp_path / "sample_data")
    if scan := SCANS.get(name):
        shutil.copy(request.getfixturevalue("real_data") / scan, tmp_path)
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


def test_the_manual_stays_short():
    written = [page for page in PAGES if page.name not in ("options.md", "reference.md")]
    assert sum(len(page.read_text().split()) for page in written) < MOST_WORDS


def test_each_citation_has_its_source():
    sources = (ROOT / "docs/sources.md").read_text()
    cited = re.compile(r"([A-Z]\w+)(?: et al\.| and [A-Z]\w+)? \(?((?:19|20)\d\d)\)")
    for page in (page for page in PAGES if page.name != "sources.md"):
        for author, year in cited.findall(" ".join(page.read_text().split())):
            assert re.search(rf"{author}.*\({year}\)", sources), f"{page.name}: {author} {year}"


def test_the_version_is_cited_and_has_its_changes():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
