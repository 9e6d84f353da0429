"""Reading images: every kind of stack, mixed grids, damage and limits."""

import contextlib
import gzip
import pickle
import resource
from concurrent.futures import ThreadPoolExecutor

import mrcfile
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from particle_files import (
    BOX,
    OPTICS,
    all_images,
    assert_clean,
    blob,
    block_text,
    noise,
    patch,
    refusal,
    save_project,
    save_stack,
    star_text,
)

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.mrc_header import Layout
from mfvdm_cli.files.particles import images as images_module
from mfvdm_cli.files.particles.screening import screen_images
from mfvdm_cli.files.particles.source import ReadOptions, open_particles

seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


def table_of(folder, names):
    (folder / "names.star").write_text(block_text("", {"rlnImageName": names}))
    return folder / "names.star"


def test_every_mode_and_byte_order_in_one_table(tmp_path):
    types = [order + code for order in "<>" for code in ("i1", "i2", "u2", "f2", "f4")]
    stacks = [(20 * noise(2, 15) + 40000 * ("u" in dtype)).astype(dtype) for dtype in types]
    for number, stack in enumerate(stacks):
        save_stack(tmp_path / f"{number}.mrc", stack)
    path = table_of(tmp_path, [f"{index}@{number}.mrc" for number in range(len(types)) for index in (1, 2)])
    np.testing.assert_array_equal(all_images(open_particles(path)), np.concatenate(stacks, dtype=np.float32))


@pytest.mark.parametrize("with_infinities", [False, True])
def test_every_half_precision_value_is_widened_as_numpy_does(with_infinities):
    halves = np.arange(2**16).astype(np.uint16).view(np.float16)
    halves = halves if with_infinities else halves[np.isfinite(halves)]
    layout = Layout(sections=1, rows=1, columns=len(halves), mode=12, dtype=halves.dtype, offset_bytes=0)
    np.testing.assert_array_equal(layout.decode(halves.view(np.uint8)).ravel(), halves.astype(np.float32))


@pytest.mark.parametrize("box", [9, 10])
def test_four_bit_mode(tmp_path, box):
    pixels = np.random.default_rng(0).integers(0, 16, (3, box, 10), dtype=np.uint8)
    path = save_stack(tmp_path / "a.mrcs", np.zeros((3, box, box), np.int8))
    path.write_bytes(path.read_bytes()[:1024] + (pixels[..., ::2] + 16 * pixels[..., 1::2]).tobytes())
    patch(path, 12, 101)
    np.testing.assert_array_equal(all_images(open_particles(path)), pixels[..., :box])


@pytest.mark.parametrize(
    ("offset", "data"),
    [(208, bytes(8)), (212, b"\x11\x11\0\0"), (88, 1), (88, 401), (28, bytes(48)), (64, 3), (220, -7)],
    ids=["no stamp", "wrong stamp", "volume", "volume stack", "no cell", "axes", "labels"],
)
def test_sloppy_headers(tmp_path, offset, data):
    path = save_project(tmp_path, stack="stack.mrc")
    patch(tmp_path / "stack.mrc", offset, data)
    assert_clean(open_particles(path))


def test_extended_header_and_trailing_bytes(tmp_path):
    path = save_project(tmp_path)
    stack = tmp_path / "stack.mrcs"
    data = stack.read_bytes()
    stack.write_bytes(data[:1024] + b"x" * 81 + data[1024:] + b"tail")
    patch(stack, 92, 81)
    assert_clean(open_particles(path))


def test_files_of_one_image_with_and_without_an_index(tmp_path):
    for number in (0, 1):
        save_stack(tmp_path / f"{number}.mrc", noise()[number])
    np.testing.assert_array_equal(
        all_images(open_particles(table_of(tmp_path, ["0.mrc", "1@1.mrc"]))), noise(2)
    )


def test_a_bare_stack_takes_its_pixel_size_from_the_header_or_the_option(tmp_path):
    path = save_stack(tmp_path / "a b@c.mrcs", noise(), pixel_size=1.31)
    particles = open_particles(path)
    assert particles.pixel_size_angstrom == 1.31 and particles.ctf is None
    np.testing.assert_array_equal(all_images(particles), noise())
    assert open_particles(path, ReadOptions(pixel_size_angstrom=2)).pixel_size_angstrom == 2
    assert not open_particles(save_stack(path, noise())).pixel_size_known


def test_a_map_is_not_taken_for_a_stack(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", noise(BOX))
    assert "looks like a 3D map" in refusal(tmp_path / "a.mrc")
    assert open_particles((tmp_path / "a.mrc").rename(tmp_path / "a.mrcs")).count == BOX


def test_thousands_of_stacks_under_a_limit_on_open_files(tmp_path):
    header = save_stack(tmp_path / "a.mrcs", noise(1, 8)).read_bytes()[:1024]
    images = noise(2000, 8)
    for number, image in enumerate(images):
        (tmp_path / f"{number}.mrcs").write_bytes(header + image.tobytes())
    path = table_of(tmp_path, [f"1@{number}.mrcs" for number in range(len(images))])
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, before[0]), before[1]))
    try:
        np.testing.assert_array_equal(all_images(open_particles(path)), images)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


@seeded
@given(st.permutations(range(12)), st.lists(st.integers(0, 11), max_size=20), st.integers(1, 5))
def test_any_rows_of_any_table_in_any_order(tmp_path, table_order, rows, images_at_once):
    images = noise(12, 8)
    if not (tmp_path / "0.mrcs").exists():
        for number in range(3):
            save_stack(tmp_path / f"{number}.mrcs", images[4 * number : 4 * number + 4])
    particles = open_particles(table_of(tmp_path, [f"{n % 4 + 1}@{n // 4}.mrcs" for n in table_order]))
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(images_module, "_PIXELS_AT_ONCE", 64 * images_at_once)
        np.testing.assert_array_equal(
            particles.images.read(np.array(rows, int))[0], images[table_order][rows]
        )


def test_the_reader_pickles_and_threads_share_it(tmp_path):
    reader = pickle.loads(pickle.dumps(open_particles(save_project(tmp_path)).images))
    with ThreadPoolExecutor(4) as pool:
        batches = list(pool.map(lambda row: reader.read(np.array([row % 6]))[0], range(60)))
    np.testing.assert_array_equal(np.concatenate(batches), np.tile(noise(), (10, 1, 1)))


@pytest.mark.parametrize("box", [None, 30])
def test_groups_of_different_box_and_pixel_size_land_on_one_grid(tmp_path, box):
    grids = [(80, 1.0), (41, 2.0), (64, 1.5), (48, 2.0)]
    at_angstrom = (9.0, -5.0)
    for number, grid in enumerate(grids):
        save_stack(tmp_path / f"{number}.mrcs", blob(*grid, at_angstrom)[None])
    optics = {label: values * 4 for label, values in OPTICS.items()} | {"rlnOpticsGroup": [1, 2, 3, 4]}
    optics["rlnImageSize"], optics["rlnImagePixelSize"] = zip(*grids, strict=True)
    rows = {"rlnImageName": [f"1@{number}.mrcs" for number in range(4)], "rlnOpticsGroup": [1, 2, 3, 4]}
    (tmp_path / "p.star").write_text(star_text(rows, optics, count=4))
    particles = open_particles(tmp_path / "p.star")
    assert (particles.box, particles.pixel_size_angstrom) == (40, 2.0) and "resampled" in particles.warnings[
        0
    ]
    expected = blob(box or 40, 80 / (box or 40), at_angstrom)
    np.testing.assert_allclose(particles.images.read(np.arange(4), box)[0], [expected] * 4, atol=2e-3)
    assert "--pixel-size gives one value" in refusal(tmp_path / "p.star", pixel_size_angstrom=1)
    assert "no pixel size to relate" in refusal(table_of(tmp_path, rows["rlnImageName"]))


def test_two_calibrations_of_one_camera_keep_the_box_and_its_edges(tmp_path):
    save_stack(tmp_path / "a.mrcs", noise() + 100)
    rows = {"rlnImageName": ["1@a.mrcs", "2@a.mrcs"], "rlnImagePixelSize": [1.31, 1.315]}
    (tmp_path / "p.star").write_text(block_text("", rows))
    np.testing.assert_allclose(all_images(open_particles(tmp_path / "p.star")), noise(2) + 100, atol=0.3)


@pytest.mark.filterwarnings("ignore:Data array contains")
@pytest.mark.parametrize("box", [16, 64, 200])
def test_bad_images_keep_their_rows_and_come_back_zero(tmp_path, box):
    images = noise(9, box)
    images[1, 2, 3] = np.nan
    images[2, 5, 5] = -np.inf
    images[3] = 7
    images[4, -1, -4:] = 500
    images[5, 3:5, 7:9] = -1000
    images[6, 1, 1] = 3e38
    read, usable = open_particles(save_stack(tmp_path / "a.mrcs", images)).images.read(np.arange(9), 8)
    assert list(np.flatnonzero(usable)) == [0, 7, 8]
    assert np.isfinite(read).all() and not read[~usable].any() and read[usable].std(axis=(1, 2)).all()


def test_unusual_but_sound_images_are_usable():
    rng = np.random.default_rng(0)
    plain = noise(50, 64)
    counts = rng.poisson(0.3, plain.shape)
    bright = plain + 100 * blob(64, 1, sigma_angstrom=2)
    clean = [blob(64, 1, sigma_angstrom=sigma) for sigma in (1.5, 3, 10)]
    for images in (plain * 1e-20, plain * 1e20, plain + 30000, counts, bright, clean):
        usable, mended = screen_images(np.array(images, np.float32))
        assert usable.all() and not mended.any()


@pytest.mark.parametrize(
    ("offset", "data", "words"),
    [
        (8, 7, "cut short: 7 images of 16 x 16 px need 8,192 bytes, and it has 7,168"),
        (8, 2**31 - 1, "cut short"),
        (92, 2**30, "cut short"),
        (8, 0, "damaged"),
        (92, -4, "damaged"),
        (12, 77, "mode 77"),
        (12, 4, "complex"),
        (4, 8, "16 x 8 px, but particles must be square"),
        (0, (50000).to_bytes(4, "little") * 2, "8 to 4096 px"),
        (0, (4).to_bytes(4, "little") * 2, "8 to 4096 px"),
    ],
)
def test_a_damaged_stack_is_named_with_its_row(tmp_path, offset, data, words):
    path = save_project(tmp_path)
    patch(tmp_path / "stack.mrcs", offset, data)
    message = refusal(path)
    assert "particles.star, data_particles, row 1" in message and "stack.mrcs" in message and words in message


def test_files_that_are_no_stacks(tmp_path):
    data = save_stack(tmp_path / "a.mrcs", noise()).read_bytes()
    for content, words in ((b"", "empty"), (data[:100], "100 bytes"), (gzip.compress(data), "compressed")):
        (tmp_path / "a.mrcs").write_bytes(content)
        assert words in refusal(tmp_path / "a.mrcs")
    assert "is a folder" in refusal(tmp_path) and "No such file" in refusal(tmp_path / "b.mrcs")


def test_a_stack_that_shrinks_or_goes_during_the_run(tmp_path):
    path = save_stack(tmp_path / "a.mrcs", noise())
    particles = open_particles(path)
    path.write_bytes(path.read_bytes()[:-10])
    with pytest.raises(MfvdmError, match="become shorter"):
        all_images(particles)
    path.unlink()
    with pytest.raises(MfvdmError, match="Cannot read"):
        all_images(particles)


def test_limits_hold_at_once_under_a_memory_cap(tmp_path, cli_process):
    stack = save_stack(tmp_path / "a.mrcs", np.ones((1, 8, 8), np.int8))
    count = 200_000_000
    patch(stack, 8, count)
    for path, size in ((stack, 1024 + 64 * count), (tmp_path / "a.star", 2**37)):
        with open(path, "ab") as sparse:
            sparse.truncate(size)
        outcome = cli_process(
            "info", path, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30,) * 2)
        )
        path.unlink()
        assert "the limit is" in outcome.stderr


@seeded
@given(st.integers(0, 24), st.integers(-(2**31), 2**31 - 1) | st.integers(-2, 20))
def test_any_header_word_is_read_soundly_or_refused(tmp_path, word, value):
    path = save_stack(tmp_path / "a.mrcs", noise())
    patch(path, 4 * word, value)
    with contextlib.suppress(MfvdmError):
        particles = open_particles(path)
        assert np.isfinite(particles.images.read(np.arange(particles.count))[0]).all()
        assert 0 < particles.pixel_size_angstrom <= 1000
