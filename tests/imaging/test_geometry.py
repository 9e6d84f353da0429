"""Euler angles, frames and the angles between views, against SciPy and against images."""

import molecules
import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from mfvdm_cli.imaging import geometry
from mfvdm_cli.volume.projection import make_projector


def test_frames_are_passive_zyz_rotations():
    euler_deg = np.random.default_rng(0).uniform(-180, 180, (50, 3))
    expected = Rotation.from_euler("ZYZ", euler_deg, degrees=True).as_matrix().swapaxes(1, 2)
    np.testing.assert_allclose(geometry.convert_euler_to_frames(euler_deg), expected, atol=1e-12)


@pytest.mark.parametrize("tilt_deg", [0, 1e-7, 37, 90, 180])
def test_euler_angles_restore_the_frame_even_at_the_poles(tilt_deg):
    euler_deg = np.random.default_rng(1).uniform(-180, 180, (50, 3))
    euler_deg[:, 1] = tilt_deg
    frames = geometry.convert_euler_to_frames(euler_deg)
    np.testing.assert_allclose(
        geometry.convert_euler_to_frames(geometry.convert_frames_to_euler(frames)), frames, atol=1e-9
    )


def test_haar_frames_are_uniform():
    frames = geometry.draw_uniform_frames(5000, np.random.default_rng(2))
    # Every entry of a uniform rotation is uniform, and its angle has the distribution (t - sin t) / pi.
    for entry in frames.reshape(-1, 9).T:
        assert stats.kstest(entry, "uniform", (-1, 2)).pvalue > 1e-3
    angles_rad = Rotation.from_matrix(frames).magnitude()
    assert stats.kstest(angles_rad, lambda t: (t - np.sin(t)) / np.pi).pvalue > 1e-3


def test_view_angles_ignore_psi_and_reverse_under_a_mirror():
    frame = geometry.convert_euler_to_frames([20, 30, 40])
    neighbors = geometry.convert_euler_to_frames([[20, 55, -70]] * 2)
    np.testing.assert_allclose(geometry.view_angles_deg(frame, neighbors, np.array([False, True])), [25, 155])


def test_the_opposite_view_is_the_image_with_y_reversed():
    projector = make_projector(molecules.asymmetric(33))
    frames = geometry.draw_uniform_frames(4, np.random.default_rng(3))
    images = projector.images(frames)
    opposite = projector.images(geometry.mirror_frames(frames))
    np.testing.assert_allclose(opposite, images[:, ::-1], atol=0.01 * images.max())


@pytest.mark.parametrize("box", [32, 33])
@pytest.mark.parametrize("mirrored", [False, True])
def test_mirroring_then_turning_lays_a_neighbour_on_its_particle(box, mirrored):
    frame, neighbor = geometry.convert_euler_to_frames([[20, 60, 15], [21, 61, -100]])
    neighbor = geometry.mirror_frames(neighbor) if mirrored else neighbor
    image, neighbor_image = make_projector(molecules.asymmetric(box)).images(np.array([frame, neighbor]))
    angle = np.radians(geometry.find_in_plane_angles_deg(frame, neighbor, mirrored))

    y, x = np.indices((box, box)) - box // 2
    # Each pixel is traced back to its place in the neighbour. Complex numbers rotate from +x towards +y.
    source = (x + 1j * y) * np.exp(-1j * angle)
    source = source.conj() if mirrored else source
    laid = ndimage.map_coordinates(neighbor_image, [source.imag + box // 2, source.real + box // 2])
    assert np.corrcoef(laid.ravel(), image.ravel())[0, 1] > 0.998
