"""Remakes the weights of `mpgrecon recon --refine`. It is seeded, and goes on where it stopped.

It makes random scans, solves them, trains a network on the phantoms' scans alone, and then trains
that further on all the scans. The result is FOLDER/all.onnx. With --folds it also makes
FOLDER/without_NAME.onnx for each real volume, which benchmarks/refinement.py tests on that volume.
MPGRECON_TEST_DATA names the folder of the volumes.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from mpgrecon.backend.resources import available_threads

from .examples import COUNTS, VOLUMES, make
from .recipe import network_of_phantoms, network_without

if __name__ == "__main__":
    options = argparse.ArgumentParser("python -m training", description=__doc__)
    options.add_argument("folder", type=Path, help="for about 2 GB of scans, and the networks")
    options.add_argument("--folds", action="store_true", help="also leave out each volume in turn")
    options.add_argument("--processes", type=int, default=min(available_threads(), 8))
    arguments = options.parse_args()
    folder = arguments.folder
    (folder / "scans").mkdir(parents=True, exist_ok=True)
    # Each task has one thread, so that its result does not depend on the number of cores.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(arguments.processes, get_context("spawn")) as pool:
        scans = [(source, number) for source, count in COUNTS.items() for number in range(count)]
        list(pool.map(partial(make, folder / "scans"), *zip(*scans, strict=True)))
        pool.submit(network_of_phantoms, folder).result()
        left_out = [*VOLUMES, None] if arguments.folds else [None]
        for path in pool.map(partial(network_without, folder), left_out):
            print(path, flush=True)
