import numpy as np
import pytest
from planted_maps import lumps, projected
from specimens import laid

from mfvdm_cli.imaging.geometry import convert_euler_to_frames, draw_uniform_frames, find_in_plane_angles_deg
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.volume.directions import draw_view_lattice, estimate_poses, rotate_frames_in_plane
from mfvdm_cli.volume.eigenviews import estimate_spectral_frames
from mfvdm_cli.volume.symmetry import point_group


@pytest.mark.parametrize("symmetry", ["C1", "C3", "D2", "D7", "T", "O", "I"])
def test_distinct_frames_and_their_copies_leave_no_gap(symmetry):
    rng = np.random.default_rng(0)
    group = point_group(symmetry)
    frames = draw_view_lattice(2400, group, rng)
    copies = (frames @ group[:, None])[:, :, 2].reshape(-1, 3)
    gaps_deg = np.degrees(np.arccos(np.abs(draw_uniform_frames(500, rng)[:, 2] @ copies.T).max(axis=1)))
    assert len(frames) == pytest.approx(2400 / len(group), rel=0.15)
    assert gaps_deg.max() < np.degrees(np.sqrt(2 * np.pi / 2400)) * 2**0.5  # a cell's diagonal, at a seam


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_turned_frame_shows_the_turned_projection(mirrored):
    points = lumps(0, 9, count=12)
    frame = draw_uniform_frames(1, np.random.default_rng(1))
    image = projected(points, frame, np.zeros((1, 2)), 33)[0]
    turned = rotate_frames_in_plane(frame, np.array([mirrored]), np.radians([50.0]))
    expected = laid(image[::-1] if mirrored else image, 50)
    np.testing.assert_allclose(projected(points, turned, np.zeros((1, 2)), 33)[0], expected, atol=0.05)
    assert np.linalg.det(turned[0]) == pytest.approx(1)


def test_the_likeliest_pose_is_the_mean_of_the_heaviest_peak_among_symmetric_copies():
    frames = convert_euler_to_frames(np.array([[0, 120, 0], [20, 58, 0], [20 + 180, 62, 0]]))
    matches = Matches.certain(np.zeros(1), np.zeros(1), np.zeros(1), np.zeros((1, 2)))
    # With three frames, these templates all belong to the second map.
    matches.templates[0, :3] = [3, 4, 5]
    matches.weights[0, :3] = [0.4, 0.3, 0.3]
    matches.pose_origins_px[0, 1:3] = [2, -1]
    poses = estimate_poses(matches, frames, point_group("C2"))
    expected = convert_euler_to_frames(np.array([20, 60, 0])) @ point_group("C2")
    assert np.abs(poses.frames[0] - expected).max(axis=(1, 2)).min() < 1e-3
    assert poses.labels[0] == 1
    assert poses.probabilities[0] == pytest.approx(0.6, abs=0.01)
    np.testing.assert_allclose(poses.origins_px[0], [2, -1], atol=1e-3)


def test_the_spectrum_of_a_true_graph_gives_the_frames_of_the_classes():
    rng = np.random.default_rng(0)
    frames = draw_uniform_frames(3000, rng)
    classes = draw_view_lattice(40, point_group("C1"), rng)
    classes = np.concatenate(
        [classes, rotate_frames_in_plane(classes, np.ones(len(classes), bool), np.zeros(1))]
    )
    labels = (frames[:, 2] @ classes[:, 2].T).argmax(axis=1)
    cosines = frames[:, 2] @ frames[:, 2].T
    rows = np.argsort(-np.abs(cosines), axis=1)[:, 1:60]
    mirrored = np.take_along_axis(cosines, rows, axis=1) < 0
    graph = Neighbors(
        rows, mirrored, np.radians(find_in_plane_angles_deg(frames[:, None], frames[rows], mirrored)), rows
    )
    angles_rad = np.radians(find_in_plane_angles_deg(classes[labels], frames))
    found = estimate_spectral_frames(np.arange(3000), graph, labels, angles_rad, len(classes))
    left, _, right = np.linalg.svd(np.einsum("kai,kaj->ij", found[:, :2], classes[:, :2]))
    assert np.median(np.abs(found[:, :2] @ left @ right - classes[:, :2]).max(axis=(1, 2))) < 0.15
