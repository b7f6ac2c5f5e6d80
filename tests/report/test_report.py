import csv
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest

from mpgrecon import Grid, MpgreconError, Volume, evaluate
from mpgrecon.report import page, tables
from mpgrecon.report.metrics import Roi

GRID = Grid((100, 16, 16), (1, 2, 2))
RANDOM = np.random.default_rng(0)
TRUTH = Volume(RANDOM.uniform(0, 0.04, GRID.shape).astype(np.float32), GRID)
FOUND = Volume(TRUTH.data + RANDOM.normal(1e-4, 1e-3, GRID.shape).astype(np.float32), GRID)
NAME = '=1+1,"<script>alert(1)</script>&\n.h5'


@pytest.mark.parametrize(
    ("roi", "slices", "center", "radius"),
    [(None, slice(18, 82), (0, 0), 16), (Roi(5, (3, -7), slice(2, 9)), slice(2, 9), (3, -7), 5)],
)
def test_metrics_follow_the_papers_tables(roi, slices, center, radius):
    axis = np.arange(-15, 16, 2)
    circle = np.hypot(axis[:, None] - center[0], axis - center[1]) <= radius
    x, estimate = (
        volume.data[slices][:, circle].astype(float) * 1000 / 0.02 for volume in (TRUTH, FOUND)
    )
    scores = evaluate(FOUND, TRUTH, roi)
    del scores["ssim"]
    assert scores == pytest.approx(
        {
            "rmse_hu": np.sqrt(np.mean((estimate - x) ** 2)),
            "snr_db": 10 * np.log10(np.sum((x - x.mean()) ** 2) / np.sum((estimate - x) ** 2)),
            "bias_hu": np.mean(estimate - x),
            "psnr_db": 10 * np.log10(np.ptp(x) ** 2 / np.mean((estimate - x) ** 2)),
        }
    )


def test_a_finer_truth_is_averaged_and_a_distant_one_refused():
    coarse = Volume(
        TRUTH.data.reshape(50, 2, 8, 2, 8, 2).mean(axis=(1, 3, 5)), Grid((50, 8, 8), (2, 4, 4))
    )
    assert evaluate(coarse, TRUTH)["rmse_hu"] < 1e-3
    with pytest.raises(MpgreconError, match="does not overlap"):
        evaluate(FOUND, Volume(TRUTH.data, Grid(GRID.shape, GRID.voxel_size, (500, 0, 0))))
    with pytest.raises(MpgreconError, match="no voxel"):
        evaluate(FOUND, TRUTH, Roi(center=(99, 99)))


def test_names_stay_text_in_every_table():
    rows = [{"volume": NAME, "method": "mpg"} | evaluate(TRUTH, TRUTH) | {"bias_hu": -2.0}]
    assert json.loads(tables.render(rows, "json")) == {
        "volume": NAME,
        "method": "mpg",
        "rmse_hu": 0,
        "snr_db": None,
        "psnr_db": None,
        "ssim": 1,
        "bias_hu": -2,
    }
    assert list(csv.reader(io.StringIO(tables.render(rows, "csv"))))[1] == [
        f"'{NAME}",
        "mpg",
        "0.0",
        "inf",
        "-2.0",
        "1.0",
        "inf",
    ]
    assert len(tables.render(rows, "table").splitlines()) == 2


@pytest.mark.parametrize(("truth", "images"), [(TRUTH, 9), (None, 3)])
def test_page_is_self_contained_and_shows_names_as_text(truth, images):
    history = [{"passes": k, "primal_residual": 0.1**k, "dual_residual": 0.2**k} for k in range(4)]
    provenance = {
        "history": history,
        "residuals": {"mean": 0.25, "spread": 1.75},
        "settings": {"lambda": "<b>"},
    }
    tags, words = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    entry = page.Entry.of(
        Volume(FOUND.data, GRID, provenance=provenance),
        truth,
        {"volume": NAME, "method": "<img src=x>"},
    )
    parser.feed(page.render([entry]))
    names = [tag for tag, _ in tags]
    assert (names.count("img"), names.count("svg"), names.count("script")) == (images, 2, 2)
    assert all(
        attributes["src"].startswith("data:image/png")
        for _, attributes in tags
        if "src" in attributes
    )
    assert {"<img src=x>", "<b>", "0.25", "1.75", NAME.replace("\n", "\\n")} <= set(words)


def test_ssim_is_that_of_scikit_image():
    from skimage.metrics import structural_similarity

    random, grid = np.random.default_rng(0), Grid((3, 40, 40), (1, 1, 1))
    truth = 0.02 * np.kron(random.random((3, 5, 5)), np.ones((8, 8)))
    image = 0.9 * truth + random.normal(0, 0.002, truth.shape)
    inside = grid.radii() <= 14
    options = {"gaussian_weights": True, "use_sample_covariance": False, "full": True}
    maps = [
        structural_similarity(*pair, data_range=np.ptp(truth[:, inside]), **options)[1]
        for pair in zip(image, truth, strict=True)
    ]
    scores = evaluate(Volume(image, grid), Volume(truth, grid), Roi(14, slices=slice(0, 3)))
    assert list(scores)[3] == "ssim"
    assert scores["ssim"] == pytest.approx(np.array(maps)[:, inside].mean(), abs=1e-6)
    even = Volume(np.full(grid.shape, 0.02), grid)
    assert evaluate(even, even)["ssim"] == pytest.approx(1)
