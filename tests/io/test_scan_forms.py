"""Every way of writing one measurement must read as the clean file does, or be refused."""

import itertools

import h5py
import hdf5plugin
import numpy as np
import pytest

from mpgrecon import MpgreconError, read_scan
from tests.files import CENTER, PIXEL, data_exchange, measurement, nxtomo_fields, write

M = measurement()
DETECTOR = "measurement/instrument/detector"
NX = "entry0000/instrument/detector"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read_scan(data_exchange(tmp_path_factory.mktemp("clean") / "clean.h5"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.h5"


def assert_same(scan, clean):
    order = np.argsort(scan.geometry.angles)
    assert scan.geometry.angles[order] == pytest.approx(clean.geometry.angles, abs=1e-4)
    np.testing.assert_allclose(scan.counts[order], clean.counts, rtol=1e-5)
    np.testing.assert_allclose(scan.I0, clean.I0, rtol=1e-5)
    assert (scan.sigma, scan.geometry.center_column) == pytest.approx(
        (clean.sigma, clean.geometry.center_column), rel=1e-3
    )


def test_clean_file_gives_photons(path):
    clean = read_scan(data_exchange(path), pixel_offsets=False)
    gain = clean.provenance["found"]["values"]["gain"]["value"]
    np.testing.assert_allclose(clean.counts, (M.data - M.darks.mean(axis=0)) / gain, rtol=1e-5)
    assert clean.geometry.center_column == pytest.approx(CENTER, abs=0.25)
    assert (clean.geometry.beam, clean.geometry.unit) == ("parallel", "pixel")


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flats_follow", [False, True])
def test_any_axes_order(path, clean, order, flats_follow):
    changes = {"exchange/data": M.data.transpose(order)}
    if flats_follow:
        changes |= {
            "exchange/data_white": M.flats.transpose(order),
            "exchange/data_dark": M.darks.transpose(order),
        }
    axes = ":".join(["theta", "y", "x"][k] for k in order)
    assert_same(read_scan(data_exchange(path, changes, {"exchange/data": {"axes": axes}})), clean)
    assert_same(read_scan(data_exchange(path, changes), axes=axes), clean)


@pytest.mark.parametrize("dtype", [">u2", "<i4", ">i8", "<u8", ">f4", ">f8"])
def test_any_numeric_type(path, clean, dtype):
    changes = {
        f"exchange/{name}": frames.astype(dtype)
        for name, frames in (("data", M.data), ("data_white", M.flats), ("data_dark", M.darks))
    }
    assert_same(read_scan(data_exchange(path, changes)), clean)


@pytest.mark.parametrize(
    "spell",
    [
        np.bytes_,
        str.upper,
        " {} ".format,
        lambda text: np.array([text.title().encode()]),
        lambda text: [text],
    ],
)
def test_any_spelling_of_strings(path, clean, spell):
    attributes = {
        "exchange/data": {"axes": spell("y:theta:x")},
        "exchange/theta": {"units": spell("radians")},
        "geometry": {"beam": spell("parallel")},
    }
    changes = {"exchange/data": M.data.transpose(1, 0, 2), "exchange/theta": np.radians(M.theta)}
    assert_same(read_scan(data_exchange(path, changes, attributes)), clean)


@pytest.mark.parametrize(
    ("factor", "units"), [(1, "deg"), (1, "degree"), (np.pi / 180, "rad"), (np.pi / 180, None)]
)
@pytest.mark.parametrize("order", [np.arange(60)[::-1], np.random.default_rng(0).permutation(60)])
def test_angles_in_any_unit_and_order(path, clean, factor, units, order):
    changes = {"exchange/data": M.data[order], "exchange/theta": M.theta[order] * factor}
    assert_same(
        read_scan(data_exchange(path, changes, units and {"exchange/theta": {"units": units}})),
        clean,
    )


def test_angles_from_the_plan_or_an_option(path, clean):
    assert_same(read_scan(data_exchange(path, {"exchange/theta": None}), angles=(0, 177)), clean)
    plan = {
        f"process/acquisition/rotation/{name}": [value]
        for name, value in (("rotation_start", 0), ("rotation_step", 3), ("num_angles", 60))
    }
    assert_same(read_scan(data_exchange(path, {"exchange/theta": None} | plan)), clean)


@pytest.mark.parametrize(
    ("name", "value", "units"),
    [
        (f"{DETECTOR}/actual_pixel_size_x", PIXEL / 1000, None),
        (f"{DETECTOR}/pixel_size_x", PIXEL, "mm"),
        (f"{DETECTOR}/pixel_size", [PIXEL * 1000], "microns"),
        ("measurement/instrument/objective/resolution", PIXEL * 1000, "μm"),
        ("measurement/instrument/objective/resolution", PIXEL * 1000, np.bytes_(b"\xb5m")),
    ],
)
def test_lengths_in_any_unit(path, name, value, units):
    geometry = read_scan(
        data_exchange(path, {name: value}, units and {name: {"units": units}})
    ).geometry
    assert (geometry.column_pitch, geometry.row_pitch, geometry.unit) == (
        pytest.approx(PIXEL),
        pytest.approx(PIXEL),
        "mm",
    )


@pytest.mark.parametrize(
    "compression",
    [hdf5plugin.Blosc(), hdf5plugin.Bitshuffle(), hdf5plugin.Zstd(), {"compression": "gzip"}],
)
def test_compression(path, clean, compression):
    with h5py.File(data_exchange(path, {"exchange/data": None}), "a") as file:
        file.create_dataset("exchange/data", data=M.data, chunks=(60, 1, 64), **compression)
    assert_same(read_scan(path), clean)


def test_links_and_virtual_datasets_and_their_missing_files(path, clean):
    parts = [
        write(path.with_name(f"part{k}.h5"), {"frames": M.data[30 * k : 30 * k + 30]})
        for k in range(2)
    ]
    flats = write(path.with_name("flats.h5"), {"white": M.flats})
    layout = h5py.VirtualLayout(M.data.shape, M.data.dtype)
    for k, part in enumerate(parts):
        layout[30 * k : 30 * k + 30] = h5py.VirtualSource(part.name, "frames", (30, 6, 64))
    changes = {
        "exchange/data": None,
        "exchange/data_white": h5py.ExternalLink(flats.name, "white"),
        "junk": h5py.ExternalLink("gone.h5", "/"),
    }
    with h5py.File(data_exchange(path, changes), "a") as file:
        file.create_virtual_dataset("exchange/data", layout)
    assert_same(read_scan(path), clean)
    flats.unlink()
    with pytest.raises(MpgreconError, match=r"links to flats\.h5, which is missing"):
        read_scan(path)
    parts[1].unlink()
    with pytest.raises(
        MpgreconError, match=r"part1\.h5:frames is missing, so it would read as zeros"
    ):
        read_scan(path)


def test_a_file_that_another_process_has_locked(path, clean):
    import fcntl

    with open(data_exchange(path)) as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert_same(read_scan(path), clean)


def test_flats_and_darks_in_another_file(path, clean):
    other = write(path.with_name("flats.h5"), {"exchange/data_white": M.flats, "night": M.darks})
    data_exchange(path, {"exchange/data_white": None, "exchange/data_dark": None})
    assert_same(read_scan(path, flat_path=str(other), dark_path=f"{other}::/night"), clean)


def test_lit_darks_are_left_out(path, clean):
    scan = read_scan(
        data_exchange(
            path, {"exchange/data_dark": np.concatenate([M.flats[:2], M.darks, M.flats[:1] // 8])}
        )
    )
    assert_same(scan, clean)
    assert scan.provenance["found"]["counts"]["lit_darks"] == 3


@pytest.mark.parametrize(
    "changes",
    [
        {"exchange/data_white": M.flats.mean(axis=0), "exchange/data_dark": M.darks[0]},
        {"exchange/data_white": np.tile(M.flats, (5, 1, 1))},
        {
            "exchange/data": M.data - 100.0,
            "exchange/data_white": M.flats - 100.0,
            "exchange/data_dark": None,
        },
        {"exchange/data_white": None},
        {"exchange/data_white": np.zeros((1, 6, 64))},
    ],
    ids=["2-D", "per view", "no darks", "no flats", "placeholder"],
)
def test_other_flats_and_darks_give_the_line_integrals(path, changes):
    scan = read_scan(data_exchange(path, changes))
    error = np.log(scan.I0 / scan.counts) - M.integrals
    assert abs(error.mean()) < 0.06
    assert error.std() < 0.08


def test_flats_for_each_view_are_not_averaged(path):
    beam = np.linspace(0.5, 1.5, 60)[:, None, None]
    counts = np.random.default_rng(0).poisson(beam * M.blank * np.exp(-M.integrals))
    scan = read_scan(
        data_exchange(
            path,
            {
                "exchange/data": counts,
                "exchange/data_white": beam * M.blank,
                "exchange/data_dark": None,
            },
        )
    )
    np.testing.assert_allclose(scan.I0, beam * M.blank, rtol=1e-5)
    assert scan.sigma == 0


def test_nxtomo_as_facilities_write_it(path, clean):
    assert_same(read_scan(write(path, nxtomo_fields())), clean)

    entry = "entry1/tomo_entry"
    fields = {
        name: value if isinstance(value, str) else np.concatenate([value, value[20:23]])
        for name, value in nxtomo_fields(entry).items()
    }
    keys = fields[f"{entry}/instrument/detector/image_key"].astype(float)
    keys[-1] = 3
    fields |= {
        f"{entry}/definition": np.array([b" NXTOMO "]),
        f"{entry}/instrument/detector/image_key": keys,
        f"{entry}/instrument/detector/image_key_control": np.concatenate([keys[:-3], [-1, -1, 3]]),
        f"{entry}/instrument/detector/x_pixel_size": "3f2a-uuid",
        f"{entry}/instrument/detector/y_pixel_size": np.nan,
        f"{entry}/instrument/detector/distance": h5py.SoftLink("/nowhere"),
        "entry1/broken": h5py.ExternalLink("gone.nxs", "/"),
    }
    assert_same(read_scan(write(path, fields)), clean)


def test_nxtomo_flips_masks_distances_and_feed(path, clean):
    fields = nxtomo_fields()
    flipped = {
        f"{NX}/data": fields[f"{NX}/data"][:, ::-1, ::-1],
        f"{NX}/x_flipped": True,
        f"{NX}/y_flipped": True,
    }
    assert_same(read_scan(write(path, fields | flipped)), clean)

    mask = np.zeros((6, 64), np.uint32)
    mask[2, 7] = 2
    lab = {
        f"{NX}/x_pixel_size": 200.0,
        f"{NX}/distance": 0.3,
        "entry0000/instrument/source/distance": -100.0,
        f"{NX}/pixel_mask": mask,
    }
    lab["entry0000/sample/y_translation"] = np.arange(84) * 0.01
    write(
        path,
        fields | lab,
        {f"{NX}/x_pixel_size": {"units": "um"}, f"{NX}/distance": {"units": "m"}},
    )
    with pytest.raises(MpgreconError, match="--up"):
        read_scan(path)
    scan = read_scan(path, up="last-row", center=CENTER)
    geometry = scan.geometry
    assert (
        geometry.source_to_axis,
        geometry.source_to_detector,
        geometry.column_pitch,
    ) == pytest.approx((100, 400, 0.2))
    assert geometry.source_z == pytest.approx(-0.01 * np.arange(17, 77))
    assert np.array_equal(np.isnan(scan.counts[0]), mask > 0)


def test_several_entries_and_named_datasets(path, clean):
    write(path, nxtomo_fields("first") | nxtomo_fields("second"))
    with pytest.raises(MpgreconError, match=r"/first, /second.*--entry"):
        read_scan(path)
    assert_same(read_scan(path, entry="second"), clean)

    _, frames, keys, angles = nxtomo_fields().values()
    write(path, {"a/frames": frames, "a/keys": keys, "b/omega": angles})
    with pytest.raises(MpgreconError, match="--data-path"):
        read_scan(path)
    assert_same(
        read_scan(path, data_path="/a/frames", key_path="/a/keys", theta_path="/b/omega"), clean
    )


TRANSMISSION = (M.data - M.darks.mean(axis=0)) / (M.flats - M.darks).mean(axis=0)
ALONE = {"exchange/data_white": None, "exchange/data_dark": None}


@pytest.mark.parametrize(
    ("changes", "attributes", "message"),
    [
        ({"exchange/theta": None}, {}, "no angles.*--angles"),
        ({"exchange/theta": np.where(M.theta == 9, np.nan, M.theta)}, {}, "nan at view 3"),
        ({"exchange/theta": M.theta * 0}, {}, "every angle"),
        ({"exchange/theta": M.theta[:-1]}, {}, "59 values for 60"),
        ({"exchange/theta": M.theta / 10}, {}, "--angle-units"),
        (
            {"exchange/theta": np.radians(M.theta)},
            {"exchange/theta": {"units": "degrees"}},
            "--angle-units",
        ),
        ({}, {"exchange/theta": {"units": "radians"}}, "--angle-units"),
        ({"exchange/data": TRANSMISSION}, {}, "normalised"),
        ({"exchange/data": TRANSMISSION} | ALONE, {}, "normalised"),
        (
            {"exchange/data": TRANSMISSION} | ALONE | {"exchange/data_white": np.ones((1, 6, 64))},
            {},
            "normalised",
        ),
        ({"exchange/data": -np.log(TRANSMISSION)} | ALONE, {"noise": {"I0": 1e4}}, "logged"),
        ({"exchange/data": M.data * 0}, {}, "every reading"),
        ({"exchange/data": M.data * np.nan}, {}, "NaN"),
        ({"exchange/data": "text"}, {}, "real numbers"),
        ({"exchange/data": M.data[None]}, {}, "shape"),
        ({"exchange/data": None}, {}, "--data-path"),
        ({"exchange/data_white": M.flats[:, :, :-1]}, {}, "does not match"),
        ({"exchange/data_white": M.darks, "exchange/data_dark": M.flats}, {}, "swapped"),
        ({}, {"exchange/data": {"axes": "a:b:c"}}, "--axes"),
        ({}, {"noise": {"I0": -5.0}}, "I0 in /noise is -5"),
        ({}, {"geometry": {"beam": "cone", "column_pitch": 1}}, "source_to_axis"),
        (
            {},
            {"geometry": {"column_pitch": 1, "source_to_axis": 500, "source_to_detector": 400}},
            "less than",
        ),
        ({}, {"geometry": {"center_column": "middle"}}, "finite number"),
        ({}, {"/": {"format_version": 99}}, "upgrade"),
    ],
)
def test_refusals_name_the_cause(path, changes, attributes, message):
    with pytest.raises(MpgreconError, match=message) as refusal:
        read_scan(data_exchange(path, changes, attributes))
    assert ";" in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("shape", [(10**9, 4, 4), (100, 10**6, 10**6), (100_000, 30_000, 30_000)])
def test_huge_sizes_are_refused_before_allocating(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", shape, "u2", chunks=(1, 4, 4))
        file.create_dataset("exchange/theta", shape[:1], "f8", chunks=(4,))
    with pytest.raises(MpgreconError, match="part"):
        read_scan(path)


@pytest.mark.parametrize("seed", range(8))
def test_rows_views_and_binning_keep_the_centre_and_the_noise(path, seed):
    random = np.random.default_rng(seed)
    factor, first, step = random.integers(1, 4), random.integers(0, 3), random.integers(1, 4)
    fixed = {"center": CENTER, "gain": 2.5, "sigma": 4.0, "rings": False, "pixel_size": PIXEL}
    fixed["pixel_offsets"] = False  # the dark is denoised over the rows that are read
    whole = read_scan(data_exchange(path), **fixed)
    part = read_scan(path, rows=slice(first, 6), views=slice(1, None, step), bin=factor, **fixed)
    rows, columns = (6 - first) // factor, 64 // factor

    def boxes(array):
        return (
            array[:, first : first + rows * factor, : columns * factor]
            .reshape(-1, rows, factor, columns, factor)
            .sum(axis=(2, 4))
        )

    np.testing.assert_allclose(part.counts, boxes(whole.counts[1::step]), rtol=1e-5)
    np.testing.assert_allclose(part.I0, boxes(whole.I0), rtol=1e-5)
    assert part.sigma == pytest.approx(4.0 * factor)
    assert part.geometry.angles == pytest.approx(M.theta[1::step])
    assert part.geometry.column_offsets()[0] == pytest.approx(((factor - 1) / 2 - CENTER) * PIXEL)
    assert part.geometry.row_offsets()[0] == pytest.approx((first + (factor - 1) / 2 - 2.5) * PIXEL)


def test_an_option_beats_the_file_which_beats_an_estimate(path):
    data_exchange(
        path, {}, {"noise": {"sigma": 7.0, "gain": 2.0}, "geometry": {"center_column": 30.0}}
    )
    from_file, from_options = read_scan(path), read_scan(path, sigma=9, gain=4, center=31)
    assert (from_file.sigma, from_file.geometry.center_column) == (7, 30)
    assert (from_options.sigma, from_options.geometry.center_column) == (9, 31)
    np.testing.assert_allclose(from_options.counts * 2, from_file.counts)
    assert read_scan(path, center="auto").geometry.center_column == pytest.approx(CENTER, abs=0.25)
