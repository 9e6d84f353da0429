"""Projections against a closed form, and the maps that tests and the README rely on."""

import subprocess
import sys

import molecules
import mrcfile
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mfvdm_cli.imaging.geometry import draw_uniform_frames, view_angles_deg
from mfvdm_cli.volume.projection import make_projector


def gaussian(size, place, sigma):
    """In as many dimensions as `place` (x first) has, about index size // 2."""
    offsets = np.moveaxis(np.indices((size,) * len(place)), 0, -1) - size // 2 - place[::-1]
    return np.exp(-np.sum(offsets**2, axis=-1) / (2 * sigma**2))


@pytest.mark.parametrize(
    ("size", "box", "voxel_size_px"),
    [(32, 32, 1), (33, 33, 1), (33, 48, 48 / 33), (48, 25, 25 / 48), (49, 24, 24 / 49), (32, 64, 1)],
)
def test_a_gaussian_lands_where_its_frame_sends_it(size, box, voxel_size_px):
    place = np.array([0.12, -0.16, 0.08]) * size
    sigma = 0.06 * size
    frames = draw_uniform_frames(5, np.random.default_rng(0))
    images = make_projector(gaussian(size, place, sigma), box, voxel_size_px).images(frames)
    peak = np.sqrt(2 * np.pi) * sigma * voxel_size_px
    expected = [
        peak * gaussian(box, frame[:2] @ place * voxel_size_px, sigma * voxel_size_px) for frame in frames
    ]
    np.testing.assert_allclose(images, expected, atol=0.01 * peak)


def test_zero_angles_sum_along_z():
    volume = molecules.asymmetric()
    image = make_projector(volume).images(np.eye(3)[None])[0]
    np.testing.assert_allclose(image, volume.sum(axis=0), atol=0.01 * image.max())


@pytest.mark.parametrize("group", ["C4", "D2"])
def test_symmetric_test_maps_have_their_symmetry_and_no_more(group):
    frame = draw_uniform_frames(1, np.random.default_rng(1))
    projector = make_projector(molecules.symmetric(group))
    same = projector.images(frame @ Rotation.create_group(group).as_matrix())
    others = projector.images(frame @ Rotation.create_group("D4").as_matrix())
    assert np.corrcoef(same.reshape(4, -1)).min() > 0.999
    assert (np.corrcoef(others.reshape(8, -1))[0] > 0.95).sum() == 4


def test_the_elongated_test_map_is_long_along_z():
    volume = molecules.elongated(48)
    z, y, x = (np.average((axis - 24) ** 2, weights=volume) for axis in np.indices(volume.shape))
    assert z > 2.5**2 * max(x, y)


def test_the_sample_map_is_what_its_script_makes(repository, tmp_path):
    subprocess.run(
        [sys.executable, repository / "scripts/make_sample_map.py", tmp_path / "made.mrc"], check=True
    )
    made = mrcfile.read(tmp_path / "made.mrc")
    shipped = mrcfile.read(repository / "sample_data/molecule.mrc")
    np.testing.assert_allclose(made, shipped, atol=1)


def test_distant_views_of_the_sample_map_differ(repository):
    frames = draw_uniform_frames(400, np.random.default_rng(2))
    images = make_projector(mrcfile.read(repository / "sample_data/molecule.mrc"), 48).images(frames)
    apart = view_angles_deg(frames[:, None], frames[None]) > 20
    assert np.corrcoef(images.reshape(400, -1))[apart].max() < 0.96
