"""What the benchmarks share: objects, timing, and results that survive an interruption."""

import json
import os
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from mpgrecon import Volume
from mpgrecon.io import nifti

RESULTS = Path("results")


@cache
def phantom(name: str) -> str | Volume:
    """A built-in phantom's name, or "chest": chest.nii.gz from the folder MPGRECON_TEST_DATA."""
    if name != "chest":
        return name
    if "MPGRECON_TEST_DATA" not in os.environ:
        raise SystemExit("set MPGRECON_TEST_DATA to the folder that holds chest.nii.gz")
    return nifti.read(Path(os.environ["MPGRECON_TEST_DATA"], "chest.nii.gz"))


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def remembered(study: str, case: str, compute: Callable[[], Any]) -> Any:
    """compute(), or its result from an earlier run. Delete results/<study> to start afresh."""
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
        print("| " + " | ".join(f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
