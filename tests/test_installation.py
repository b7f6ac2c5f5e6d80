"""The package as a user gets it, and the commands that the manual shows."""

import re
import shutil
import subprocess
import sys

import pytest

from mpgrecon.cli.commands import cli
from tests.support import ROOT, environment, shell

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_a_wheel_built_from_the_sdist_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "mpgrecon", source / "mpgrecon", ignore=shutil.ignore_patterns("*.so"))
    for name in (
        "setup.py",
        "setup.cfg",
        "pyproject.toml",
        "MANIFEST.in",
        "README.md",
        "CHANGELOG.md",
    ):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path, source],
        check=True,
        capture_output=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site, "zip")
    shutil.rmtree(source)
    script = """
import mpgrecon
from mpgrecon.backend import cpu, cuda_source
from mpgrecon.simulation import preset
scan = mpgrecon.simulate(*preset("small-cone", 4))
volume = mpgrecon.reconstruct(scan, device="cpu", refine=True)
print(mpgrecon.evaluate(volume, scan.truth)["snr_db"])
print(cuda_source.__file__, cpu._library("portable"), len(cuda_source.source("projector.cu")))
"""
    lines = subprocess.check_output(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment(PYTHONPATH=str(site)),
        text=True,
    ).splitlines()
    assert float(lines[0]) > 8
    assert lines[1].count(str(site)) == 2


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
