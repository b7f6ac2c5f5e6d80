"""The Fourier projector against its formula and exact chords, and the runs that take it."""

import json
from functools import cache

import numpy as np
import pytest

from mpgrecon import Geometry, Grid, Projector, Scan, read_volume, reconstruct, write_scan
from mpgrecon.backend import CpuBackend
from mpgrecon.corrections import corrected
from mpgrecon.projector import factory, make_operator
from mpgrecon.projector.fourier import period
from mpgrecon.projector.roll import upright
from tests import ellipsoids
from tests import test_dense_matter as dense
from tests.jobs.test_checkpoints import at_iteration
from tests.jobs.test_estimate import estimated_mib
from tests.jobs.test_memory import measured_mib
from tests.support import call, random_pair, run

SHAPES = [(0.004, (2, -3, 0), (50, 44, 1e4)), (-0.004, (20, 5, 0), (9, 9, 4))]
SHAPES += [(0.002, (-15, -12, 1), (12, 7, 5))]
ALWAYS = "from mpgrecon.projector import factory; factory.CALL, factory.POINT = 1e-3, 0\n"
STOP = "os.kill(os.getpid(), signal.SIGTERM)"


def always_fourier(monkeypatch):
    monkeypatch.setattr(factory, "CALL", 1e-3)
    monkeypatch.setattr(factory, "POINT", 0)


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_sum_in_its_formula(seed):
    pair, random = random_pair(seed, interpolate=seed % 4 == 3)
    geometry, grid, pitch = pair.geometry, pair.grid, pair.geometry.column_pitch
    x, length = random.random(grid.shape, np.float32), period(geometry, grid, pair.radius)
    f = np.arange(-((length - 1) // 2), (length + 1) // 2) / length
    (_, dy, dx), (_, ys, xs) = grid.voxel_size, grid.coordinates()
    found, inside = pair.forward(x), x * (grid.radii() <= pair.radius)
    for view, angle in enumerate(np.radians(geometry.angles)):
        axis = geometry.center_column + geometry.axis_shifts[view, 0]
        places = np.add.outer(ys * np.sin(angle), xs * np.cos(angle)) / pitch + axis
        width, area = max(dy * abs(np.sin(angle)), dx * abs(np.cos(angle))) / pitch, dx * dy / pitch
        width, area = (max(width, 1), 1) if pair.interpolate else (width, area)
        sums = inside.reshape(len(x), -1) @ np.exp(-2j * np.pi * np.outer(places, f))
        waves = np.exp(2j * np.pi * np.outer(f, np.arange(geometry.columns)))
        rows = area / length * (sums * np.sinc(width * f) * np.sinc(f)) @ waves
        assert found[view] == pytest.approx(rows.real, abs=3e-3 * float(np.abs(found).max()))


@pytest.mark.parametrize("seed", range(20, 40))
def test_the_adjoint_is_exact_and_any_threads_and_views_give_the_same_bits(seed):
    (pair, random), threaded = random_pair(seed), random_pair(seed, 5)[0]
    x, p = (random.random(shape, np.float32) for shape in (pair.grid.shape, pair.geometry.shape))
    there, back = pair.forward(x), pair.adjoint(p)
    assert np.sum(there * p, dtype=float) == pytest.approx(np.sum(x * back, dtype=float), rel=1e-4)
    assert np.array_equal(threaded.forward(x), there) and np.array_equal(threaded.adjoint(p), back)
    assert pair[::2].forward(x) == pytest.approx(there[::2], abs=1e-5 * float(there.max()))


@pytest.mark.parametrize(
    "flaw", [{}, {"roll": 1.5}, {"detector_shifts": [[1.3, -0.4], [-2, 0.7]] * 30}]
)
def test_it_matches_exact_chords_as_well_as_the_footprints_do(flaw, monkeypatch):
    geometry = Geometry(np.arange(60) * 3.0, 12, 128, center_column=60.3, **flaw)
    grid = Grid((upright(geometry).rows if geometry.roll else 14, 120, 120), (1, 1, 1)).placed(0)
    grid = grid if flaw else geometry.default_grid()
    x, true = ellipsoids.voxels(grid, SHAPES), ellipsoids.line_integrals(geometry, SHAPES)
    always_fourier(monkeypatch)
    pair = make_operator(geometry, grid, CpuBackend(), calls=3)
    errors = [np.std(each.forward(x) - true) for each in (pair, Projector(geometry, grid))]
    assert pair.name == "fourier" and errors[0] < 1.15 * errors[1] < 0.025 * true.std()


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "fourier"),
        ({"angles": np.arange(100.0)}, "footprints"),
        ({"beam": "cone", "source_to_axis": 5e3, "source_to_detector": 6e3}, "footprints"),
    ],
)
def test_the_factory_takes_it_for_large_parallel_scans(changes, name):
    geometry = Geometry(**{"angles": np.arange(900) / 5, "rows": 4, "columns": 1024} | changes)
    assert make_operator(geometry, geometry.default_grid(), CpuBackend(), calls=3).name == name
    assert make_operator(geometry, geometry.default_grid(), CpuBackend()).name == "footprints"
    thick = Grid((2, 1024, 1024), (2, 1, 1))
    assert make_operator(geometry, thick, CpuBackend(), calls=3).name == "footprints"


@cache
def rod(I0, rows=6, columns=128):
    geometry = Geometry(np.arange(150) * 1.2, rows, columns)
    mean = I0 * np.exp(-ellipsoids.line_integrals(geometry, SHAPES))
    return Scan(np.random.default_rng(0).poisson(mean), geometry, I0)


def error(volume):
    return np.sqrt(np.mean((volume.data - ellipsoids.voxels(volume.grid, SHAPES)) ** 2))


@pytest.mark.parametrize(
    ("I0", "shape", "settings"),
    [
        (100, (6, 128), {}),
        (1e4, (7, 128), {}),
        (1e3, (1, 128), {}),
        (1e3, (6, 128), {"allow_negative": True}),
        (1e3, (6, 128), {"prior": "l1"}),
        (1e3, (2, 80), {}),  # the rod is wider than the field
    ],
)
def test_a_solve_is_as_good_as_with_footprints(I0, shape, settings, monkeypatch):
    scan = corrected(rod(I0, *shape))
    usual = reconstruct(scan, device="cpu", **settings)
    always_fourier(monkeypatch)
    volume = reconstruct(scan, device="cpu", **settings)
    used = [each.provenance["settings"]["projector"] for each in (usual, volume)]
    assert used == ["footprints", "fourier"] and volume.provenance["converged"]
    assert error(volume) < 1.03 * error(usual)
    assert volume.provenance["fit"]["verdict"] == usual.provenance["fit"]["verdict"]
    assert not volume.data[:, volume.grid.radii() > 0.75 * shape[1]].any()


def test_fbp_has_the_right_level_and_nearly_as_sharp_edges(monkeypatch):
    usual = reconstruct(rod(1e6), "fbp", device="cpu")
    always_fourier(monkeypatch)
    volume = reconstruct(rod(1e6), "fbp", device="cpu")
    assert volume.data[:, 75:90, 50:75].mean() == pytest.approx(0.004, rel=0.003)
    assert not np.array_equal(volume.data, usual.data) and error(volume) < 1.05 * error(usual)


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_metal_fares_as_with_footprints(method, monkeypatch):
    """Its model needs to know which rays cross it, and a ringing shadow would not tell."""
    scan = corrected(dense.rods("titanium", 14, "parallel"))
    usual = reconstruct(scan, method, device="cpu")
    always_fourier(monkeypatch)
    volume = reconstruct(scan, method, device="cpu")
    assert dense.band(volume, 14) < max(1.2 * dense.band(usual, 14), 10)
    core = usual.data > 0.75 * usual.data.max()
    assert volume.data[core].mean() == pytest.approx(usual.data[core].mean(), rel=0.03)


@pytest.mark.slow
def test_a_stopped_run_resumes_exactly_and_on_the_other_projector(tmp_path):
    write_scan(rod(1e3), tmp_path / "s.h5")
    line = "recon s.h5 --iterations 60 --tol 0"
    run(f"{line} -o whole.h5", tmp_path, prelude=ALWAYS)
    call(f"{line} -o usual.h5", tmp_path)
    for name, first, then in (("same", ALWAYS, ALWAYS), ("other", ALWAYS, "")):
        run(f"{line} -o {name}.h5", tmp_path, status=75, prelude=first + at_iteration(3, STOP))
        run(f"{line} -o {name}.h5 --resume", tmp_path, prelude=then)
    whole, usual, same, other = (
        read_volume(tmp_path / f"{name}.h5").data[:] for name in ("whole", "usual", "same", "other")
    )
    assert np.array_equal(whole, same)
    assert np.std(other - usual) < 0.1 * np.std(whole - usual)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "rows"),
    [("--method fbp", 34), ("--iterations 1 --no-check-lambda", 10), ("--iterations 1", 1)],
)
def test_it_stays_within_the_memory_that_is_planned(tmp_path, options, rows):
    geometry = Geometry(np.arange(600) * 0.3, rows, 600)
    chords = np.sqrt((298**2 - geometry.axis_distances() ** 2).clip(0))
    counts = np.random.default_rng(0).poisson(1e3 * np.exp(-0.003 * chords), geometry.shape)
    write_scan(Scan(counts, geometry, 1e3), tmp_path / "scan.h5")
    line = f"recon scan.h5 {options} --threads 1 -o out.h5"
    estimate, peak = estimated_mib(line, tmp_path), measured_mib(line, tmp_path)
    assert peak <= estimate <= 1.25 * peak
    settings = json.loads((tmp_path / "out.json").read_text())["settings"]
    assert settings.get("projector", "fourier") == "fourier"
