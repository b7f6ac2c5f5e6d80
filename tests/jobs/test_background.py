"""Reading and writing beside the solve."""

import threading

import numpy as np
import pytest

from mpgrecon import read_volume, write_scan
from mpgrecon.jobs.background import Background
from tests.jobs.test_memory import in_slabs
from tests.support import run, small_scan


def test_the_next_read_begins_while_this_one_is_in_use():
    begun = [threading.Event() for _ in range(3)]
    with Background(True) as background:
        reads = background.ahead(lambda k=k: (begun[k].set(), k)[1] for k in range(3))
        assert next(reads) == 0 and begun[1].wait(60) and not begun[2].is_set()
        assert list(reads) == [1, 2]


@pytest.mark.parametrize("is_on", [True, False])
def test_a_failed_write_is_raised_and_its_checkpoint_is_not_removed(is_on):
    removed = []
    with pytest.raises(ZeroDivisionError), Background(is_on) as background:
        background.then(lambda: 1 / 0)
        background.then(lambda: removed.append(True))
    assert not removed


def test_overlapping_changes_no_bit(tmp_path):
    write_scan(small_scan("parallel", views=24, rows=30), tmp_path / "scan.h5")
    serial = "from mpgrecon.jobs import slabs; B = slabs.Background; slabs.Background = lambda on: "
    for name, is_on in (("on", "on or 1 / 0"), ("off", "False")):
        line = f"recon scan.h5 --iterations 2 --strength 1,2 -o {name}/"
        run(line, tmp_path, prelude=f"{in_slabs(3)}{serial}B({is_on})")
    for path in (found := list((tmp_path / "on").glob("*.h5"))):
        assert np.array_equal(
            read_volume(path).data, read_volume(tmp_path / "off" / path.name).data
        )
    assert len(found) == 2
