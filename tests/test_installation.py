"""The package as a user gets it."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, environment

SOURCES = "setup.py setup.cfg pyproject.toml MANIFEST.in README.md CHANGELOG.md CITATION.cff"
SCRIPT = """
import mpgrecon
from mpgrecon.backend import cuda_source
from mpgrecon.report import page
scan = mpgrecon.simulate(*mpgrecon.simulation.preset("small-cone", 4))
volume = mpgrecon.reconstruct(scan, device="cpu", refine=True)
assert mpgrecon.evaluate(volume, scan.truth)["snr_db"] > 8
assert cuda_source.source("projector.cu")
assert page.render([page.Entry.of(volume, None, {"volume": "a", "method": "mpg"})])
print(mpgrecon.__file__, *(line.split()[-1] for line in open("/proc/self/maps")))
"""


def python(*arguments, folder=None, **variables):
    command, variables = [sys.executable, *arguments], environment(**variables)
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def wheel_of_the_sdist(folder):
    source = folder / "source"
    shutil.copytree(ROOT / "mpgrecon", source / "mpgrecon", ignore=shutil.ignore_patterns("*.so"))
    for name in SOURCES.split():
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--no-isolation", "-o", folder, source, PYTHONPATH="")
    shutil.rmtree(source)
    return next(folder.glob("*.whl"))


def files_in_use(wheel, site):
    """By a reconstruction, once the wheel is installed with no program on the path."""
    python("-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel, PATH="")
    return python("-c", SCRIPT, folder=site.parent, PYTHONPATH=str(site), PATH="").split()


@pytest.mark.ports
def test_a_wheel_of_the_sdist_runs_outside_the_checkout_with_its_own_openmp(tmp_path):
    python("-m", "auditwheel", "repair", "-w", tmp_path / "dist", wheel_of_the_sdist(tmp_path))
    (wheel,) = (tmp_path / "dist").glob("*manylinux*.whl")
    used = files_in_use(wheel, site := tmp_path / "site")
    kernels = [path for path in used if "_kernels_" in path]
    assert kernels and all(path.startswith(str(site)) for path in [used[0], *kernels])
    assert {os.path.dirname(path) for path in used if "libgomp" in path} == {
        str(site / "mpgrecon.libs")
    }


@pytest.mark.parametrize(
    ("compiler", "cause"), [("absent++", "cannot be run"), ("false", "C++17 with OpenMP")]
)
def test_a_missing_compiler_gets_one_line(tmp_path, compiler, cause):
    result = subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "-b", tmp_path, "-t", tmp_path],
        cwd=ROOT,
        env=environment(CC=compiler, CXX=compiler),
        capture_output=True,
        text=True,
    )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and cause in line and "install g++" in line
