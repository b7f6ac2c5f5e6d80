"""The shipped network: what it gains, and what it must not do."""

import json
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pydicom
import pytest
from scipy import ndimage

from mpgrecon import Grid, Projector, Volume, evaluate, read_volume, reconstruct, write_scan
from mpgrecon.backend import workers
from mpgrecon.errors import InputError
from mpgrecon.refinement import network
from mpgrecon.refinement.inputs import Inputs
from mpgrecon.simulation import expose, preset
from tests.jobs.test_estimate import estimated_mib
from tests.jobs.test_memory import measured_mib
from tests.support import call, geometry_of, rms_hu, run, small_scan

WATER = 0.02


def both(scan, **settings):
    return [reconstruct(scan, refine=k, corrections=False, **settings) for k in (False, True)]


@cache
def torso(kind="parallel"):
    rows = 3 if kind.startswith("helical") else 5
    return expose(geometry_of(kind, 130, rows, 128, width=460.0))


@cache
def water():
    fine = Grid((12, 400, 400), (4, 1, 1)).placed(0)
    cylinder = Volume(np.broadcast_to(WATER * (fine.radii() < 140), fine.shape), fine)
    return expose(geometry_of("parallel", 100, 5, 100, width=360.0), None, cylinder)


@pytest.mark.parametrize(
    ("kind", "dose"),
    [
        ("parallel", (2e3, 20)),
        ("fan-arc", (1e4, 60)),
        ("cone-flat", (1e5, 10)),
        ("helical-arc", (1e6, 10)),
    ],
)
def test_the_error_falls_while_the_means_and_the_fit_stay(kind, dose):
    scan = torso(kind).scan(*dose)
    plain, refined = both(scan)
    before, after = (evaluate(each, scan.truth)["rmse_hu"] for each in (plain, refined))
    assert after < 0.95 * before

    change, truth = (refined.data - plain.data) * 1000 / WATER, scan.truth.data / WATER
    assert abs(change[ndimage.binary_dilation(truth > 0.1, iterations=3)].mean()) < 3
    for low, high in ((0.1, 0.5), (0.85, 1.15)):  # lung and soft tissue, away from their edges
        tissue = ndimage.minimum_filter((truth > low) & (truth < high), (1, 7, 7))
        assert abs(change[tissue].mean()) < 3

    record = refined.provenance["refinement"]
    A = Projector(scan.geometry, scan.grid)
    assert refined.provenance["fit"]["verdict"] == "good"

    def spread(volume):
        """In the rays that stay within the grid."""
        mean = dose[0] * np.exp(-A.forward(volume.data))
        within = A.forward(scan.truth.data) > 0.99 * torso(kind).integrals - 0.2
        return np.std(((scan.counts - mean) / np.sqrt(mean + dose[1] ** 2))[within])

    assert spread(refined) < 1.05 * max(spread(plain), spread(scan.truth))
    if kind in ("parallel", "fan-arc"):  # whose grids hold all that the rays cross
        for name, volume in (("residuals_before", plain), ("residuals_after", refined)):
            assert record[name]["spread"] == pytest.approx(spread(volume), rel=0.02)


def test_real_anatomy_gains_a_twentieth(real_data):
    chest = read_volume(real_data / "chest.nii.gz")
    chest = Volume(chest.data[60:72], Grid((12, *chest.grid.shape[1:]), chest.grid.voxel_size))
    geometry, grid = preset("lightspeed-axial", 4)
    thin = geometry.replaced(rows=6, center_row=2.5), Grid((6, *grid.shape[1:]), grid.voxel_size)
    scan = expose(*thin, chest).scan(1e4, 60)
    before, after = (evaluate(each, scan.truth)["rmse_hu"] for each in both(scan))
    assert after < 0.95 * before


@pytest.mark.parametrize("dose", [(2e3, 20), (1e5, 10)])
def test_a_uniform_body_gains_no_structure(dose):
    scan = water().scan(*dose)
    plain, refined = both(scan)
    inside = scan.grid.radii() < 120
    assert np.abs(refined.data - plain.data)[:, inside].max() < 1e-6 * WATER
    assert rms_hu(plain, refined) > 1  # at the outline, the network did act


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "contrast", "room", "least"),
    [(water, 0.1, 11, 1 - 1e-6), (torso, 0.1, 5, 0.92), (torso, 0.4, 5, 0.92)],
)
def test_lesions_keep_their_contrast_and_detectability(body, contrast, room, least):
    """For a matched filter, in draws of the noise that have a sphere at every other place.

    In even tissue nothing may be lost. The torso's spheres touch ribs and lungs, where the network
    sharpens the noise too; the manual states that loss, and this keeps it from growing.
    """
    clean = body()
    grid, truth = clean.truth.grid, clean.truth.data[2] / WATER
    soft = ndimage.minimum_filter((truth > 0.85) & (truth < 1.2), room)
    z, y, x = np.indices(grid.shape)
    places = (room + 1) * np.argwhere(soft[:: room + 1, :: room + 1])
    distances = np.array([np.hypot(z - 2, np.hypot(y - j, x - i)) for j, i in places])
    spheres = (2.3 - distances).clip(0, 1)
    filters = spheres / spheres.sum((1, 2, 3), keepdims=True)
    draws = 3 if body is water else 12  # with 3, the torso's ratio is off by over a hundredth
    responses = np.zeros((2, draws, 2, len(spheres)))  # image, draw, parity, place
    for parity in (0, 1):
        added = Projector(clean.geometry, grid).forward(spheres[parity::2].sum(0))
        exposure = replace(clean, integrals=clean.integrals + contrast * WATER * added)
        for draw in range(draws):
            for k, volume in enumerate(both(exposure.scan(1e4, 60, 2 * draw + parity))):
                responses[k, draw, parity] = np.tensordot(filters, volume.data, 3)
    means, signs = responses.mean(1), (-1) ** np.arange(len(spheres))
    signals = ((means[:, 0] - means[:, 1]) * signs).mean(1)
    detectability = signals / np.sqrt(responses.var(1, ddof=1).mean((1, 2)))
    assert len(spheres) > 15
    assert detectability[0] > 0.5
    assert signals[1] >= max(least, 0.98) * signals[0]
    assert detectability[1] >= least * detectability[0]


@pytest.mark.parametrize("shape", [(2, 131, 150), (1, 3, 201)])
def test_tiles_and_threads_leave_no_seam(shape, monkeypatch):
    volumes = np.random.default_rng(0).random((4, *shape), np.float32)
    inputs = Inputs(*volumes[:3], 10 + volumes[3], 1.0, 0.8)
    whole = network.shipped().correction(inputs)
    monkeypatch.setattr(network, "TILE", 72)
    with workers.at_most(3):
        tiled = network.shipped().correction(inputs)
    assert np.abs(tiled - whole).max() < 1e-5 * np.abs(whole).max()


def test_the_output_is_marked_everywhere(tmp_path):
    write_scan(torso("fan-arc").scan(1e4, 60), tmp_path / "scan.h5")
    home = tmp_path / "home"
    home.mkdir()
    no_torch = (
        "import os, sys; sys.modules['torch'] = None; os.environ.pop('ORT_DISABLE_TELEMETRY', 0)"
    )
    line = "recon scan.h5 --refine --format dicom -o series"
    assert "a network refined" in run(line, tmp_path, prelude=no_torch, HOME=str(home)).stderr
    assert not list(home.iterdir())  # where the runtime's telemetry would keep its identifier

    header = pydicom.dcmread(tmp_path / "series/slice_00000.dcm")
    assert "REFINED" in header.ImageType
    assert header.SeriesDescription == "mpgrecon mpg refined"
    report = json.loads((tmp_path / "series.json").read_text())
    assert report["settings"]["refine"] is True
    assert report["refinement"] == read_volume(tmp_path / "series").provenance["refinement"]
    assert "mpg refined" in call("evaluate series --html page.html", tmp_path).stdout
    assert "a network refined" in (tmp_path / "page.html").read_text()

    call("recon scan.h5 --format dicom -o plain", tmp_path)
    assert "REFINED" not in pydicom.dcmread(tmp_path / "plain/slice_00000.dcm").ImageType
    assert "refinement" not in json.loads((tmp_path / "plain.json").read_text())


def test_an_image_that_is_too_noisy_to_gain_is_left_alone(caplog):
    plain, asked = both(torso("fan-arc").scan(300, 30), iterations=5)
    assert np.array_equal(plain.data, asked.data)
    assert not asked.is_refined
    assert "the image was not refined" in caplog.text


def with_metal(scan):
    metal = 15 * WATER * (scan.grid.radii() < 4)[None]
    through = np.exp(-Projector(scan.geometry, scan.grid).forward(metal))
    return replace(scan, counts=scan.counts * through)


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (
            lambda scan: replace(scan, counts=scan.counts[::5], geometry=scan.geometry[::5]),
            {},
            "number of views",
        ),
        (
            lambda scan: replace(scan, counts=scan.counts[:45], geometry=scan.geometry[:45]),
            {},
            "arc of the views",
        ),
        (with_metal, {}, "densest matter"),
        (lambda scan: scan, {"grid": Grid((1, 50, 50), (9, 9, 9))}, "a pixel's width"),
        (lambda scan: scan, {"strength": 3}, "strength is 3, above"),
        (lambda scan: scan, {"method": "pwls"}, "method is pwls"),
    ],
)
def test_an_unfamiliar_scan_is_warned_of(change, settings, words, caplog):
    scan = change(torso("fan-arc").scan(1e6, 10))
    volume = reconstruct(scan, refine=True, corrections=False, iterations=15, **settings)
    assert volume.provenance["fit"]["verdict"] != "good"
    assert any(words in each for each in volume.provenance["refinement"]["unfamiliar"])
    assert "unlike those that the network was trained on" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [{"method": "fbp"}, {"prior": "l1"}, {"lambda_": 5.0}, {"denoiser": lambda x, sigma: x}],
)
def test_other_images_are_not_refined(settings):
    with pytest.raises(InputError, match="trained on the default's images"):
        reconstruct(small_scan("fan-arc"), refine=True, **settings)


def test_a_missing_runtime_is_refused_before_any_scan_is_read(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    network.shipped.cache_clear()
    (line,) = call("recon a.h5 b.h5 --refine", tmp_path, status=1).stderr.splitlines()
    assert "pip install 'mpgrecon[refine]'" in line


def test_it_keeps_within_its_estimate_and_its_slabs_leave_no_seam(tmp_path):
    bright = small_scan("parallel", views=16, rows=44, columns=24, I0=1e6)
    write_scan(bright, tmp_path / "scan.h5")
    line = "recon scan.h5 --refine --iterations 1 --object-radius 0 --voxel 80,1.2,1.2 -o big.h5"
    estimate, peak = estimated_mib(line, tmp_path), measured_mib(line, tmp_path)
    assert read_volume(tmp_path / "big.h5").is_refined
    assert peak <= estimate <= 1.5 * peak

    scan = small_scan("parallel", views=48, rows=24, row_pitch=6.0)
    write_scan(scan, tmp_path / "scan.h5")
    cut = "from mpgrecon.jobs import solving; solving._resumed_count = lambda *_: 2"
    run("recon scan.h5 --refine --object-radius 0 --resume -o slabs.h5", tmp_path, prelude=cut)
    slabs, (plain, whole) = read_volume(tmp_path / "slabs.h5"), both(scan, object_radius=0)
    assert slabs.provenance["slabs"] == 2
    assert rms_hu(slabs, whole) < 0.3 * rms_hu(plain, whole)
    errors = np.sqrt(np.mean((slabs.data - whole.data) ** 2, axis=(1, 2)))
    assert errors[11:13].max() < 2 * np.median(errors)
    for name, moments in whole.provenance["refinement"].items():
        if name.startswith("residuals"):
            spread = slabs.provenance["refinement"][name]["spread"]
            assert spread == pytest.approx(moments["spread"], rel=0.05)


def test_the_weights_are_small_and_hold_only_standard_operators():
    import onnx

    model = onnx.load(network.WEIGHTS, load_external_data=False)
    assert network.WEIGHTS.stat().st_size < 2e6
    assert {node.domain for node in model.graph.node} == {""}
    assert not any(tensor.external_data for tensor in model.graph.initializer)
    card = network.WEIGHTS.with_name("MODEL_CARD.md").read_text()
    assert network.shipped().checksum in card
