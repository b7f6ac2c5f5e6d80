"""However frames are stored, they read the same, and a file is read only a few times."""

import multiprocessing
import shutil
import threading
from types import SimpleNamespace

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile

from mpgrecon import read_scan
from mpgrecon.backend import workers
from mpgrecon.io.hdf5_chunks import read_chunks
from mpgrecon.io.read_options import ReadOptions
from mpgrecon.io.scans import ScanFile
from mpgrecon.raw import spool
from tests.files import measurement

LAYOUTS = {
    "plain": {},
    "a chunk a frame": {"chunks": (1, 512, 512)},
    "compressed frames": {"chunks": (1, 512, 512), "compression": "lzf"},
    "compressed sinograms": {"chunks": (24, 1, 512), "compression": "lzf"},
    "compressed cubes": {"chunks": (6, 200, 64), "compression": "lzf"},
}


def with_room(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size / spool.ROOM))


@pytest.mark.parametrize("seed", range(24))
def test_any_part_of_any_chunks_reads_back(tmp_path, seed, monkeypatch):
    random = np.random.default_rng(seed)
    frames = random.integers(0, 1 << 30, (13, 17, 9)).astype([">u4", "f8", "i4"][seed % 3])
    order = random.permutation(3)
    with h5py.File(tmp_path / "s.h5", "w") as file:
        data = frames.transpose(order)
        chunks = tuple(random.integers(1, np.add(data.shape, 1))) if seed % 4 else None
        packing = "gzip" if seed % 2 else None
        file.create_dataset("exchange/data", data=data, chunks=chunks, compression=packing)
    monkeypatch.setattr(spool, "LEAST_TILE", random.choice([1, 300]))
    with_room(monkeypatch, random.choice([0, 3000, 1e9]))
    axes = ":".join(np.array(["theta", "y", "x"])[order])
    part = {"views": slice(1, None, 2), "rows": (3, 14)} if seed % 5 == 0 else {}
    with ScanFile(tmp_path / "s.h5", ReadOptions(angles=(0, 180), axes=axes, **part)) as file:
        for _ in range(12):
            views = np.sort(random.choice(np.arange(1, 13, 2) if part else 13, 4, False))
            rows = range(*random.integers((0, 8, 1), (8, 18, 5)))
            found = file.raw.readings.select(views).read_stored(rows)
            assert np.array_equal(found, frames[views][:, rows])


FILTERS = {
    "gzip": {"compression": "gzip", "shuffle": True},
    "lz4": {**hdf5plugin.LZ4(nbytes=5000), "shuffle": True},
    "zstd": hdf5plugin.Zstd(),
}


@pytest.mark.parametrize("dtype", [">u2", "<f4", "u1"])
@pytest.mark.parametrize("name", FILTERS)
def test_chunks_unpack_as_the_library_unpacks_them(tmp_path, name, dtype):
    random = np.random.default_rng(0)
    frames = random.poisson(30, (7, 50, 90)).astype(dtype)
    frames[4:6] = random.integers(0, 256, (2, 50, 90))  # which a filter may leave as it is
    with h5py.File(tmp_path / "s.h5", "w") as file:
        data = file.create_dataset("data", data=frames, chunks=(2, 40, 64), **FILTERS[name])
        part = file.create_dataset("part", frames.shape, dtype, chunks=(2, 40, 64), **FILTERS[name])
        part[:2] = frames[:2]
        for wanted in (np.s_[:, :, :], np.s_[1:6, 37:45, :], np.s_[6:7, 3:4, 70:80]):
            assert np.array_equal(read_chunks(data, wanted), frames[wanted])
        assert read_chunks(part, np.s_[:, :, :]) is None  # the library knows the fill value
        data.id.write_direct_chunk((0, 0, 0), data.id.read_direct_chunk((0, 0, 0))[1][:99])
        assert read_chunks(data, np.s_[:, :, :]) is None


def test_frames_are_unpacked_once_and_on_several_threads(tmp_path, stacks, monkeypatch):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        for name, frames in stacks.items():
            file.create_dataset(
                f"exchange/{name}", data=frames, chunks=(1, 512, 512), compression=1
            )
    together, unpacked, own = threading.Barrier(2, timeout=60), [], spool._Spool._unpacked

    def watched(self, key):
        if self.source.name == "/exchange/data":
            unpacked.append(key)
            together.wait()
        return own(self, key)

    monkeypatch.setattr(spool._Spool, "_unpacked", watched)
    with workers.at_most(2):
        read_scan(tmp_path / "s.h5", angles=(0, 172.5), rings=False)
    assert len(unpacked) == len(set(unpacked)) == 24


@pytest.fixture(scope="module")
def stacks():
    random, m = np.random.default_rng(0), measurement(views=24, rows=1, columns=512)
    means = 2000 * np.exp(-m.integrals), np.full((6, 1, 512), 2000), np.zeros((6, 1, 512))
    noisy = (
        mean + np.sqrt(mean + 25) * random.normal(size=(len(mean), 512, 512)) for mean in means
    )
    return dict(
        zip(
            ("data", "data_white", "data_dark"),
            (np.uint16(100 + each) for each in noisy),
            strict=True,
        )
    )


def times_read(path, size, **options):
    def so_far():
        with open("/proc/self/io") as file:
            return int(file.readline().split()[1])

    read_scan(path, angles=(0, 172.5), rows=(0, 8), **options)  # which imports all that is needed
    before = so_far()
    with workers.at_most(1):  # the threads' order decides which tiles a full spool keeps
        read_scan(path, angles=(0, 172.5), **options)
    return (so_far() - before) / size


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "room"), [*((name, 1e12) for name in LAYOUTS), ("compressed frames", 7e6)]
)
def test_hdf5_is_read_a_few_times(tmp_path, stacks, layout, room, monkeypatch):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        for name, frames in stacks.items():
            chunks = LAYOUTS[layout].get("chunks")
            own = {"chunks": (min(chunks[0], len(frames)), *chunks[1:])} if chunks else {}
            file.create_dataset(f"exchange/{name}", data=frames, **LAYOUTS[layout] | own)
    with_room(monkeypatch, room)
    once = "compressed" in layout and room > 1e9
    assert (
        1
        <= times_read(tmp_path / "s.h5", (tmp_path / "s.h5").stat().st_size)
        < (1.2 if once else 6.5)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("packing", "axes"), [("zlib", None), (None, "theta:x:y"), (None, None)])
def test_a_tiff_stack_is_read_a_few_times(tmp_path, stacks, packing, axes):
    data = stacks["data"].transpose(0, 2, 1) if axes else stacks["data"]
    tifffile.imwrite(tmp_path / "s.tif", data, compression=packing)
    size = (tmp_path / "s.tif").stat().st_size
    assert 1 <= times_read(tmp_path / "s.tif", size, axes=axes) < (1.2 if packing or axes else 6)


def test_a_forked_worker_has_a_spool_of_its_own(tmp_path, monkeypatch):
    frames = np.arange(4 * 3 * 8, dtype="u2").reshape(4, 3, 8)
    tifffile.imwrite(tmp_path / "s.tif", frames, compression="zlib", photometric="minisblack")
    monkeypatch.setattr(spool, "LEAST_TILE", 1)
    with ScanFile(tmp_path / "s.tif", ReadOptions(angles=(0, 180), up="last-row")) as file:

        def frame(number):
            return file.raw.readings.select([number]).read(range(3))[0]

        context = multiprocessing.get_context("fork")
        turn = context.Event()
        worker = context.Process(target=lambda: turn.wait(60) and frame(2))
        frame(0)
        worker.start()
        frame(1)
        turn.set()
        worker.join(60)
        assert worker.exitcode == 0 and np.array_equal(frame(1), frames[1])
