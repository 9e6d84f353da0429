"""`select --reference` and `--balance`, on classes that are planted from a simulation's truth."""

import re
import tracemalloc
from dataclasses import replace

import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from planted_classes import planted_classification
from specimens import VOXEL_ANGSTROM, copy_with_far_origins, correlation, make_specimen

from mfvdm_cli import api
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.statistics import sum_sufficient_statistics
from mfvdm_cli.pipeline.reference import judge_by_reference, open_reference
from mfvdm_cli.selection.balance import balance_views
from mfvdm_cli.selection.class_likeness import ClassMeans, align_to_templates
from mfvdm_cli.selection.judging import ReferenceJudge
from mfvdm_cli.selection.known_views import map_views
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.steerable.rotation import compute_cross_spectra
from mfvdm_cli.store.result_files import ResultFiles
from mfvdm_cli.volume.coverage import spread_over_half_sphere
from mfvdm_cli.volume.projection import make_projector

BOX = 32
VIEWS = 24


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Two molecules and junk. Each molecule has its own classes, but every tenth pick is in a wrong one.

    The verdicts are as wrong as can be: only the second molecule's classes are reliable.
    """
    folder = tmp_path_factory.mktemp("mixed")
    volumes = [molecules.asymmetric(BOX), molecules.symmetric("C2", BOX, seed=1)]
    settings = {"count": 800, "snr": 0.3, "ctf": True, "shift_px": 1.0, "junk": 0.15, "dark": True}
    specimen = make_specimen(folder, volumes, **settings)
    first, second = (planted_classification(folder / f"map{n}.mrc", folder, VIEWS)[0] for n in range(2))
    labels = first.labels + VIEWS * ((specimen.maps == 2) ^ (np.arange(800) % 10 == 0))
    by_class = {
        name: np.concatenate([value, getattr(second, name)])
        for name, value in vars(first).items()
        if np.shape(value)[:1] == (VIEWS,)
    }
    by_class["averages"] *= -1
    by_class["reliable"][:VIEWS] = False
    (folder / "out").mkdir()
    write_class2d(
        folder / "out", api.open_particles(specimen.picks), replace(first, labels=labels, **by_class)
    )
    return folder, specimen


def kept_of(path, count=800):
    return np.isin(np.arange(count), api.open_particles(path).images.indices)


def test_a_map_of_the_other_hand_and_scale_finds_its_molecule_and_changes_no_pose(cli, tmp_path, mixed):
    folder, specimen = mixed
    volume = np.pad(molecules.asymmetric(48)[::-1], [(2, 10), (6, 6), (11, 1)]) * 40 + 7
    reference = molecules.write_map(tmp_path / "known.mrc", volume, VOXEL_ANGSTROM * BOX / 48)
    outcome = cli(
        "select", folder / "out", "-o", tmp_path / "a.star", "--reference", reference, "--threads", 1
    )
    kept = kept_of(tmp_path / "a.star")
    wanted = specimen.maps == 1
    assert kept[wanted].mean() > 0.93 and kept[~wanted].mean() < 0.1
    assert kept[::10][wanted[::10]].mean() > 0.7  # These sit among the other molecule.
    assert (
        re.search(rf"classes: 1-[-\d,]*{VIEWS - 2}\n", outcome.stderr)
        and (tmp_path / "a_reference.png").is_file()
    )
    before, after = (
        starfile.read(path)["particles"] for path in (folder / "out/run_data.star", tmp_path / "a.star")
    )
    poses = ["rlnClassNumber", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]
    np.testing.assert_array_equal(after[poses], before[poses][kept])
    assert after.mfvdmReferenceScore.min() >= 0.5


def test_a_lowered_least_score_keeps_picks_when_none_reaches_even_odds(cli, tmp_path, mixed, monkeypatch):
    def doubtful(judge, comparison):
        scores = np.where(np.arange(800) < 100, 0.4, 0.1)
        return 4 * np.log(scores / (1 - scores)), np.zeros(800, int)

    monkeypatch.setattr(ReferenceJudge, "log_odds", doubtful)
    call = "select", mixed[0] / "out", "-o", tmp_path / "a.star", "--reference", mixed[0] / "map0.mrc"
    cli(*call, "--min-reference-score", 0.3, "--threads", 1)
    assert np.flatnonzero(kept_of(tmp_path / "a.star")).tolist() == list(range(100))


def test_an_earlier_runs_reliable_classes_find_theirs_and_are_laid_on_the_classes(mixed, runtime):
    folder, specimen = mixed
    judgement = judge_by_reference(
        ResultFiles(folder / "out"), open_reference(folder / "out", print), None, runtime
    )
    kept = judgement.picks.scores > 0.5
    wanted = specimen.maps == 2
    assert kept[wanted].mean() > 0.84 and kept[~wanted].mean() < 0.15
    averages = -judgement.views.images
    assert np.median(list(map(correlation, averages, judgement.matches[VIEWS:]))) > 0.9


def test_the_picks_add_what_the_map_lacks(tmp_path, mixed, runtime, monkeypatch):
    volume = molecules.asymmetric(BOX)
    seen = []
    complete_reference = ReferenceJudge.complete_reference
    part = volume * (np.arange(BOX) < 22)[:, None, None]

    def spy(judge, comparison):
        seen.extend([judge, comparison.templates, complete_reference(judge, comparison)])
        return seen[-1]

    monkeypatch.setattr(ReferenceJudge, "complete_reference", spy)
    viewer = open_reference(molecules.write_map(tmp_path / "part.mrc", part, VOXEL_ANGSTROM), print)
    picks = judge_by_reference(ResultFiles(mixed[0] / "out"), viewer, None, runtime).picks
    assert np.mean(picks.scores[mixed[1].maps == 1] > 0.5) > 0.9
    judge, before, after = seen
    truth = -judge.operator.project(volume, judge.views.frames[::20])
    fits = [
        align_to_templates(after.basis, truth, views).correlations.mean()
        for views in (before, after.templates)
    ]
    assert 1 - fits[1] < 0.86 * (1 - fits[0])


def test_another_molecule_is_said_to_be_so(cli, tmp_path, mixed):
    places = np.random.default_rng(0).normal(size=(60, 3)).repeat(5, axis=0)
    places *= 35 / np.linalg.norm(places, axis=1, keepdims=True)  # A hollow shell of the molecules' size.
    lines = (
        f"ATOM  {n:5d}  CA  GLY A{n:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00           C\n"
        for n, (x, y, z) in enumerate(places)
    )
    (tmp_path / "other.pdb").write_text("".join(lines))
    call = "select", mixed[0] / "out", "-o", tmp_path / "a.star", "--reference", tmp_path / "other.pdb"
    assert "The sample is something else than" in cli(*call, "--threads", 1, status=1).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a_reference.png", "other.pdb"]


@pytest.mark.parametrize(
    ("volume", "voxel_size", "words"),
    [
        (molecules.asymmetric(16), 0, "no pixel size"),
        (np.ones((16,) * 3, np.float32), 4, "everywhere"),
        (molecules.asymmetric(16), 400, "pixel size of 400 Å"),
        (molecules.asymmetric(16), 0.02, "pixel size of 0.02 Å"),
    ],
)
def test_a_useless_map_is_refused_at_once(cli, tmp_path, mixed, volume, voxel_size, words):
    reference = molecules.write_map(tmp_path / "a.mrc", volume, voxel_size)
    stderr = cli(
        "select", mixed[0] / "out", "-o", tmp_path / "a.star", "--reference", reference, status=1
    ).stderr
    assert words in stderr and "Preparing" not in stderr


def test_a_coarse_map_in_a_wide_box_is_enlarged_only_where_the_images_lie():
    """The whole map would have 800 px a side, and take 2 GB."""
    z, y, x = np.indices((100,) * 3) - np.array([30, 55, 61])[:, None, None, None]
    ball = np.exp(-(x**2 + y**2 + z**2) / 2).astype(np.float32)
    tracemalloc.start()
    try:
        views = map_views(ball, 1 / 8, 64, np.random.default_rng(0))
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    y, x = np.indices((64, 64)) - 32
    assert correlation(views.images[0], np.exp(-(x**2 + y**2) / 2 / 8**2)) > 0.99


@pytest.mark.parametrize("space_group", [0, 1])
def test_averages_in_a_file_named_mrc_are_the_views(tmp_path, mixed, space_group):
    averages = mrcfile.read(mixed[0] / "out/run_classes.mrcs")[:10]
    messages = []
    with mrcfile.new(tmp_path / "templates.mrc", averages) as stack:
        stack.voxel_size = VOXEL_ANGSTROM
        stack.header.ispg = space_group
    molecule = open_reference(tmp_path / "templates.mrc", messages.append)
    views = molecule.views(BOX, VOXEL_ANGSTROM, np.random.default_rng(0))
    assert len(views.images) == 10 and correlation(views.images, -averages) > 0.999
    assert "10 class averages" in messages[0]


def test_origins_are_searched_around_the_tables_however_far_those_are_from_zero(tmp_path, mixed, runtime):
    folder, specimen = mixed
    copy_with_far_origins(folder / "out", folder / "particles.mrcs", tmp_path / "out")
    molecule = open_reference(folder / "map0.mrc", print)
    kept = judge_by_reference(ResultFiles(tmp_path / "out"), molecule, None, runtime).picks.scores > 0.5
    assert kept[specimen.maps == 1].mean() > 0.85 and kept[specimen.maps != 1].mean() < 0.15


def test_faint_picks_cannot_tell_and_do_not_deny_their_own_molecule(cli, tmp_path):
    specimen = make_specimen(tmp_path, [molecules.asymmetric(BOX)], count=200, snr=0.001)
    classification = planted_classification(tmp_path / "map0.mrc", tmp_path, VIEWS)[0]
    write_class2d(tmp_path, api.open_particles(specimen.picks), classification)
    call = "select", tmp_path, "-o", tmp_path / "a.star", "--reference", tmp_path / "map0.mrc"
    stderr = cli(*call, "--threads", 1, status=1).stderr
    assert "The data cannot tell" in stderr and "is something else" not in stderr
    assert (tmp_path / "a_reference.png").is_file() and not (tmp_path / "a.star").exists()


def test_noise_that_was_aligned_to_templates_promises_no_match():
    """Each class holds 500 images of noise, turned to fit its template, and so shows that template."""
    rng = np.random.default_rng(0)
    basis = build_fourier_bessel_basis(24, 11, 8)
    count = 2000
    size = len(basis.functions)
    spectra = basis.disc.transform(rng.normal(size=(count, 24, 24)).astype(np.float32))[:, :size]
    images = basis.expand(spectra, np.zeros((count, 2), np.float32))
    rows = np.arange(count)
    labels = rows % 4
    plain = np.zeros(count, bool)
    templates = images[:4]
    angles_rad = find_best_angles(
        compute_cross_spectra(images, templates, basis.frequencies, rows, labels, plain)
    )[0]
    origins_px = np.zeros((count, 2), np.float32)
    ctf_power = np.ones((count, basis.disc.ring_count), "f4")
    poses = Matches.certain(labels, plain, angles_rad, origins_px)
    classes = ClassMeans(basis, sum_sufficient_statistics(basis, 4, spectra, ctf_power, poses, origins_px))
    assert classes.match_templates(templates).correlations.min() > 0.8
    assert classes.estimate_attainable_correlations().max() == 0


def test_balancing_thins_a_view_that_is_spread_over_classes_of_the_usual_size():
    """Twenty classes lie within a few degrees of one view, and twenty are spread evenly."""
    rng = np.random.default_rng(0)
    x, y, z = spread_over_half_sphere(20).T
    even = np.degrees([np.arctan2(y, x), np.arccos(z)]).T
    angles = np.column_stack([np.r_[rng.normal([40, 80], 3, (20, 2)), even], rng.uniform(0, 360, 40)])
    images = make_projector(molecules.asymmetric(48)).images(convert_euler_to_frames(angles))
    views = np.arange(4000) % 40
    scores = rng.random(4000)
    kept = balance_views(images, 16, 2, views, scores)
    assert kept[views < 20].mean() < 0.2 and kept[views >= 20].mean() > 0.85
    assert scores[kept & (views == 0)].min() > scores[~kept & (views == 0)].max()
    assert balance_views(images, 16, 2, views[views >= 20], scores[views >= 20]).mean() > 0.93


def test_balancing_by_the_command(cli, tmp_path):
    specimen = make_specimen(tmp_path, [molecules.asymmetric(BOX)], count=600, snr=1.0, preferred=0.5)
    classification, views = planted_classification(tmp_path / "map0.mrc", tmp_path, 26)
    write_class2d(tmp_path, api.open_particles(specimen.picks), classification)
    assert "Balancing left out" in cli("select", tmp_path, "-o", tmp_path / "a.star", "--balance").stderr
    kept = kept_of(tmp_path / "a.star", 600)
    common = np.abs(views[:, 2]) > np.cos(np.radians(30))
    assert kept[common].mean() < 0.72 and kept[~common].mean() > 0.78
