"""Regions, NPS, TTF and d′, against images whose answers follow from formulas."""

import csv
import io
import json
from functools import cache

import numpy as np
import pytest
from scipy import ndimage, stats
from skimage.metrics import peak_signal_noise_ratio

from mpgrecon import (
    Grid,
    NamedRoi,
    Volume,
    evaluate,
    measure_regions,
    measure_task,
    read_rois,
    read_volume,
    simulate,
    write_volume,
)
from mpgrecon.errors import InputError
from mpgrecon.report.metrics import Roi
from mpgrecon.simulation import insert_rois
from tests.files import garbled
from tests.support import call, geometry_of

PIXEL, RADIUS, CENTRE = 0.5, 9.0, (-21.3, 0.4)
GRID = Grid((1, 96, 176), (1, PIXEL, PIXEL)).placed(0)
ROIS = [NamedRoi("rod", -21.0, 0.0, 6.0), NamedRoi("background", 20.0, 0.0, 23.0)]


def volume_of(hounsfield, grid=GRID):
    return Volume(np.float32(0.02 + 2e-5 * hounsfield).reshape(grid.shape), grid)


@cache
def disc(width):
    """Blurred by a Gaussian: the chance that a point strays no farther from the centre."""
    _, y, x = GRID.coordinates()
    distances = np.hypot(y[:, None] - CENTRE[1], x - CENTRE[0])
    return stats.ncx2.cdf((RADIUS / width) ** 2, 2, (distances / width) ** 2)


def white(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, *GRID.shape[1:]))


def task_of(images, diameter=3.0):
    return measure_task(map(volume_of, images), ROIS, diameter)[0]


def test_psnr_is_scikit_images():
    truth, noisy = volume_of(300 * disc(1)), volume_of(300 * disc(1) + 9 * white(1))
    expected = peak_signal_noise_ratio(truth.data, noisy.data, data_range=np.ptp(truth.data))
    assert evaluate(noisy, truth, Roi(np.inf))["psnr_db"] == pytest.approx(expected, abs=1e-3)


def test_regions_have_their_means_contrasts_and_uniformity():
    grid = Grid((9, 60, 60), (2, 1, 1)).placed(0)
    z, y, x = np.meshgrid(*grid.coordinates(), indexing="ij")
    ball = np.sqrt((x - 10) ** 2 + y**2 + (z - 2) ** 2) <= 5
    image = 80 * ball + 7 * (y > 20) + 4 * (-1.0) ** np.indices(grid.shape).sum(axis=0)
    lesion = NamedRoi("ball", 10, 0, 5, 2)
    rois = [
        lesion,
        NamedRoi("Background A", -15, 0, 8),
        NamedRoi("background B", 0, 25, 4, 6, length=6),
    ]
    inside, middle, edge = measure_regions(volume_of(image, grid), rois)
    assert inside["voxels"] == ball.sum() and inside["mean_hu"] == pytest.approx(80, abs=0.1)
    assert edge["voxels"] == 3 * (np.hypot(x, y - 25) <= 4)[0].sum() and edge["cnr"] is None
    assert middle["deviation_hu"] == pytest.approx(4, abs=0.02)
    assert middle["uniformity_hu"] == pytest.approx(7, abs=0.01)
    level = 7 * edge["voxels"] / (edge["voxels"] + middle["voxels"])
    assert inside["cnr"] == pytest.approx((80 - level) / 4, rel=0.01)
    (alone,) = measure_regions(volume_of(image, grid), [lesion])
    assert alone["cnr"] == pytest.approx(20, rel=0.01) and alone["uniformity_hu"] is None


@pytest.mark.parametrize("count", [1, 24])
def test_white_noise_has_a_flat_spectrum_of_its_variance_times_the_pixels_area(count):
    found = task_of(500 * disc(1) + 10 * white(count) + np.linspace(0, 90, 176) * (count == 1))
    frequencies, spectrum = np.array(found["nps"])
    assert frequencies[-1] == pytest.approx(1 / (2 * PIXEL), rel=0.02)
    assert found["noise_hu"] == pytest.approx(10, rel=0.03)
    assert spectrum[5:] == pytest.approx(100 * PIXEL**2, rel=0.5 / count**0.5)


def test_filtered_noise_has_its_filters_spectrum_and_a_pattern_in_all_repeats_is_no_noise():
    noise = ndimage.gaussian_filter(10 * white(96), (0, 1, 1)) + 30 * white(1, seed=9)
    frequencies, spectrum = np.array(task_of(500 * disc(1) + noise)["nps"])
    expected = 100 * PIXEL**2 * np.exp(-((2 * np.pi * PIXEL * frequencies) ** 2))
    assert spectrum[3:16] == pytest.approx(expected[3:16], rel=0.12)


@pytest.mark.parametrize(("width", "contrast"), [(0.25, 900), (0.6, -100), (1.2, 40)])
def test_a_gaussian_blur_gives_its_own_transform_though_the_region_is_off_centre(width, contrast):
    found = task_of(contrast * disc(width) + 0.01 * white(1))
    for level in (50, 10):
        expected = np.sqrt(np.log(100 / level) / 2) / (np.pi * width)
        assert found[f"ttf{level}"] == pytest.approx(expected, rel=0.01)
    assert found["contrast_hu"] == pytest.approx(contrast, rel=0.005)


def test_a_sharpened_edge_has_a_ttf_above_one():
    frequencies, found = np.array(task_of(500 * (2 * disc(0.5) - disc(0.9)) + white(1))["ttf"])
    narrow, wide = (np.exp(-2 * (np.pi * width * frequencies) ** 2) for width in (0.5, 0.9))
    assert found == pytest.approx(2 * narrow - wide, abs=0.03) and found.max() > 1.08


def ramp_noise(count, seed):
    radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, GRID.shape[1:]), indexing="ij"))
    return np.fft.ifft2(np.fft.fft2(white(count, seed)) * np.sqrt(radii)).real


def observed(noise, width, diameter, contrast):
    """d′ of an observer who really slides the blurred disc over images of noise."""
    distances = np.hypot(*(PIXEL * (np.indices((25, 25)) - 12)))
    template = contrast * stats.ncx2.cdf((diameter / 2 / width) ** 2, 2, (distances / width) ** 2)
    spectrum = np.fft.fft2(template, noise.shape[1:])
    return (template**2).sum() / np.fft.ifft2(np.fft.fft2(noise) * spectrum).real.std()


@pytest.mark.parametrize("draw", [white, ramp_noise])
def test_d_prime_is_that_of_an_observer_who_looks_at_the_noise(draw):
    found = task_of(200 * disc(0.6) + 20 * draw(16, 1))
    assert found["d_prime"] == pytest.approx(observed(20 * draw(60, 2), 0.6, 3, 200), rel=0.04)


@pytest.mark.parametrize("contrast", [200, 10])
def test_the_intervals_hold_the_true_values_about_as_often_as_they_say(contrast):
    true = {"noise_hu": 20, "contrast_hu": contrast}
    true["d_prime"] = observed(20 * white(60, 99), 0.6, 3, contrast)
    true["ttf50"] = np.sqrt(np.log(2) / 2) / (np.pi * 0.6)
    trials = [task_of(contrast * disc(0.6) + 20 * white(5, seed)) for seed in range(16)]
    for key, value in true.items():
        errors, halves = np.array([(t[key] - value, t[f"{key}_ci"]) for t in trials], float).T
        assert np.mean(np.abs(errors) < halves) >= 0.8, key
        assert np.nanmedian(halves) < 5 * np.sqrt(np.mean(errors**2)), key


@pytest.mark.parametrize(
    ("rois", "diameter", "message"),
    [
        (ROIS[:1], 3, "starts with background"),
        ([NamedRoi("rod", -40, 0, 6), ROIS[1]], 3, "rod needs all within 18 of its centre"),
        ([ROIS[0], NamedRoi("background", 20, 0, 2)], 3, "square of only 5 x 5"),
        (ROIS, 30, "half of a background's square"),
    ],
)
def test_a_task_that_cannot_be_measured_is_refused(rois, diameter, message):
    with pytest.raises(InputError, match=message):
        measure_task([volume_of(white(1))], rois, diameter)


def test_the_phantoms_rods_and_any_lesions_have_their_contrast_and_size():
    geometry = geometry_of("parallel", 8, 12, 128, width=400)
    ball, rod = NamedRoi("a", 5, -9, 12, 1, hu=-60), NamedRoi("b", 100, 0, 9, 2, 80, length=10)
    plain, spotted = (simulate(geometry, phantom="inserts", lesions=s) for s in ([], [ball, rod]))
    means = [row["mean_hu"] for row in measure_regions(plain.truth, insert_rois(geometry))]
    assert means == pytest.approx([900, 300, -100, 50, 20, *[0] * 6], abs=0.5)
    added = (spotted.truth.data - plain.truth.data) * 1000 / plain.mu_water
    added *= np.prod(plain.grid.voxel_size)
    assert added[added < 0].sum() == pytest.approx(-60 * 4 / 3 * np.pi * 12**3, rel=0.02)
    assert added[added > 0].sum() == pytest.approx(80 * np.pi * 9**2 * 10, rel=0.02)
    place = ndimage.center_of_mass(added.clip(None, 0)) * np.array(plain.grid.voxel_size)
    assert place + plain.grid.start == pytest.approx((1, -9, 5), abs=0.05)
    assert not np.array_equal(plain.counts, spotted.counts)
    with pytest.raises(InputError, match="far lies outside the scan"):
        simulate(geometry, lesions=[NamedRoi("far", 0, 0, 5, 900, 50)])


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,z,radius,hu\nleft lung,-1.5,2,,3,\nb,4,5,6,7,-80\n",
        "\ufeffMy study\r\n\r\nName;X (mm);Y (mm);Z;Radius [cm];HU;note\r\n"
        "left lung;\u22121,5;2;;0,3;;\r\n;;;;\r\nb;4;5;6;0,7;-80;faint\r\n",
        '# regions\nradius  x y name hu z\n3 -1.5 2 "left lung"\n7\t4 5 b -80 6',
    ],
)
def test_a_table_of_regions_as_people_save_it(tmp_path, text):
    (tmp_path / "r.csv").write_text(text, newline="")
    assert read_rois(tmp_path / "r.csv") == [
        NamedRoi("left lung", -1.5, 2, 3),
        NamedRoi("b", 4, 5, 7, 6, -80),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3", "no heading with x, y and radius"),
        ("x,y,radius\n1,5,2,5,3", "line 2 .* more cells than the heading"),
        ("x;y;radius\n1,250;2;3", "decimal comma or thousands"),
        ("x,y,radius\n1,2", "no radius"),
        ("x,y,radius\n1,2,-3", "radius of region 1 is -3"),
        ("x (px),y,radius\n1,2,3", "no length"),
        ("name,x,y,radius\na,1,2,3\na,4,5,6", "2 regions named a"),
    ],
)
def test_a_table_that_is_not_clear_is_refused(tmp_path, text, message):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_rois(tmp_path / "r.csv")


def test_a_garbled_table_is_read_or_refused_in_one_line(tmp_path):
    for data in garbled(b"name,x,y,z,radius,hu\na,1,2,3,4,5\nb,6,7,,8,9\n", 300):
        (tmp_path / "r.csv").write_bytes(data)
        try:
            assert all(
                np.isfinite([r.x, r.y, r.radius]).all() for r in read_rois(tmp_path / "r.csv")
            )
        except InputError as error:
            assert error.remedy


def test_one_file_simulates_lesions_and_measures_them_with_no_truth(tmp_path):
    (tmp_path / "r.csv").write_text("name,x,y,radius,hu\n=<b>,0,-40,20,200\nbackground,0,0,15\n")
    call(
        "simulate --phantom inserts --preset small-fan --scale 2 --I0 1e7 --lesions r.csv", tmp_path
    )
    call("recon scan.h5 --method fbp -o v.nii", tmp_path)
    (tmp_path / "scan.h5").unlink()
    printed = call("evaluate v.nii --rois r.csv --format csv --html p.html", tmp_path).stdout
    lesion, water = csv.DictReader(io.StringIO(printed))
    assert lesion["region"] == "'=<b>" and float(water["mean_hu"]) == pytest.approx(0, abs=3)
    assert float(lesion["contrast_hu"]) == pytest.approx(195, abs=15)
    assert "<td>=&lt;b&gt;</td>" in (tmp_path / "p.html").read_text()
    assert "--rois FILE" in call("evaluate v.nii --task", tmp_path, status=1).stderr


def test_a_study_sorts_its_volumes_by_dose_and_command(tmp_path):
    for dose in ("1e5", "4e5"):
        for seed in (1, 2, 3):
            scanner = "--phantom inserts --preset small-fan --scale 2 --sigma 0"
            call(f"simulate {scanner} --I0 {dose} --seed {seed} -o {dose}_{seed}.h5", tmp_path)
    scans = " ".join(path.name for path in tmp_path.iterdir())
    volumes = call(f"recon {scans} --method fbp -o ramp/", tmp_path).stdout.split()
    volumes += call("recon 1e5_1.h5 --method fbp --filter hann -o hann/", tmp_path).stdout.split()
    line = f"evaluate {' '.join(volumes)} --task --task-diameter 10 --format json --html p.html"
    rows = list(map(json.loads, call(line, tmp_path).stdout.splitlines()))
    low, high, hann = (row for row in rows if row["region"] == "rod 900 HU")
    assert [(row["method"], row["I0"], row["repeats"]) for row in (low, high, hann)] == [
        ("fbp, filter ramp", 1e5, 3),
        ("fbp, filter ramp", 4e5, 3),
        ("fbp, filter hann", 1e5, 1),
    ]
    # FBP is linear, so four times the dose halves its noise.
    assert low["noise_hu"] / high["noise_hu"] == pytest.approx(2, rel=0.08)
    assert high["d_prime"] / low["d_prime"] == pytest.approx(2, rel=0.15)
    assert hann["ttf50"] < low["ttf50"] and hann["d_prime_ci"] is None and low["d_prime_ci"] > 0
    assert (tmp_path / "p.html").read_text().count('aria-label="d′ against I0') == 5

    (tmp_path / "r.csv").write_text("name,x,y,radius\nrod,85,0,10\nbackground,0,0,30")
    for number, name in enumerate(sorted(volumes)[1:4]):
        volume = read_volume(tmp_path / name)
        write_volume(Volume(volume.data, volume.grid), tmp_path / f"{number}.nii")
    line = "evaluate 0.nii 1.nii 2.nii --task --rois r.csv --format json"
    assert len(call(line, tmp_path).stdout.splitlines()) == 3
    assert json.loads(call(f"{line} --repeats", tmp_path).stdout)["repeats"] == 3
