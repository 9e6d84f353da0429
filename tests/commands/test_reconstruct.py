"""`mfvdm reconstruct` against planted truth. Simulated molecules, 32 px."""

import re
import shutil
import subprocess

import mrcfile
import numpy as np
import pytest
import starfile
from molecules import asymmetric, symmetric
from planted_maps import plant_maps
from specimens import copy_with_far_origins, correlation, make_specimen

from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.pipeline import map_folder
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.volume.shells import compute_fsc, find_resolved_shells
from mfvdm_cli.volume.superposition import move_map, superpose
from mfvdm_cli.volume.symmetry import point_group
from mfvdm_cli.volume.verdict import map_verdict

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
CLEAR = {"count": 800, "snr": 0.4, "ctf": True, "shift_px": 1}


def classified(cli, root, volumes, classes=14, **settings):
    specimen = make_specimen(root, volumes, **(CLEAR | settings))
    cli("run", specimen.picks, "-o", root / "classes", "--classes", classes, "--threads", 1)
    return specimen


def rows_of(folder):
    return starfile.read(folder / "run_data.star")["particles"]


def maps_of(folder):
    return starfile.read(folder / "run_model.star")["model_classes"]


def placed(found, true, group="C1"):
    """The share of frames within 15 degrees of the truth, after the best turn of either hand."""
    copies = (true[:, None] @ point_group(group))[:, :, :2]
    turns = [(found[i] * [[1], [1], [hand]]).T @ true[i] for i in range(30) for hand in (1, -1)]
    overlaps = np.einsum("tnai,ngai->tng", found[:, :2] @ np.array(turns)[:, None], copies).max(axis=2)
    return np.mean(overlaps > 1 + np.cos(np.radians(15)), axis=1).max()


@pytest.fixture(scope="module")
def plain(cli, tmp_path_factory):
    root = tmp_path_factory.mktemp("plain")
    specimen = classified(cli, root, [asymmetric()], snr=0.2, junk=0.1)
    return root, specimen, cli("reconstruct", root / "classes", "-o", root / "map", "--threads", 2)


def test_poses_and_map_are_the_planted_ones(plain):
    root, specimen, outcome = plain
    assert outcome.stdout == f"{root}/map/run_class001.mrc\n"
    assert re.search(r"FSC 0.143 at [\d.]+ Å", outcome.stderr) and "likelihood" not in outcome.stderr
    assert "The map is trusted" in outcome.stderr and "hand is unknown" in outcome.stderr
    rows = rows_of(root / "map")
    good = ~specimen.junk
    assert placed(convert_euler_to_frames(rows[ANGLES].to_numpy())[good], specimen.frames[good]) > 0.8
    volume = mrcfile.read(root / "map/run_class001.mrc")
    shells = find_resolved_shells(
        compute_fsc(move_map(volume, superpose(volume, asymmetric(), 11)[0]), asymmetric()), 0.5
    )
    claimed = maps_of(root / "map").iloc[0]
    assert shells > 8
    assert claimed.rlnEstimatedResolution == pytest.approx(
        32 * specimen.pixel_size_angstrom / shells, rel=0.15
    )
    assert claimed.mfvdmSuggestedSymmetry == "C1"


def test_origins_far_from_the_middle_of_the_box_stay_within_reach(cli, tmp_path, plain):
    root, specimen, _ = plain
    copy_with_far_origins(root / "classes", root / "particles.mrcs", tmp_path / "classes")
    cli("reconstruct", tmp_path / "classes", "-o", tmp_path / "map", "--threads", 1)
    frames = convert_euler_to_frames(rows_of(tmp_path / "map")[ANGLES].to_numpy())
    good = ~specimen.junk
    assert placed(frames[good], specimen.frames[good]) > 0.7


def test_select_keeps_the_particles_and_drops_the_junk(cli, plain):
    root, specimen, _ = plain
    cli("select", root / "map", "-o", root / "clean.star")
    kept = rows_of(root / "map").rlnImageName.isin(
        starfile.read(root / "clean.star")["particles"].rlnImageName
    )
    assert f"Kept {kept.sum()} of 800 picks" in plain[2].stderr
    assert kept[~specimen.junk].mean() > 0.95
    assert kept[specimen.junk].mean() < 0.1


@pytest.mark.relion
def test_relion_makes_the_same_map_from_the_poses(cli, plain):
    root = plain[0]
    cli("select", root / "map", "-o", root / "kept.star")
    command = "relion_reconstruct --i kept.star --o again.mrc --ctf --maxres 14"
    subprocess.run(command.split(), cwd=root, check=True, capture_output=True)
    ours, theirs = (mrcfile.read(root / name) for name in ("map/run_class001.mrc", "again.mrc"))
    assert compute_fsc(ours, theirs)[2:8].min() > 0.9
    assert correlation(ours, theirs) > 0.8


def test_a_stopped_call_resumes_to_the_same_files_on_any_number_of_threads(cli, plain, monkeypatch):
    root = plain[0]
    call = ("reconstruct", plain[0] / "classes", "-o", plain[0] / "again", "--threads", 1)
    checkpoint = Runtime.checkpoint

    def interrupted(self, name, compute):
        if name == "last pass":
            raise KeyboardInterrupt
        return checkpoint(self, name, compute)

    with monkeypatch.context() as patch:
        patch.setattr(Runtime, "checkpoint", interrupted)
        assert cli(*call, status=None).status != 0
    assert not (root / "again/run_class001.mrc").exists()
    assert "pass 2 from the earlier run" in cli(*call).stderr
    assert np.array_equal(*(mrcfile.read(root / name / "run_class001.mrc") for name in ("map", "again")))
    assert rows_of(root / "again").equals(rows_of(root / "map"))
    assert "--symmetry was C1 then and is C2 now" in cli(*call, "--symmetry", "c2", status=1).stderr


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--symmetry", "X3"], 2, "--symmetry is 'X3'"),
        (["--maps", 0], 2, "--maps is 0"),
        (["--classes", 99], 2, "--classes has 99"),
        (["--classes", "1,2"], 1, "No trustworthy map was found: too few classes"),
        (["--maps", 6], 1, "too few classes"),
    ],
)
def test_what_cannot_work_is_refused_before_any_file_is_made(cli, plain, options, status, words):
    root = plain[0]
    assert words in cli("reconstruct", root / "classes", "-o", root / "no", *options, status=status).stderr
    assert not (root / "no").exists()


def test_the_classes_are_never_overwritten_nor_a_map_taken_for_classes(cli, plain):
    root = plain[0]
    outcome = cli("reconstruct", root / "classes", "-o", root / "classes", "--overwrite", status=2)
    assert "holds the classes themselves" in outcome.stderr
    assert "lists no 2D classes" in cli("reconstruct", root / "map", "-o", root / "no", status=1).stderr


SECOND_MAP = ["run_class002.mrc", "run_half1_class002_unfil.mrc", "run_half2_class002_unfil.mrc"]


@pytest.fixture
def into_folder(cli, plain, monkeypatch, tmp_path):
    """Calls `reconstruct` into `tmp_path`, with planted maps in place of the work and with no pictures."""
    plant_maps(monkeypatch)
    return lambda *more, **how: cli("reconstruct", plain[0] / "classes", "-o", tmp_path, *more, **how)


def test_as_an_external_job_it_leaves_markers_and_offers_its_maps(into_folder, cli, plain, tmp_path):
    call = ("reconstruct", "--o", f"{tmp_path}/", "--in_parts", plain[0] / "classes/run_data.star", "--j", 1)
    cli(*call, "--symmetry", "X9", status=2)
    assert [path.name for path in tmp_path.glob("RELION_JOB_*")] == ["RELION_JOB_EXIT_FAILURE"]
    for count, maps in (1, ["initial_model.mrc"]), (2, ["initial_model.mrc", "run_class002.mrc"]):
        cli(*call, "--maps", count)  # Continue with other parameters needs no --overwrite
        assert [path.name for path in tmp_path.glob("RELION_JOB_*")] == ["RELION_JOB_EXIT_SUCCESS"]
        nodes = starfile.read(tmp_path / "RELION_OUTPUT_NODES.star").set_index("rlnPipeLineNodeName")
        assert list(nodes.index[nodes.rlnPipeLineNodeType == 6]) == [str(tmp_path / name) for name in maps]
        assert nodes.rlnPipeLineNodeType[str(tmp_path / "run_data.star")] == 3


def second_map_in(folder):
    return [name for name in SECOND_MAP if (folder / name).exists()]


@pytest.mark.parametrize("more", [(), ("--overwrite",)])
def test_a_further_map_of_somebody_else_is_named_and_kept(into_folder, tmp_path, more):
    (tmp_path / SECOND_MAP[0]).write_text("a week's work")
    assert f"no part of this result: {SECOND_MAP[0]}." in into_folder(*more).stderr
    assert (tmp_path / SECOND_MAP[0]).read_text() == "a week's work"


def test_an_earlier_calls_further_map_goes_only_if_unedited_and_with_overwrite(into_folder, tmp_path):
    into_folder("--maps", 2)
    (tmp_path / SECOND_MAP[0]).write_text("sharpened")
    for path in tmp_path.glob("[!.]*"):
        if path.name not in SECOND_MAP:
            path.unlink()
    assert "--maps was 2 then" in into_folder(status=1).stderr
    assert second_map_in(tmp_path) == SECOND_MAP
    into_folder("--overwrite")
    assert second_map_in(tmp_path) == SECOND_MAP[:1]


@pytest.mark.parametrize("has_saved", [False, True])
def test_a_stopped_call_leaves_all_earlier_maps_or_none(into_folder, tmp_path, monkeypatch, has_saved):
    def stopped(prepared, classes, runtime, **_):
        if has_saved:
            runtime.checkpoint("a start", dict)
        raise KeyboardInterrupt

    into_folder("--maps", 2)
    monkeypatch.setattr(map_folder, "reconstruct_maps", stopped)
    assert into_folder("--overwrite", status=None).status != 0
    assert len(list(tmp_path.glob("run_*.mrc"))) == (0 if has_saved else 6)


def test_a_wrong_group_gives_no_trusted_map(cli, plain):
    root = plain[0]
    outcome = cli("reconstruct", root / "classes", "-o", root / "wrong", "--symmetry", "D3", "-q")
    assert "No trustworthy map was found" in outcome.stderr
    assert maps_of(root / "wrong").mfvdmVerdict[0] == "wrong_symmetry"
    best = starfile.read(root / "wrong/run_model.star")["mfvdm_symmetries"].iloc[0]
    assert best.rlnSymmetryGroup == "C1" and best.mfvdmGain > 3 * best.mfvdmGainError > 0
    assert "a map in C1 explains the particles better" in outcome.stderr
    assert "trustworthy" in cli("select", root / "wrong", "-o", root / "none.star", status=1).stderr


def test_run_finds_the_group_of_a_dark_molecule_and_sets_it_on_relions_axes(cli, tmp_path):
    specimen = make_specimen(tmp_path, [symmetric("D2")], **CLEAR, dark=True)
    outcome = cli(
        "run", specimen.picks, "-o", tmp_path / "out", "--classes", 12, "--map", "--symmetry", "auto"
    )
    assert outcome.stdout == f"{tmp_path}/out/classes.png\n{tmp_path}/out/map/run_class001.mrc\n"
    assert (
        placed(
            convert_euler_to_frames(rows_of(tmp_path / "out/map")[ANGLES].to_numpy()), specimen.frames, "D2"
        )
        > 0.9
    )
    volume = mrcfile.read(tmp_path / "out/map/run_class001.mrc")[1:, 1:, 1:]
    assert min(correlation(volume, np.flip(volume, axes)) for axes in [(0, 1), (1, 2)]) > 0.99
    assert volume.sum() < 0
    assert "D2 symmetry was imposed" in outcome.stderr and "The map is trusted" in outcome.stderr


def without_a_lobe():
    z, y, x = np.indices((32, 32, 32))
    peak = np.unravel_index(asymmetric().argmax(), z.shape)
    return asymmetric() * (
        1 - np.exp(-((z - peak[0]) ** 2 + (y - peak[1]) ** 2 + (x - peak[2]) ** 2) / 8, dtype="f4")
    )


@pytest.mark.parametrize(
    ("other", "molecules"), [(without_a_lobe(), 1), (symmetric("C3", seed=2), 2)], ids=["state", "species"]
)
def test_two_maps_part_states_and_species(cli, tmp_path, other, molecules):
    specimen = classified(cli, tmp_path, [asymmetric(), other], 24, count=1200, shares=(0.6, 0.4))
    log = cli("reconstruct", tmp_path / "classes", "-o", tmp_path / "map", "--maps", 2).stderr
    assert len(re.search("Pass 3: .* FSC 0.143 at (.*)", log)[1].split(", ")) == molecules
    labels = rows_of(tmp_path / "map").rlnClassNumber.to_numpy() - 1
    assert (
        min(
            np.mean(labels[specimen.maps == kind] == label)
            for label, kind in enumerate(np.unique(specimen.maps))
        )
        > 0.85
    )


def test_one_view_gives_no_trusted_map(cli, tmp_path):
    classified(cli, tmp_path, [asymmetric()], 6, count=400, preferred=1)
    outcome = cli("reconstruct", tmp_path / "classes", "-o", tmp_path / "map")
    assert "No trustworthy map was found" in outcome.stderr
    assert maps_of(tmp_path / "map").mfvdmVerdict[0] == "one_view"


def test_a_filament_is_refused(cli, tmp_path):
    classified(cli, tmp_path, [asymmetric(16)], 4, count=300, box=32, helix=(20, 65), helical_priors=False)
    assert (
        "show a filament" in cli("reconstruct", tmp_path / "classes", "-o", tmp_path / "map", status=1).stderr
    )


def test_the_classes_of_an_earlier_release_are_read(cli, tmp_path, repository):
    project = shutil.copytree(repository / "tests/stored/4a1366f", tmp_path / "project")
    outcome = cli("reconstruct", project / "out", "-o", project / "map", "--classes", "1-3", status=1)
    assert "too few particles. The classes hold 80 usable ones" in outcome.stderr


def test_the_verdict_names_the_first_fault():
    good = {
        "particles": 2000,
        "coverage": 1,
        "periods": 12,
        "fit": 0.9,
        "agreeing_starts": 2,
    }
    faults = [
        {},
        {"particles": 20},
        {"coverage": 0.2, "fit": 0},
        {"periods": 3},
        {"fit": 0.5},
        {"agreeing_starts": 1},
        {"standing": "beaten"},
        {"standing": "tied", "fit": 0.5},
        {"standing": "proven", "fit": 0.5},
    ]
    verdicts = ["trusted", "few_particles", "one_view", "no_detail", "poor_fit", "starts_differ"]
    verdicts += ["wrong_symmetry", "unproven_symmetry", "trusted"]
    assert [map_verdict(**(good | fault)) for fault in faults] == verdicts
