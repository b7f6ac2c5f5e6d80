"""The Python API as an editor shows it, and as a user mistypes it."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from dataclasses import fields
from itertools import pairwise

import numpy as np
import pytest

import mpgrecon
from mpgrecon import Geometry, Grid, MpgreconError, Scan, Settings, Volume
from mpgrecon.io.read_options import ReadOptions
from tests.support import ROOT, environment, small_scan

PATH = ROOT / "sample_data" / "v1" / "scan.h5"
SCAN = small_scan("fan-flat", views=24, columns=16)


@pytest.mark.parametrize(
    ("function", "kind"), [(mpgrecon.reconstruct, Settings), (mpgrecon.read_scan, ReadOptions)]
)
def test_every_field_is_a_parameter_with_the_same_default(function, kind):
    parameters = inspect.signature(function).parameters
    assert {field.name: parameters[field.name].default for field in fields(kind)} == {
        field.name: field.default for field in fields(kind)
    }


@pytest.mark.parametrize(
    "name",
    [
        "reconstruct",
        "read_scan",
        "simulate",
        "evaluate",
        "read_volume",
        "write_volume",
        "Geometry",
        "Grid",
        "Scan",
        "Volume",
        "Projector",
    ],
)
def test_docstrings_explain_every_argument_and_their_examples_run(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    value = getattr(mpgrecon, name)
    explained = re.findall(r"^    (\w+): ", inspect.getdoc(value), re.MULTILINE)
    assert explained == list(inspect.signature(value).parameters)
    names = vars(inspect.getmodule(value))
    example = doctest.DocTestParser().get_doctest(value.__doc__, dict(names), name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_none_is_the_default():
    assert Settings(**{field.name: None for field in fields(Settings)}) == Settings()


def test_every_setting_has_a_docstring():
    body = ast.parse(inspect.getsource(Settings)).body[0].body
    documented = [
        first.target.id
        for first, second in pairwise(body)
        if isinstance(first, ast.AnnAssign) and isinstance(second, ast.Expr)
    ]
    assert documented == [field.name for field in fields(Settings)]


def test_editors_see_the_names_that_python_loads():
    branch = next(
        node for node in ast.parse(inspect.getsource(mpgrecon)).body if isinstance(node, ast.If)
    )
    seen = {}
    exec(compile(ast.Module(branch.body, []), "", "exec"), {"__package__": "mpgrecon"}, seen)
    assert seen == {
        name: getattr(mpgrecon, name) for name in dir(mpgrecon) if name != "__version__"
    }


def test_submodules_need_no_import_of_their_own():
    code = "import mpgrecon as m; print(m.simulation.preset('small-fan')[1].shape, hasattr(m, 'x'))"
    output = subprocess.check_output([sys.executable, "-c", code], env=environment(), text=True)
    assert output == "(1, 256, 256) False\n"


@pytest.mark.parametrize("rows", [(0, 2), range(2), (None, -1), slice(np.int64(0), np.int64(2))])
def test_rows_in_any_plain_form(rows):
    assert np.array_equal(
        mpgrecon.read_scan(PATH, rows=rows).counts, mpgrecon.read_scan(PATH).counts[:, :2]
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mpgrecon.read_scan(PATH, rows=[0, 2]), r"rows is \[0, 2\]; give slice"),
        (lambda: mpgrecon.read_scan(PATH, views="0:9"), "views is '0:9'"),
        (lambda: mpgrecon.read_scan(PATH, rows=(0, 1.5)), "whole numbers"),
        (lambda: mpgrecon.read_scan(PATH, bin=1.5), "bin is 1.5"),
        (lambda: mpgrecon.read_scan(PATH, sigma="60"), "sigma is '60'"),
        (lambda: mpgrecon.read_scan(PATH, angles=np.arange(40)), "not a pair"),
        (lambda: mpgrecon.read_scan(PATH, center=[3]), "center is"),
        (lambda: mpgrecon.read_scan(PATH, flat_path=np.ones(3)), "flat_path is"),
        (lambda: mpgrecon.read_scan(None), "the path is None"),
        (lambda: mpgrecon.reconstruct(str(PATH)), "give a Scan"),
        (lambda: mpgrecon.reconstruct(SCAN, SCAN.grid), "method of type Grid"),
        (lambda: mpgrecon.reconstruct(SCAN, grid=(1, 8, 8)), "give Grid"),
        (lambda: mpgrecon.reconstruct(SCAN, init=SCAN.truth.data), "init of type ndarray"),
        (lambda: mpgrecon.reconstruct(SCAN, init=SCAN), "init of type Scan"),
        (lambda: mpgrecon.reconstruct(SCAN, strength=[1, 2]), "strength is"),
        (lambda: mpgrecon.reconstruct(SCAN, iterations="9"), "iterations is '9'"),
        (lambda: mpgrecon.reconstruct(SCAN, subsets=2.5), "whole number"),
        (lambda: mpgrecon.reconstruct(SCAN, threads=1.5), "whole number"),
        (lambda: mpgrecon.simulate("small-cone"), "preset"),
        (lambda: mpgrecon.simulate(SCAN.geometry, phantom=SCAN.truth.data), "phantom of type"),
        (lambda: mpgrecon.evaluate(SCAN.truth, None), "only a simulated scan"),
        (lambda: mpgrecon.write_volume("v.h5", SCAN.truth), "and then the path"),
        (lambda: mpgrecon.write_scan(SCAN.truth, "v.h5"), "give a Scan"),
        (lambda: mpgrecon.Projector(SCAN.geometry, (1, 8, 8)), "give Grid"),
        (lambda: Scan(SCAN.counts, SCAN.geometry, 1e38), "I0 is 1e\\+38"),
        (lambda: Scan(SCAN.counts, SCAN.geometry, 1e4, 1e30), "sigma is 1e\\+30"),
        (lambda: Scan("counts", SCAN.geometry, 1e4), "must be numbers"),
        (lambda: Geometry([0, 90], 1.5, 8), "rows is 1.5"),
        (lambda: Geometry([0, 90], 1, 8, column_pitch=None), "column_pitch is None"),
        (lambda: Volume([[[0.0]]], Grid((1, 1, 1), (1, 1, 1))), "no shape"),
    ],
)
def test_mistakes_get_one_line_with_a_remedy(call, cause):
    with pytest.raises(MpgreconError, match=cause) as refusal:
        call()
    assert re.fullmatch(r".*; .*", str(refusal.value))


def test_angles_in_radians_are_warned_of_but_a_few_views_are_not(caplog):
    whole = Geometry(np.arange(720) / 4, 2, 8)
    whole[:12].window(range(1), range(8))
    mpgrecon.Projector(whole, whole.default_grid())[:12]
    assert caplog.text == ""
    Geometry(np.linspace(0, np.pi, 90), 2, 8)
    Geometry(np.linspace(0, 6 * np.pi, 90), 2, 8, source_z=np.arange(90))
    assert caplog.text.count("look like radians") == 2


def test_a_run_that_has_not_converged_warns(caplog):
    for settings in ({}, {"method": "fbp"}, {"iterations": 3, "tol": 0}):
        mpgrecon.reconstruct(SCAN, device="cpu", **settings)
    assert caplog.text == ""
    mpgrecon.reconstruct(SCAN, device="cpu", iterations=3)
    assert "not converged: stopped at the limit of 3" in caplog.text


@pytest.mark.parametrize("seed", range(12))
def test_resampling_by_slices_gives_the_same_bits(seed):
    from mpgrecon.resampling import Resampled

    random = np.random.default_rng(seed)
    old, new = (
        Grid(random.integers(1, 12, 3), random.uniform(0.3, 3, 3), random.uniform(-3, 3, 3))
        for _ in range(2)
    )
    data = random.random(old.shape, np.float32)
    lazy = Resampled(data, old, new)
    assert np.array_equal(
        [lazy[z] for z in range(new.shape[0])], Volume(data, old).resampled(new).data
    )
