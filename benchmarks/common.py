"""What the benchmarks share: objects, timing, and results that survive an interruption."""

import argparse
import hashlib
import json
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import mpgrecon
from mpgrecon import Grid, Scan, Settings, Volume, evaluate, read_scan, read_volume, reconstruct
from mpgrecon.backend import Backend
from mpgrecon.distributed.local_scan import LocalScan
from mpgrecon.errors import ResourceError
from mpgrecon.reconstruction import Reconstruction
from mpgrecon.reconstruction.devices import choose_backend

SOURCES = (".py", ".h", ".cpp", ".cu", ".onnx")
Place = tuple[int, int]  # in a search over two settings


def code_version(*folders: Path) -> str:
    """The release, and a hash of the sources in some folders, which any edit changes."""
    digest = hashlib.sha256()
    for folder in folders:
        for path in sorted(path for path in folder.rglob("*") if path.suffix in SOURCES):
            digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    return f"{mpgrecon.__version__}-{digest.hexdigest()[:10]}"


# Scans and figures are kept for the code that made them, so a rerun never prints older code's.
RESULTS = Path("results") / code_version(Path(mpgrecon.__file__).parent, Path(__file__).parent)


def public_data() -> Path:
    if "MPGRECON_TEST_DATA" not in os.environ:
        raise SystemExit("set MPGRECON_TEST_DATA to the folder with chest.nii.gz and tooth.h5")
    return Path(os.environ["MPGRECON_TEST_DATA"])


@cache
def phantom(name: str) -> str | Volume:
    """A built-in phantom's name, or "chest" or "tooth" from the folder MPGRECON_TEST_DATA."""
    if name not in ("chest", "tooth"):
        return name
    folder = public_data()
    if name == "chest":
        return read_volume(folder / "chest.nii.gz")
    # One slice of the tooth at the size and density of a body, twisted to vary along z.
    image = reconstruct(read_scan(folder / "tooth.h5"), device="cpu", threads=1).data[0]
    image = image[140:460, 170:490] * (0.025 / np.quantile(image, 0.99))
    twisted = np.stack(
        [ndimage.rotate(image, angle, reshape=False, order=1) for angle in range(90)]
    )
    return Volume(twisted, Grid(twisted.shape, (2.5, 1.2, 1.2)))


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def remembered(study: str, case: str, compute: Callable[[], Any]) -> Any:
    """compute(), or its result from an earlier run of the same code."""
    path = RESULTS / study / f"{case}.json"
    if not path.exists():
        result = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(result)
        partial.replace(path)
    return json.loads(path.read_text())


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """As Markdown, for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| "
            + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row)
            + " |"
        )
    print(flush=True)


def sweep(
    scan: Scan, backend: Backend, *, start: float = 1.0, factor: float = 1.5, **settings: Any
) -> list[dict[str, float]]:
    """The figures at strengths a factor apart, from `start` outwards until RMSE's least is
    enclosed. Each run starts from the one before and goes on to the stopping rule."""
    run = Reconstruction(LocalScan.whole(scan), None, Settings(**settings), backend)
    points: list[dict[str, float]] = []
    for strengths in (start * factor ** np.arange(12), start / factor ** np.arange(1, 12)):
        for volume in run.volumes(list(strengths)):
            record = volume.provenance
            point = evaluate(volume, scan.truth) | {"converged": record["converged"]}
            points.append(point | {key: record["settings"][key] for key in ("strength", "lambda")})
            if best(points) is not points[-1]:
                break
        if best(points) is not points[0]:
            break
    return sorted(points, key=lambda point: point["strength"])


def best(points: list[dict[str, float]]) -> dict[str, float]:
    return min(points, key=lambda point: point["rmse_hu"])


def descend(score: Callable[[Place], Any], place: Place, axes: int) -> Place:
    """Steps downhill along the first `axes` coordinates, until no neighbour scores less."""
    score, moves = cache(score), [(-1, 0), (1, 0), (0, -1), (0, 1)][: 2 * axes]
    while True:
        for move in moves:
            if score(near := (place[0] + move[0], place[1] + move[1])) < score(place):
                place = near
                break
        else:
            return place


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("--device", default="cpu", help="cpu or cuda")
    found.add_argument("--threads", type=int)
    return found


def backend_of(arguments: argparse.Namespace) -> Backend:
    try:
        return choose_backend(arguments.device, arguments.threads)
    except ResourceError as reason:
        print(f"skipped: {reason}")
        raise SystemExit(0) from None
