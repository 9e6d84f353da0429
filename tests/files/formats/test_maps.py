"""Reading maps and writing stacks, against mrcfile."""

import bz2
import gzip
import io
import itertools

import molecules
import mrcfile
import numpy as np
import pytest
from particle_files import noise, patch
from scipy import ndimage

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.map_or_stack import holds_map
from mfvdm_cli.files.formats.mrc import looks_like_map, read_map, write_stack
from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.volume.projection import make_projector


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_compressed_maps_and_their_truncation(tmp_path, pack):
    path = tmp_path / "a.map"
    mrcfile.write(path, noise(9, 9), voxel_size=1.5)
    path.write_bytes(pack(path.read_bytes()))
    volume, voxel_size = read_map(path)
    np.testing.assert_array_equal(volume, noise(9, 9))
    assert voxel_size == 1.5 and volume.flags.writeable
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(MfvdmError, match=r"a.map (is cut short|cannot be unpacked)"):
        read_map(path)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_permuted_axes_of_a_box_that_is_no_cube(tmp_path, order):
    volume = np.zeros((7, 12, 10), np.float32)
    volume[7 // 2 + 1, 12 // 2 + 2, 10 // 2 - 3] = 1
    with mrcfile.new(tmp_path / "a.map", np.ascontiguousarray(volume.transpose(order))) as stored:
        stored.header.maps, stored.header.mapr, stored.header.mapc = (3 - axis for axis in order)
    cube, voxel_size = read_map(tmp_path / "a.map")
    assert cube.shape == (12, 12, 12) and voxel_size is None
    assert np.argwhere(cube).tolist() == [[6 + 1, 6 + 2, 6 - 3]]


@pytest.mark.parametrize("beta_deg", [90, 105])
def test_unequal_and_skewed_voxels_give_back_a_round_ball(tmp_path, beta_deg):
    def ball(x, y, z):
        return np.exp(-((x - 3) ** 2 + (y + 2) ** 2 + (z - 1) ** 2) / 18).astype(np.float32)

    k, j, i = np.indices((20, 24, 40)) - np.array([10, 12, 20])[:, None, None, None]
    beta = np.radians(beta_deg)
    with mrcfile.new(
        tmp_path / "a.map", ball(i + 2 * k * np.cos(beta), 1.5 * j, 2 * k * np.sin(beta))
    ) as stored:
        stored.voxel_size = (1, 1.5, 2)
        stored.header.cellb.beta = beta_deg
    cube, voxel_size = read_map(tmp_path / "a.map")
    z, y, x = np.indices(cube.shape) - len(cube) // 2
    assert voxel_size == 1 and len(set(cube.shape)) == 1
    np.testing.assert_allclose(cube, ball(x, y, z), atol=5e-3)


@pytest.mark.parametrize(
    ("offset", "data", "words"),
    [
        (0, 100_000, "2 to 1024 px"),
        (8, 1, "2 to 1024 px"),
        (0, (1024).to_bytes(4, "little") * 3, "cut short"),
        (92, 2**31 - 1, "damaged"),
        (40, np.float32(9000).tobytes(), "with cubic voxels"),
        (2000, np.float32("nan").tobytes(), "NaN"),
    ],
)
def test_bad_maps_are_refused(tmp_path, offset, data, words):
    mrcfile.write(tmp_path / "a.map", noise(9, 9), voxel_size=1)
    patch(tmp_path / "a.map", offset, data)
    with pytest.raises(MfvdmError, match=f"a.map.*{words}"):
        read_map(tmp_path / "a.map")


def test_written_stacks_are_valid_and_do_not_depend_on_the_batches(tmp_path):
    images = noise(7, 9) + 2
    write_stack(tmp_path / "a.mrcs", [images], 7, 9, 1.25)
    write_stack(tmp_path / "b.mrcs", np.split(images, [2, 2, 6]), 7, 9, 1.25)
    assert (tmp_path / "a.mrcs").read_bytes() == (tmp_path / "b.mrcs").read_bytes()
    assert mrcfile.validate(tmp_path / "a.mrcs", io.StringIO())
    with mrcfile.open(tmp_path / "a.mrcs") as stack:
        assert stack.is_image_stack() and stack.voxel_size.x == 1.25
        np.testing.assert_array_equal(stack.data, images)
    with pytest.raises(ValueError, match="7 images came"):
        write_stack(tmp_path / "a.mrcs", [images], 8, 9, 1.25)


def marked(path, values, space_group):
    with mrcfile.new(path, np.ascontiguousarray(values, np.float32)) as stored:
        stored.header.ispg = space_group
    return path


@pytest.mark.parametrize("space_group", [0, 1], ids=["marked stack", "marked volume"])
@pytest.mark.parametrize("count", [1, 3, 20, 32, 70])
def test_averages_are_a_stack_whatever_the_header_says_even_as_a_cube(tmp_path, count, space_group):
    images = make_projector(molecules.asymmetric(32)).images(
        draw_uniform_frames(count, np.random.default_rng(0))
    )
    path = marked(tmp_path / "a.mrc", images, space_group)
    assert not holds_map(path) and not looks_like_map(path)


@pytest.mark.parametrize("name", ["a.mrc", "a.mrcs"])
@pytest.mark.parametrize("space_group", [0, 1], ids=["marked stack", "marked volume"])
@pytest.mark.parametrize("sections", [slice(None), slice(2, -2)], ids=["cube", "cropped"])
def test_a_molecule_is_a_map_whatever_the_header_and_the_name_say(tmp_path, name, space_group, sections):
    assert holds_map(marked(tmp_path / name, molecules.asymmetric(32)[sections], space_group))


@pytest.mark.parametrize("voxel_angstrom", [0.8, 1.1, 1.35, 1.6, 1.9, 2.3])
def test_an_amyloid_is_a_map_though_its_rungs_alternate(tmp_path, voxel_angstrom):
    rungs = 1 + 0.6 * np.cos(2 * np.pi * np.arange(48) * voxel_angstrom / 4.75)
    assert holds_map(marked(tmp_path / "a.mrc", np.multiply.outer(rungs, molecules.asymmetric(48).sum(0)), 0))


def test_simulate_refuses_a_stack_and_an_absurd_voxel_size(cli, tmp_path):
    def refusal(*paths):
        return cli("simulate", *paths, "-o", tmp_path / "sim", status=1).stderr

    volume = molecules.asymmetric(16)
    usual = molecules.write_map(tmp_path / "usual.mrc", volume, 2)
    assert "holds a stack" in refusal(marked(tmp_path / "stack.mrc", [volume.sum(0)] * 5, 1))
    assert "voxels of 5000 Å" in refusal(molecules.write_map(tmp_path / "a.mrc", volume, 5000))
    assert "would be a dot" in refusal(usual, molecules.write_map(tmp_path / "a.mrc", volume, 200))


def test_a_grainy_molecule_in_coarse_voxels_is_a_map(tmp_path):
    # Each section is smooth, but has nothing in common with the next.
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24, 24, 24)), (0, 1, 1))
    radii = np.linalg.norm(np.indices((24, 24, 24)) - 12, axis=0)
    volume = grain * (radii < 9) + 1e-4 * np.random.default_rng(1).normal(size=grain.shape)
    assert holds_map(molecules.write_map(tmp_path / "a.mrc", volume.astype(np.float32)))
