"""The roll, the sense of rotation and the centre, against the readings."""

import numpy as np
import pytest

from mpgrecon import MpgreconError, Projector, read_scan, simulate, write_scan
from tests import rods as formula
from tests.rods import CENTER, DENSE, Rods, flaws_of, scanner, solved
from tests.support import geometry_of, random_problem


@pytest.mark.parametrize("seed", range(14))
def test_a_rolled_projector_has_its_adjoint(seed):
    geometry, grid = random_problem(seed)
    random = np.random.default_rng(seed)
    rolled = geometry.replaced(roll=random.uniform(-10, 10), rows=geometry.rows + 1)
    operator = Projector(rolled, grid)
    x, p = random.random(grid.shape, np.float32), random.random(rolled.shape, np.float32)
    forward = np.vdot(operator.forward(x).astype(float), p)
    assert forward == pytest.approx(np.vdot(x, operator.adjoint(p).astype(float)), rel=1e-4)


@pytest.mark.parametrize("kind", ["parallel", "cone"])
def test_a_rolled_projector_gives_the_formulas_integrals(kind):
    geometry = scanner(kind, views=12, rows=32, roll=6)
    grid = geometry.replaced(rows=80, center_row=None, roll=0).default_grid((1, 0.25, 0.25))
    _, y, x = grid.coordinates()
    volume = np.broadcast_to(DENSE * (np.hypot(x - 5, y[:, None] + 3) < 15), grid.shape)
    expected = formula.line_integrals(geometry, [(5, -3, 15, 1)], DENSE)
    errors = [
        np.sqrt(np.mean((Projector(each, grid).forward(volume) - expected) ** 2))
        for each in (geometry, geometry.replaced(roll=0))
    ]
    assert errors[0] < 0.01 * expected.max() < errors[1] / 5


@pytest.mark.parametrize(
    ("kind", "rows", "roll"),
    [("parallel", 32, 3), ("parallel", 32, -0.8), ("cone", 24, 2), ("helical", 16, -3)],
)
def test_the_roll_is_found(tmp_path, kind, rows, roll):
    rods = Rods(geometry=scanner(kind, views=60, rows=rows, roll=roll)).record()
    scan = rods.read(tmp_path)
    assert (scan.geometry.roll, scan.geometry.center_column) == pytest.approx(
        (roll, CENTER), abs=0.15
    )
    assert flaws_of(scan)["detector roll"]["size"] == scan.geometry.roll
    assert rods.read(tmp_path, roll=0).geometry.roll == 0


@pytest.mark.parametrize("method", ["fbp", "mpg"])
def test_a_roll_leaves_upright_rods_upright(tmp_path, method):
    rods = Rods(I0=1e5, geometry=scanner(views=60, rows=24, roll=5)).record()
    volumes = [solved(rods.read(tmp_path, roll=roll), method).data for roll in (None, 0)]
    corrected, ignored = (np.sqrt(np.mean((each[-3] - each[12]) ** 2)) for each in volumes)
    assert corrected < 0.04 * DENSE < ignored / 2


def test_a_simulated_roll_is_stored_and_read(tmp_path):
    scan = simulate(geometry_of("cone-flat", 40, 8, 32, roll=2.5))
    write_scan(scan, tmp_path / "scan.h5")
    assert read_scan(tmp_path / "scan.h5").geometry.roll == 2.5
    with pytest.raises(MpgreconError, match="the roll is 40 degrees"):
        read_scan(tmp_path / "scan.h5", roll=40)


@pytest.mark.parametrize("kind", ["cone", "helical"])
def test_the_wrong_sense_of_rotation_is_named(tmp_path, kind):
    rods = Rods(geometry=scanner(kind)).record()
    path = rods.save(tmp_path / "scan.h5", sense=-1)
    flaw = flaws_of(read_scan(path))["sense of rotation"]
    assert (flaw["severity"], "--reverse-rotation" in flaw["remedy"]) == ("poor", True)
    mended = read_scan(path, reverse_rotation=True)
    assert np.array_equal(mended.geometry.angles, rods.geometry.angles)
    assert "sense of rotation" not in flaws_of(mended)


def test_the_walnuts_sense_of_rotation(real_data):
    path, rows = real_data / "walnut_cone.h5", (112, 144)
    found = [
        flaws_of(read_scan(path, rows=rows, reverse_rotation=on, align=False))
        for on in (False, True)
    ]
    assert ["sense of rotation" in each for each in found] == [False, True]


@pytest.mark.parametrize("kind", ["parallel", "cone", "helical"])
@pytest.mark.parametrize("error", [-5, 24])
def test_a_wrong_centre_is_poor_and_the_right_one_is_named(tmp_path, kind, error):
    scan = Rods(geometry=scanner(kind)).record().read(tmp_path, center=CENTER + error)
    flaw = flaws_of(scan)["centre of rotation"]
    assert (flaw["severity"], scan.geometry.center_column) == ("poor", CENTER + error)
    assert float(flaw["remedy"].split()[-1]) == pytest.approx(CENTER, abs=0.2)


@pytest.mark.parametrize("center", [1.5, 2.0, 2.6, 3.4, 5.3, 60.8])
def test_a_centre_near_the_edge_is_right_or_doubted(tmp_path, center):
    geometry = scanner(views=180, rows=2, center_column=center).replaced(
        angles=np.arange(180) * 2.0
    )
    rods = Rods(0.02, geometry=geometry, rods=((2, -1, 42, 1.0), (20, 8, 6, 1.0), (3, 2, 3, 1.0)))
    scan = rods.record().read(tmp_path)
    doubted = "centre of rotation" in flaws_of(scan)
    assert doubted == (min(center, 63 - center) < 3.2)
    assert doubted or scan.geometry.center_column == pytest.approx(center, abs=0.3)


def test_a_centre_past_the_limit_of_the_search_is_no_answer(tmp_path):
    geometry = scanner(center_column=0.4).replaced(angles=np.arange(120) * 3.0)
    rods = Rods(0.01, geometry=geometry, rods=((2, -1, 50, 1.0), (20, 8, 6, 1.0), (4, 2, 3, 1.0)))
    assert flaws_of(rods.record().read(tmp_path))["centre of rotation"]["severity"] == "poor"
    with pytest.raises(MpgreconError, match="search for the centre ended"):
        rods.read(tmp_path, center="auto")
