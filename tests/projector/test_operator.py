from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, lsqr

from mpgrecon import Geometry, Grid, Projector
from mpgrecon.backend.cpu import INSTRUCTION_SETS, CpuBackend, supported_instructions
from mpgrecon.errors import InputError
from tests import ellipsoids
from tests.support import KINDS, geometry_of, random_problem, with_offsets

PHANTOM = [
    (0.02, (12, -8, 10), (190, 150, 400)),
    (0.01, (-70, 40, 25), (70, 50, 60)),
    (-0.012, (80, -45, -20), (45, 70, 55)),
]


@pytest.fixture(params=INSTRUCTION_SETS)
def backend(request):
    if request.param not in supported_instructions():
        pytest.skip(f"this processor lacks {request.param}")
    return CpuBackend(2, request.param)


def random_arrays(geometry, grid):
    random = np.random.default_rng(0)
    return random.random(grid.shape, np.float32), random.random(geometry.shape, np.float32)


@pytest.mark.parametrize("offsets", [False, True])
def test_adjoint_identity_and_agreement_with_portable_code(backend, offsets):
    for seed in range(150):
        geometry, grid = random_problem(seed)
        geometry = with_offsets(geometry, seed) if offsets else geometry
        x, y = random_arrays(geometry, grid)
        ours = Projector(geometry, grid, backend=backend)
        portable = Projector(geometry, grid, backend=CpuBackend(1, "portable"))
        forward, adjoint = ours.forward(x), ours.adjoint(y)
        assert np.vdot(forward.astype(float), y) == pytest.approx(
            np.vdot(adjoint.astype(float), x), rel=1e-5
        ), seed
        assert np.abs(forward - portable.forward(x)).max() <= 1e-4 * forward.max(), seed
        assert np.abs(adjoint - portable.adjoint(y)).max() <= 1e-4 * adjoint.max(), seed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("ratio", "columns", "rows"), [(0.3, 40, 4), (1, 96, 18), (3, 288, 40)])
@pytest.mark.parametrize("offsets", [False, True])
def test_within_one_percent_of_exact_line_integrals(kind, ratio, columns, rows, offsets):
    geometry = geometry_of(kind, views=5, rows=rows, columns=columns, center_row=rows * 0.4)
    geometry = with_offsets(geometry, pixels=columns / 16) if offsets else geometry
    geometry = replace(geometry, center_row=0) if geometry.is_fan else geometry
    size = 500 / columns * ratio * np.array([1.1, 0.9, 1.0])
    low, high = geometry.z_range(220)
    slices = 1 if geometry.is_fan else int((high - low) / size[0]) + 2
    grid = Grid((slices, int(340 / size[1]), int(420 / size[2])), size).placed((low + high) / 2)
    volume = ellipsoids.voxels(grid, PHANTOM)
    exact = ellipsoids.line_integrals(geometry, PHANTOM, 4)
    for instructions in supported_instructions():
        found = Projector(geometry, grid, backend=CpuBackend(2, instructions)).forward(volume)
        assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("rows", [1, 2, 3, 8, 9, 70])
def test_parallel_kernels_agree_for_any_number_of_rows(backend, rows):
    """Few rows, many rows and a grid off the rows each take a kernel of their own."""
    geometry = Geometry([0, 45, 90, 133, 180, 260, 315], rows, 53, center_column=24.6)
    grid = Grid((rows, 45, 38), (1, 1.2, 0.9)).placed(0)
    x, y = random_arrays(geometry, grid)
    aligned = Projector(geometry, grid, backend=backend, radius=21)
    taller = Projector(
        geometry, Grid((rows + 2, 45, 38), grid.voxel_size), backend=backend, radius=21
    )
    assert aligned.forward(x) == pytest.approx(
        taller.forward(np.pad(x, ((1, 1), (0, 0), (0, 0)))), abs=1e-3
    )
    assert aligned.adjoint(y) == pytest.approx(taller.adjoint(y)[1:-1], abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("offsets", [False, True])
def test_any_number_of_threads_gives_the_same_bits(kind, offsets):
    geometry = geometry_of(kind, views=61, rows=70 if kind == "cone-flat" else 5, columns=37)
    geometry = with_offsets(geometry, pixels=12) if offsets else geometry
    grid = geometry.default_grid()
    x, y = random_arrays(geometry, grid)
    one, five = (Projector(geometry, grid, backend=CpuBackend(threads)) for threads in (1, 5))
    assert np.array_equal(one.forward(x), five.forward(x))
    assert np.array_equal(one.adjoint(y), five.adjoint(y))


@pytest.mark.parametrize("kind", KINDS)
def test_domains_add_up_alike_on_any_number_of_threads(kind):
    # Enough tiles for many domains, and enough views for two rounds of them.
    geometry = geometry_of(kind, views=103, rows=5, columns=190)
    grid = geometry.default_grid()
    x, y = random_arrays(geometry, grid)
    one, *many = (Projector(geometry, grid, backend=CpuBackend(n)) for n in (1, 3, 40))
    expected = one.forward(x)
    for projector in many * 2:  # the second time, with the memory that the threads kept
        assert np.array_equal(projector.forward(x), expected)
    assert np.vdot(expected, y.astype(float)) == pytest.approx(
        np.vdot(x.astype(float), one.adjoint(y)), rel=1e-5
    )


def test_a_voxel_of_nan_does_not_reach_the_next_projection():
    geometry = geometry_of("cone-flat", views=20, rows=5, columns=190)
    projector = Projector(geometry, geometry.default_grid())
    x, _ = random_arrays(geometry, projector.grid)
    expected = projector.forward(x)
    assert np.isnan(projector.forward(np.full_like(x, np.nan))).any()
    assert np.array_equal(projector.forward(x), expected)


def test_a_subset_projects_its_own_views():
    geometry = geometry_of("helical-arc", views=12)
    whole = Projector(geometry, geometry.default_grid())
    x, _ = random_arrays(geometry, whole.grid)
    for views in (np.array([7]), np.array([20, 3, 11]), slice(1, None, 4)):
        assert whole[views].forward(x) == pytest.approx(whole.forward(x)[views], abs=1e-2)


def test_long_columns_keep_their_precision(backend):
    geometry = Geometry([30], 2000, 8, beam="cone", source_to_axis=1e5, source_to_detector=1e5)
    projections = Projector(geometry, Grid((3000, 4, 4), (0.7, 1, 1)), backend=backend).forward(
        np.ones((3000, 4, 4))
    )
    along_rows = (projections / geometry.obliquity())[0, :, 4]
    assert np.ptp(along_rows) < 3e-4 * along_rows.mean()


def test_voxels_past_two_to_the_31_are_addressed():
    """The volume is untouched zero pages but for one voxel column, so it takes little memory."""
    grid = Grid((600, 2048, 2048), (1, 1, 1), (-299.5, -2040, -2040))
    projector = Projector(Geometry([0], 2, 9), grid, radius=3)
    columns = np.zeros(projector.column_shape, np.float32)
    columns[2040, 2042] = 1
    assert np.ravel_multi_index((2040, 2042, 0), columns.shape) > 2**31
    assert projector.project(columns)[0, 0] == pytest.approx(np.eye(9)[6], abs=1e-4)
    projector.add_backprojection(np.full((1, 2, 9), 5, np.float32), columns)
    assert columns[2040, 2042, 299:303] == pytest.approx([6, 6, 1, 1])


def test_wrong_shapes_are_refused():
    geometry = geometry_of("fan-flat")
    with pytest.raises(InputError, match="solved in 2-D"):
        Projector(geometry, Grid((2, 8, 8), (1, 1, 1)))
    with pytest.raises(InputError, match=r"needs \(1, 8, 8\)"):
        Projector(geometry, Grid((1, 8, 8), (1, 1, 1))).forward(np.zeros((8, 8)))


@pytest.mark.parametrize("seed", range(7))
def test_scipy_takes_it_as_a_linear_operator(seed):
    geometry, grid = random_problem(seed)
    projector = Projector(geometry, grid)
    A, random = aslinearoperator(projector), np.random.default_rng(seed)
    x, p = random.random((grid.size, 2)), random.random(A.shape[0])
    assert np.array_equal((A @ x)[:, 1], projector.forward(x[:, 1].reshape(grid.shape)).ravel())
    assert np.array_equal(A.T @ p, projector.adjoint(p.reshape(geometry.shape)).ravel())
    b = A @ x[:, 0]
    assert np.linalg.norm(A @ lsqr(projector, b, iter_lim=20)[0] - b) <= 0.02 * np.linalg.norm(b)
    with pytest.raises(InputError, match="real ones"):
        projector.matvec(1j * x[:, 0])
