"""Class averages and their scores, against the simulator's truth."""

import itertools

import molecules
import mrcfile
import numpy as np
import pytest
from specimens import correlation, laid, make_specimen, run_stages

from mfvdm_cli.classes.grouping import compute_path_lengths, find_compact_groups
from mfvdm_cli.classes.partition import cluster_views, place_cell_centres
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.steerable.clustering import assign


@pytest.fixture(scope="module")
def typical(tmp_path_factory, sample_map):
    settings = {"count": 1500, "box": 48, "snr": 0.12}
    microscope = {"ctf": True, "shift_px": 2, "colored_noise": True, "contrast_spread": 0.2}
    specimen = make_specimen(tmp_path_factory.mktemp("typical"), [sample_map], **settings, **microscope)
    return specimen, *run_stages(specimen.picks, classes=30)


def test_refinement_finds_views_angles_and_one_centre(typical):
    specimen, initial, refined, _ = typical
    assert 0.67 < specimen.near(initial) < 0.88 and specimen.near(refined) > 0.87
    assert specimen.median_angle_error_deg(refined) < 2
    assert specimen.median_origin_error_px(refined.origins_angstrom) < 0.6
    assert (refined.scores > 0.5).mean() > 0.96
    assert (np.diff(refined.affinities, axis=1) <= 0).all()
    assert (refined.neighbors != np.arange(1500)[:, None]).all()


def test_poses_lay_clean_projections_on_their_averages(typical, sample_map, tmp_path):
    specimen, _, _, classes = typical
    twin = make_specimen(tmp_path, [sample_map], count=1500, box=48, snr=np.inf)
    np.testing.assert_allclose(twin.frames, specimen.frames, atol=1e-4)
    clean = mrcfile.read(tmp_path / "particles.mrcs")
    offsets_px = classes.origins_angstrom / specimen.pixel_size_angstrom - specimen.origins_px
    fits = [
        correlation(laid(clean[i], classes.psi_deg[i], offsets_px[i]), classes.averages[classes.labels[i]])
        for i in range(200)
    ]
    assert np.mean(fits) > 0.89


def test_classes_are_centred_compact_balanced_and_sorted(typical):
    specimen, _, _, classes = typical
    mass = np.maximum(classes.averages, 0.1 * classes.averages.max()) - 0.1 * classes.averages.max()
    centres = np.einsum("kyx,ayx->ka", mass, np.indices((48, 48)) - 24) / mass.sum(axis=(1, 2))[:, None]
    assert np.abs(centres[classes.reliable]).max() < 1.75  # junk is summed as picked
    views = specimen.frames[:, 2]
    means = np.array([views[classes.labels == label].mean(axis=0) for label in range(30)])
    cosines = np.sum(views * means[classes.labels], axis=1) / np.linalg.norm(means, axis=1)[classes.labels]
    assert np.degrees(np.arccos(np.median(cosines))) < 19  # 30 equal caps would give 15
    assert 1 / np.sum((classes.counts / 1500) ** 2) > 24
    assert (np.diff(classes.class_scores) <= 0).all() and classes.reliable.sum() >= 29


@pytest.mark.parametrize("ctf", [False, True])
def test_pure_noise_gives_no_reliable_class(tmp_path, sample_map, ctf):
    specimen = make_specimen(tmp_path, [sample_map], count=600, box=32, snr=0, ctf=ctf, colored_noise=ctf)
    _, refined, classes = run_stages(specimen.picks)
    # A score is a probability, so a rare pick of noise may pass a half by chance.
    assert not classes.reliable.any() and np.mean(refined.scores > 0.5) < 0.02 and refined.scores.max() < 0.7
    assert np.isfinite(classes.averages).all()


def test_the_resolution_stops_where_the_signal_does(tmp_path, sample_map):
    """Whatever lies past the cut is noise, so a finer figure could only come from aligning to it."""
    specimen = make_specimen(tmp_path, [sample_map], count=1200, box=48, snr=np.inf, shift_px=1)
    disc = get_half_disc(48)
    last_ring = 9
    with mrcfile.open(tmp_path / "particles.mrcs", "r+") as stack:
        signal = disc.images(disc.transform(stack.data) * (disc.radii < last_ring + 0.5))
        stack.data[:] = signal / signal.std() + np.random.default_rng(0).normal(0, 4, signal.shape)
    classes = run_stages(specimen.picks)[2]
    rings = 48 * specimen.pixel_size_angstrom / classes.resolutions_angstrom[classes.reliable]
    assert last_ring - 1.5 < np.median(rings) < last_ring + 3
    # Three sigmas of chance; and below zero, since doubt about the poses discounts only positive values.
    assert -0.1 < classes.ring_correlations[:, last_ring + 4 : 22].mean() < 0.05


def test_alignment_goes_past_the_working_box(tmp_path, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=500, box=64, snr=1, preferred=1, shift_px=1)
    classes = run_stages(specimen.picks, classes=4, working_box=24)[2]
    assert classes.averages.shape == (4, 64, 64)
    assert (
        classes.resolutions_angstrom.min() < 64 * specimen.pixel_size_angstrom / 24
    )  # twice the first limit


def test_junk_gathers_apart_and_rare_views_survive(tmp_path, sample_map):
    settings = {"count": 2000, "box": 48, "snr": 0.15, "ctf": True, "shift_px": 1.5}
    specimen = make_specimen(tmp_path, [sample_map], junk=0.15, preferred=0.5, **settings)
    _, refined, classes = run_stages(specimen.picks, classes=20)
    kept = classes.reliable[classes.labels]
    assert kept[specimen.junk].mean() < 0.25 and kept[~specimen.junk].mean() > 0.96
    assert specimen.near(refined, 5, rows=~specimen.junk & (abs(specimen.frames[:, 2, 2]) < 0.8)) > 0.85


def test_faint_particles_are_not_taken_for_junk(tmp_path, sample_map):
    settings = {"count": 1500, "box": 48, "snr": 0.035, "ctf": True, "shift_px": 1, "contrast_spread": 0.25}
    classes = run_stages(make_specimen(tmp_path, [sample_map], seed=1, **settings).picks, classes=15)[2]
    assert classes.reliable[classes.labels].mean() > 0.8


def test_a_symmetric_molecule_needs_no_symmetry_given(tmp_path):
    specimen = make_specimen(
        tmp_path, [molecules.symmetric("C4", 48)], count=800, snr=0.1, ctf=True, shift_px=1
    )
    _, refined, classes = run_stages(specimen.picks)
    assert specimen.near(refined, fold=4) > 0.93 and classes.reliable.all()


def test_two_molecules_get_classes_of_their_own(tmp_path):
    volumes = [molecules.asymmetric(48), molecules.symmetric("D2", 48, seed=1)]
    specimen = make_specimen(tmp_path, volumes, count=1000, snr=0.1, ctf=True, shift_px=1)
    classes = run_stages(specimen.picks, classes=12)[2]
    majority = sum(np.bincount(specimen.maps[classes.labels == label]).max() for label in set(classes.labels))
    assert majority > 970 and classes.reliable[classes.labels].mean() > 0.93


def test_a_long_dark_particle_in_stain_is_centred_and_stays_dark(tmp_path):
    specimen = make_specimen(tmp_path, [molecules.elongated(48)], count=800, snr=0.15, dark=True, shift_px=2)
    _, refined, classes = run_stages(specimen.picks)
    assert specimen.median_origin_error_px(refined.origins_angstrom) < 0.8
    assert classes.reliable[classes.labels].mean() > 0.97
    assert -classes.averages.min() > 4 * classes.averages.max()


def test_picks_off_by_a_fifth_of_the_box_are_centred(tmp_path, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=1200, box=48, snr=0.2, ctf=True, shift_px=4)
    _, refined, _ = run_stages(specimen.picks)
    errors_px = np.hypot(*(refined.origins_angstrom / specimen.pixel_size_angstrom - specimen.origins_px).T)
    far = (np.hypot(*specimen.origins_px.T) > 7) & (np.hypot(*specimen.origins_px.T) < 48 / 5)
    assert np.median(errors_px[far]) < 1 and specimen.near(refined) > 0.88


def test_origins_in_the_input_are_the_starting_point(tmp_path, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=600, box=48, snr=0.2, shift_px=4)
    _, refined, _ = run_stages(tmp_path / "particles.star", max_shift_angstrom=0)
    assert specimen.median_origin_error_px(refined.origins_angstrom) < 0.01
    assert specimen.near(refined, 5) > 0.82


@pytest.mark.parametrize("seed", range(3))
def test_a_few_hundred_particles_are_enough(tmp_path, seed):
    specimen = make_specimen(
        tmp_path, [molecules.asymmetric(40, seed)], seed, count=300, snr=0.3, shift_px=1.5
    )
    _, refined, classes = run_stages(specimen.picks)
    assert specimen.near(refined, 3) > 0.52  # by chance 0.025
    assert classes.reliable[classes.labels].mean() > 0.95


@pytest.mark.parametrize("seed", range(4))
def test_groups_are_the_best_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(8, 2))
    weights = rng.uniform(1, 5, 8)

    def cost(labels):
        groups = [np.asarray(labels) == label for label in set(labels)]
        centred = [(points[g] - np.average(points[g], 0, weights[g]), weights[g]) for g in groups]
        return sum(w @ np.sum(x**2, axis=1) for x, w in centred)

    found = find_compact_groups(np.sum((points[:, None] - points) ** 2, axis=2), weights, 2, rng)
    assert cost(found) == pytest.approx(min(map(cost, itertools.product(range(2), repeat=8))))


@pytest.mark.parametrize(("strays", "smallest"), [(2, range(30, 300)), (12, [12])])
def test_a_far_group_gets_a_class_only_if_it_is_large_enough_for_one(strays, smallest):
    rng = np.random.default_rng(0)
    along = np.linspace(0, 1, 600)
    points = np.vstack([np.c_[np.cos(along), np.sin(along), 0 * along], np.tile([0, 0, 1], (strays, 1))])
    vectors = (points + rng.normal(0, 0.002, points.shape)).astype(np.complex64)
    labels, _ = cluster_views(vectors, np.zeros(3, int), np.ones(len(points)), 6, 0, serial_map)
    assert np.bincount(labels, minlength=6).min() in smallest


def test_paths_follow_a_hairpin_rather_than_cross_it():
    points = np.concatenate([np.arange(60), 60 + 1j * np.arange(10), np.arange(60)[::-1] + 10j])
    paths = compute_path_lengths(abs(points[:, None] - points))
    assert paths[0, -1] == pytest.approx(130, rel=0.05)


def test_an_image_joins_the_cell_that_it_correlates_with_best_however_loose_the_others():
    rng = np.random.default_rng(0)
    frequencies = np.zeros(60, int)
    labels = rng.integers(6, size=600)
    vectors = rng.normal(size=(6, 60))[labels] + np.geomspace(0.3, 5, 600)[:, None] * rng.normal(
        size=(600, 60)
    )
    vectors = (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.complex64)
    centres = place_cell_centres(vectors, frequencies, 20, rng, serial_map)
    correlations = (vectors @ centres.T).real / np.linalg.norm(centres, axis=1)
    cells = assign(vectors, centres, frequencies, mirrors=False, mapper=serial_map).cells[:, 0]
    assert (cells == correlations.argmax(axis=1)).all()
