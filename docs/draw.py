"""Remakes the pictures in docs/pictures from the commands that they show.

The tutorial's need tooth.h5 in the folder MPGRECON_TEST_DATA, and Chromium. benchmarks/paper.py
draws paper_full_size.png. Scans and volumes are kept in results/pictures.
"""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpgrecon import read_volume, reconstruct, simulate
from mpgrecon.report import pictures, sheet
from mpgrecon.report.beside import store_preview
from mpgrecon.simulation import expose, preset

DOCS, WORK = Path(__file__).resolve().parent, Path("results/pictures").resolve()
CLEAN, STARVED = "--preset small-parallel --I0 1e6 --sigma 10", "--preset small-parallel"
FULL_SIZE = "--preset lightspeed-axial"
# For each label, the options of simulate and of recon.
SYMPTOMS = {
    "No flaw": (CLEAN, ""),
    "Rings": (f"{CLEAN} --flaw rings=0.15", "--no-rings"),
    "Doubled edges": ("--preset small-fan --I0 1e6 --sigma 10 --flaw center", "--method fbp"),
    "Arcs": (f"{CLEAN} --flaw center=3", "--method fbp"),
    "Cupping": (f"{CLEAN} --hardening 0.02", ""),
    "Cracks": (f"{CLEAN} --flaw zingers=0.0005", "--no-outliers"),
    "Streaks": (f"{STARVED} --I0 3e4", "--method fbp --filter hann"),
    "Blocks": (STARVED, "--prior l1"),
    "Softness": (STARVED, "--strength 3"),
}
HEADLINE = {
    "FBP, tuned": (FULL_SIZE, "--method fbp --filter hann --epsilon 60"),
    "The default": (FULL_SIZE, ""),
}


def run(script: str, folder: Path = WORK) -> None:
    subprocess.run(["bash", "-euc", script], cwd=folder, check=True)


def made(command: str, options: str) -> str:
    """The file that a command writes. It is run only once."""
    name = re.sub(r"\W+", "_", f"{command} {options}".replace(".h5", "")) + ".h5"
    if not (WORK / name).exists():
        run(f"mpgrecon {command} {options} -o {name} --quiet")
    return name


def compare(name: str, title: str, cases: dict, columns: int, window: pictures.Window) -> None:
    """The middle slices, without the air above and below the torso."""
    tiles, pixel = [], 0.0
    for label, (scanning, solving) in cases.items():
        volume = read_volume(WORK / made("recon", f"{made('simulate', scanning)} {solving}"))
        plane = pictures.planes(volume)[0]
        air = len(plane.values) // 5
        plane = replace(plane, values=plane.values[air:-air], aspect=plane.aspect * 3 / 5)
        pixel = pixel or plane.full_size
        tiles.append((label, plane.picture(window, pixel)))
    drawn = sheet.draw(title, tiles, columns, pictures.legend_for(volume, window, pixel))
    drawn.save(DOCS / "pictures" / name, optimize=True)


def symptoms() -> None:
    compare("symptoms.png", "The built-in torso", SYMPTOMS, 3, (700, 1300))


def headline() -> None:
    title = "The built-in torso, with 10,000 photons a ray and an electronic noise of 60"
    compare("fbp_beside_mpg.png", title, HEADLINE, 2, (700, 1300))


def audit() -> None:
    """A scan whose second half has an insert that its first lacks."""
    geometry, grid = preset("small-fan")
    torso = expose(geometry, grid).truth
    _, y, x = grid.coordinates()
    insert = 0.02 * (np.hypot(x - 60, y[:, None] + 20) < 15).astype(np.float32)
    first, second = (
        simulate(geometry, grid, phantom=replace(torso, data=torso.data + more), I0=1e6, sigma=10)
        for more in (0, insert)
    )
    first.counts[geometry.views // 2 :] = second.counts[geometry.views // 2 :]
    store_preview(reconstruct(first), DOCS / "pictures" / "audit.png")


def tutorial() -> None:
    shutil.rmtree(folder := WORK / "tutorial", ignore_errors=True)
    folder.mkdir()
    shutil.copy(Path(os.environ["MPGRECON_TEST_DATA"], "tooth.h5"), folder)
    page = (DOCS / "tutorial.md").read_text("utf-8")
    run("".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL)), folder)
    browser = "chromium --headless --hide-scrollbars --disable-background-networking"
    browser += " --no-sandbox" * (os.getuid() == 0)  # it will not start as root otherwise
    run(
        f"{browser} --window-size=2040,1290 --timeout=3000 --screenshot=report.png report.html",
        folder,
    )
    for name in re.findall(r"\]\(pictures/(\S+\.png)\)", page):
        shutil.copy(folder / name, DOCS / "pictures")


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    for part in (symptoms, audit, tutorial, headline):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
