"""Scanners, scans and a way to run the command line."""

import io
import logging
import os
import re
import shlex
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, simulate
from mpgrecon.backend import CpuBackend
from mpgrecon.projector.fourier import FourierOperator

ROOT = Path(__file__).parents[1]
KINDS = ("parallel", "fan-flat", "fan-arc", "cone-flat", "cone-arc", "helical-flat", "helical-arc")


def geometry_of(kind, views=90, rows=8, columns=48, *, turn=1, feed=1, width=500.0, **changes):
    """A scanner with a field about `width` mm across and square pixels; `views` is per turn."""
    path, _, detector = kind.partition("-")
    magnification = 1 if path == "parallel" else 1.6
    pitch = width / columns * magnification
    fields = {"column_pitch": pitch, "row_pitch": pitch, "center_column": columns / 2 - 0.2}
    turns = np.arange(round(views * (2.5 if path == "helical" else 1))) / views
    if path != "parallel":
        distances = {"source_to_axis": 2 * width, "source_to_detector": 2 * width * magnification}
        fields |= {"beam": "cone", "detector": detector, **distances}
    if path == "helical":
        fields["source_z"] = feed * 0.8 * rows * pitch / magnification * (turns - turns.mean())
    angles = 17 + turn * turns * (180 if path == "parallel" else 360)
    return Geometry(angles, 1 if path == "fan" else rows, columns, **fields | changes)


def random_problem(seed):
    """Any geometry and grid: offset centres, shuffled angles, voxels of 0.2 to 5 pixels."""
    random = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    views, rows, columns = random.integers((2, 1, 5), (9, 24, 50))
    pixel, cone = random.uniform(0.1, 3), kind != "parallel"
    magnification = random.uniform(1, 3) if cone else 1
    rows = 1 if kind.startswith("fan") else rows
    helical = kind.startswith("helical") or seed % 21 == 0
    distance = columns * pixel * random.uniform(0.8, 4)
    geometry = Geometry(
        random.uniform(-400, 400, views),
        rows,
        columns,
        beam="cone" if cone else "parallel",
        detector=kind.partition("-")[2] or "flat",
        column_pitch=pixel * magnification,
        row_pitch=pixel * magnification * random.uniform(0.7, 1.4),
        center_column=columns * random.uniform(0.25, 0.7),
        center_row=(rows - 1) * random.uniform(0.2, 0.8),
        source_to_axis=distance,
        source_to_detector=distance * magnification,
        source_z=random.uniform(-1, 1, views) * rows * pixel * helical,
    )
    voxel = pixel * np.exp(random.uniform(-1.3, 1.3) + random.uniform(-0.3, 0.3, 3))
    shape = random.integers(2, 36, 3)
    if geometry.is_fan or (not cone and seed % 2):
        shape[0], voxel[0] = rows, geometry.row_pitch
    return geometry, Grid(shape, voxel).placed(geometry.middle_z)


def random_pair(seed, threads=1, interpolate=False):
    """Any Fourier projector, and a generator for its inputs."""
    random = np.random.default_rng(seed)
    views, columns, ny, nx = random.integers(1, (12, 50, 70, 70)).tolist()
    rows, pitch = int(random.choice([1, 2, 3, 5, 9, 35])), random.uniform(0.5, 2)
    angles = np.where(
        random.random(views) < 0.3, 90.0 * np.arange(views), random.uniform(-400, 400, views)
    )
    geometry = Geometry(
        angles,
        rows,
        columns,
        column_pitch=pitch,
        center_column=random.uniform(0, columns - 1),
        detector_shifts=random.normal(size=(views, 2)) * (seed % 2, 0),
    )
    voxel = pitch * random.uniform(0.4, 3, 2)
    origin = -voxel * (ny, nx) * random.uniform(0.2, 0.8, 2)
    grid = Grid((rows, ny, nx), (geometry.row_pitch, *voxel), (geometry.row_offsets()[0], *origin))
    radius = grid.radii().max() * random.uniform(0.7, 1.1)
    return FourierOperator(geometry, grid, CpuBackend(threads), radius, interpolate), random


def with_offsets(geometry, seed=0, pixels=2.0, places=None):
    """A spot and a detector that stray by up to `pixels`: at random, or to a few places in turn."""
    random, pitch = np.random.default_rng(seed), geometry.column_pitch
    moves = np.resize(random.uniform(-1, 1, (places or geometry.views, 5)), (geometry.views, 5))
    reach = min(pixels * pitch, 0.05 * geometry.source_to_axis)
    return geometry.replaced(
        source_offsets=moves[:, :3] * reach if geometry.is_cone else None,
        detector_shifts=moves[:, 3:] * pixels * pitch,
    )


@cache
def small_scan(kind, I0=1e4, sigma=20.0, **sizes):
    return simulate(geometry_of(kind, **sizes), I0=I0, sigma=sigma)


def slow(*values):
    """A further case of a test, for `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def rms_hu(one, other):
    return float(
        np.sqrt(np.mean((one.data - other.data) ** 2, dtype=np.float64)) * 1000 / one.mu_water
    )


def command(line, prelude=""):
    """The argument list that runs `mpgrecon line`, after some Python."""
    return [
        sys.executable,
        "-c",
        f"{prelude}\nfrom mpgrecon.cli.main import main; main()",
        *shlex.split(line),
    ]


def environment(**variables):
    inherited = {
        name: value
        for name, value in os.environ.items()
        # Without cached bytecode, each process would compile the whole package anew.
        if not name.startswith(("MPGRECON_", "SLURM_", "PYTHONDONTWRITEBYTECODE"))
    }
    # The CPU is asked for, so that no run waits for CuPy to load or depends on a GPU.
    defaults = {"PYTHONPATH": str(ROOT), "MPGRECON_DEVICE": "cpu", "OMP_NUM_THREADS": "1"}
    return (
        inherited
        | defaults
        | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        | variables
    )


def run(line, folder, *, status=0, stdin="", prelude="", launcher=(), **variables):
    result = subprocess.run(
        [*launcher, *command(line, prelude)],
        cwd=folder,
        env=environment(**variables),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == status, result.stderr
    assert not re.search(r"Traceback|internal error|Warning:", result.stderr), result.stderr
    return result


def shell(script, folder, language="sh"):
    """Run what the manual shows, with smaller simulated scans."""
    runner = ["bash", "-euo", "pipefail"] if language == "sh" else [sys.executable]
    variables = environment(MPGRECON_SIMULATE_SCALE="3")
    result = subprocess.run(
        [*runner, "-c", script], cwd=folder, env=variables, capture_output=True, text=True
    )
    assert result.returncode == 0, script + result.stderr
    return result


def call(line, folder, *, status=0, faulty=False):
    """Like `run`, but in this process, which spares the start-up. `status` None takes any."""
    from mpgrecon.cli import commands, console
    from mpgrecon.jobs.signals import StopRequest

    out, err = io.TextIOWrapper(io.BytesIO()), io.StringIO()
    with (
        chdir(folder),
        redirect_stdout(out),
        redirect_stderr(err),
        patch.dict(os.environ, environment(), clear=True),
        patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO())),
        patch.object(sys, "argv", ["mpgrecon", *shlex.split(line)]),
        patch.object(StopRequest, "listen"),
        patch.multiple(console.log, handlers=[], propagate=True),
    ):
        try:
            code = commands.run(lambda: False)
        finally:
            console.log.setLevel(logging.NOTSET)
    result = subprocess.CompletedProcess(line, code, out.buffer.getvalue().decode(), err.getvalue())
    assert status in (None, code), result.stderr
    assert ("internal error" in result.stderr) == faulty, result.stderr
    return result
