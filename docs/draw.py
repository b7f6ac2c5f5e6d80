"""Remakes the pictures in docs/pictures from the commands that they show.

They need the public scans in the folder MPGRECON_TEST_DATA, and Chromium. benchmarks/paper.py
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
LOW_DOSE = "--from rows.h5 --I0 100 --sigma 10"
HEADLINE = {
    "FBP, Hann filter": (LOW_DOSE, "--method fbp --filter hann --epsilon 10"),
    "The default": (LOW_DOSE, ""),
    "FBP of the full dose": ("", "rows.h5 --method fbp"),
}


def run(script: str, folder: Path = WORK) -> None:
    subprocess.run(["bash", "-euc", script], cwd=folder, check=True)


def made(command: str, options: str) -> str:
    """The file that a command writes. It is run only once."""
    name = re.sub(r"\W+", "_", f"{command} {options}".replace(".h5", "")) + ".h5"
    if not (WORK / name).exists():
        run(f"mpgrecon {command} {options} -o {name} --quiet")
    return name


def compare(name: str, title: str, cases: dict, window: pictures.Window, crop: float) -> None:
    """The middle slices, without the share `crop` of their height at the top and at the bottom."""
    tiles, pixel = [], 0.0
    for label, (scanning, solving) in cases.items():
        scan = made("simulate", scanning) if scanning else ""
        volume = read_volume(WORK / made("recon", f"{scan} {solving}"))
        plane = pictures.planes(volume)[0]
        air = int(crop * len(plane.values))
        plane = replace(plane, values=plane.values[air:-air], aspect=plane.aspect * (1 - 2 * crop))
        pixel = pixel or plane.full_size
        tiles.append((label, plane.picture(window, pixel)))
    drawn = sheet.draw(title, tiles, 3, pictures.legend_for(volume, window, pixel))
    drawn.save(DOCS / "pictures" / name, optimize=True)


def symptoms() -> None:
    compare("symptoms.png", "The built-in torso", SYMPTOMS, (700, 1300), 0.2)


def headline() -> None:
    run("mpgrecon convert $MPGRECON_TEST_DATA/walnut_cone.h5 --rows 112:144 -o rows.h5 --force")
    title = "A measured walnut, thinned to 100 photons a ray, with an electronic noise of 10"
    compare("fbp_beside_mpg.png", title, HEADLINE, (0, 3500), 0.06)


def laboratory() -> None:
    scan = "$MPGRECON_TEST_DATA/walnut_cone.h5"
    run(f"mpgrecon recon {scan} --z-range -3,3 --hardening auto --preview --force")
    shutil.copy(WORK / "walnut_cone_mpg.png", DOCS / "pictures")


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
    for part in (symptoms, audit, tutorial, headline, laboratory):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
