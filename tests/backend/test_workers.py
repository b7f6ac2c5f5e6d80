import threading

import numpy as np
import pytest

from mpgrecon import read_scan, reconstruct, write_scan
from mpgrecon.backend import Backend, CpuBackend, workers
from mpgrecon.calibration import cell_sums
from mpgrecon.corrections import response
from mpgrecon.projector import from_columns, to_columns
from mpgrecon.raw import frames
from mpgrecon.reconstruction import overview
from mpgrecon.tuning import merged_rays, pilot
from tests.support import small_scan


def test_results_come_in_order_from_threads_that_work_together():
    together, taken = threading.Barrier(3, timeout=20), []

    def square(number):
        together.wait()
        return number**2

    with workers.at_most(3):
        results = workers.in_order(square, (taken.append(n) or n for n in range(9)))
        assert (next(results), len(taken)) == (0, 4)
        assert list(results) == [n**2 for n in range(1, 9)]


def test_workers_keep_the_callers_error_state_and_start_no_threads():
    def inner(_):
        return set(
            workers.in_order(lambda _: threading.get_ident(), range(4))
        ), threading.get_ident()

    with workers.at_most(2):
        assert all(used == {own} for used, own in workers.in_order(inner, range(3)))
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            workers.for_each(np.log, [1.0, 0.0])


@pytest.mark.parametrize("seed", range(4))
def test_copies_match_numpys(seed):
    random, backend = np.random.default_rng(seed), CpuBackend(3)
    array = random.random(random.integers(1, 90, 3), np.float32)
    views = random.integers(-len(array), len(array), 7)
    assert np.array_equal(backend.take(array, views), array[views])
    assert np.array_equal(to_columns(array, backend), array.transpose(1, 2, 0))
    assert np.array_equal(from_columns(array, backend), array.transpose(2, 0, 1))
    with pytest.raises(IndexError):
        backend.take(array, np.array([len(array)]))


def test_the_pieces_barely_change_an_image_and_the_threads_not_at_all(tmp_path, monkeypatch):
    write_scan(small_scan("cone-flat", views=72, rows=4, columns=32), tmp_path / "scan.h5")

    def image(threads):
        with workers.at_most(threads):
            scan = read_scan(tmp_path / "scan.h5")
        return reconstruct(scan, device="cpu", threads=threads, iterations=3, tol=0).data

    whole = image(1)
    for owner, name in (
        (frames, "BLOCK_VALUES"),
        (cell_sums, "BLOCK_VALUES"),
        (response, "BLOCK_VALUES"),
        (pilot, "RUN_VALUES"),
        (merged_rays, "RUN_VALUES"),
        (overview, "RUN_VOXELS"),
        (Backend, "piece"),
    ):
        monkeypatch.setattr(owner, name, 600)
    alone = image(1)
    assert alone == pytest.approx(whole, abs=1e-6)
    assert np.array_equal(image(5), alone)
