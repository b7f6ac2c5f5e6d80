"""The page in a real browser, which can reach no network."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.common.action_chains import ActionChains
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

from mpgrecon import Grid, Volume
from mpgrecon.report import page

GRID = Grid((7, 600, 640), (2, 1, 1))
RANDOM = np.random.default_rng(0)
HU = RANDOM.normal(1000, 100, GRID.shape) + 30 * np.arange(7)[:, None, None]
HU[3, 0, :2] = 20000, np.nan  # metal, and a voxel that another program left undefined
TRUTH = Volume((HU / 5e4).astype(np.float32), GRID)
FOUND = replace(TRUTH, data=TRUTH.data + RANDOM.normal(0, 1e-3, GRID.shape).astype(np.float32))
NAME = "</script><script>document.title = 'run'</script> a rather long name of a volume.h5"


@pytest.fixture(scope="module")
def browser():
    paths = [shutil.which(name) for name in ("chromium", "chromedriver")]
    if not all(paths):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = paths[0]
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking"
    as_root = ["--no-sandbox"] * (os.getuid() == 0)  # Chromium will not start otherwise
    for flag in (
        "--headless",
        "--disable-dev-shm-usage",
        "--window-size=800,900",
        *offline,
        *as_root,
    ):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(paths[1])) as driver:
        yield driver


def show(browser, folder, entries, scripts=True):
    (folder / "page.html").write_text(page.render(entries), "utf-8")
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": not scripts})
    browser.get((folder / "page.html").as_uri())


def drawn(browser, figure):
    """The first 20 x 30 greys of a figure's axial plane, once it is up to date."""
    controls = browser.find_element("id", "controls")
    WebDriverWait(browser, 30, 0.02).until(lambda _: controls.get_attribute("aria-busy") == "false")
    canvas = browser.find_elements("css selector", ".row figure")[figure].find_element(
        "tag name", "canvas"
    )
    script = "return [...arguments[0].getContext('2d').getImageData(0, 0, 30, 20).data]"
    return np.reshape(browser.execute_script(script, canvas), (20, 30, 4))[..., 0]


def grey(volume, index, low, high):
    return np.interp(np.nan_to_num(5e4 * volume.data[index, :20, :30]), (low, high), (0, 255))


def test_the_slider_and_the_window_show_the_right_values(browser, tmp_path):
    row = {"volume": NAME, "method": "mpg", "rmse_hu": 50.0}
    show(browser, tmp_path, [page.Entry.of(FOUND, TRUTH, row)])
    assert np.abs(drawn(browser, 1) - grey(FOUND, 3, 800, 1200)).max() < 1

    browser.find_element("id", "slice").send_keys(Keys.RIGHT * 2)
    for end, value in ("black", "1100"), ("white", "1300"):
        browser.find_element("id", end).send_keys(Keys.CONTROL, "a", Keys.NULL, value)
    for figure, volume in enumerate((TRUTH, FOUND)):
        assert np.abs(drawn(browser, figure) - grey(volume, 5, 1100, 1300)).max() < 1.1
    error = replace(TRUTH, data=np.abs(FOUND.data - TRUTH.data))
    assert np.abs(drawn(browser, 2) - grey(error, 5, 0, 50)).max() < 5
    assert browser.find_element("id", "error-white").text == "50 HU"
    assert browser.find_element("tag name", "small").text == "axial, slice 5, z = 4.0 mm"

    browser.find_element("id", "white-slider").send_keys(Keys.END)
    assert np.abs(drawn(browser, 0) - grey(TRUTH, 5, 1100, 2400)).max() < 1
    browser.find_element("id", "again").click()
    assert np.abs(drawn(browser, 1) - grey(FOUND, 3, 800, 1200)).max() < 1

    canvas = browser.find_element("tag name", "canvas")
    assert canvas.size == {"width": 640, "height": 600}
    ActionChains(browser).move_to_element(canvas).perform()
    assert browser.find_element("id", "value").text.endswith(" HU")
    assert max(cell.size["height"] for cell in browser.find_elements("css selector", "tr")) < 40
    assert NAME in browser.find_element("tag name", "table").get_attribute("textContent")
    assert browser.title == "mpgrecon report"
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert [each for each in browser.get_log("browser") if each["level"] == "SEVERE"] == []


def test_volumes_on_other_grids_follow_by_height_and_large_ones_are_thinned(browser, tmp_path):
    coarse = TRUTH.resampled(Grid((3, 20, 30), (4, 30, 20)))
    row = {"volume": "a.h5", "method": "fbp"}
    among = page.MOST_VOXELS // (4 * 600 * 640)  # which leaves room for four of seven slices
    entries = [page.Entry.of(TRUTH, None, row, among), page.Entry.of(coarse, None, row)]
    show(browser, tmp_path, entries)
    browser.find_element("id", "slice").send_keys(Keys.HOME)
    assert np.abs(drawn(browser, 0) - grey(TRUTH, 1, 800, 1200)).max() < 1
    assert np.abs(drawn(browser, 1) - grey(coarse, 0, 800, 1200)).max() < 1
    assert "evenly spaced slices" in browser.find_element("tag name", "section").text


def test_without_scripts_the_images_stay_at_full_size(browser, tmp_path):
    show(browser, tmp_path, [page.Entry.of(FOUND, None, {"volume": "a", "method": "b"})], False)
    assert browser.find_element("tag name", "img").size == {"width": 640, "height": 600}
    assert not browser.find_element("id", "controls").is_displayed()
