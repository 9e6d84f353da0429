"""`mfvdm run --update` and `--watch`: accuracy, lasting class numbers, changed input and kills."""

import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from growing import BOX, CLASSES, EARLY, FEW_KEPT, FIRST, LATE, watched
from molecules import WIDTH_ANGSTROM
from specimens import correlation, laid

from mfvdm_cli.api import open_particles, read_graph
from mfvdm_cli.classes import framing
from mfvdm_cli.files.live.state import read_state
from mfvdm_cli.files.relion.model import read_run_id
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.matching.discovery import add_new_templates
from mfvdm_cli.pipeline.run import OUTPUTS

STORED = Path(__file__).parent.parent / "stored"


@np.errstate(invalid="ignore")  # a class may have none
def pose_errors(session):
    """(n,) degrees and pixels from each row's true frame and centre, as laid, to its class's at first."""
    table = session.rows()
    truth = session.early
    turns = np.exp(1j * np.radians(table.rlnAnglePsi.to_numpy()))
    labels = table.rlnClassNumber.to_numpy()
    axes = (truth.frames[:, 0] + 1j * truth.frames[:, 1]) * turns[:, None]
    origins_px = table[["rlnOriginXAngst", "rlnOriginYAngst"]].to_numpy() / truth.pixel_size_angstrom
    centres = (origins_px - truth.origins_px) @ [1, 1j] * turns
    mates = labels[:, None] == labels[:FIRST]
    means = mates @ axes[:FIRST]
    cosines = np.sum(axes * means.conj(), axis=1).real / np.sqrt(2) / np.linalg.norm(means, axis=1)
    return np.degrees(np.arccos(cosines.clip(-1, 1))), np.abs(
        centres - mates @ centres[:FIRST] / mates.sum(axis=1)
    )


def assert_new_rows_fit_like_the_first(session):
    for errors, most in zip(pose_errors(session), (45, 0.6), strict=True):
        assert np.nanmedian(errors[FIRST:]) < min(1.8 * np.median(errors[:FIRST]), most)


def new_views(session):
    """The numbers of the classes that were opened for something other than junk."""
    kinds = read_state(session.out).book.kinds
    return [number + 1 for number in range(CLASSES, len(kinds)) if kinds[number] == "particle"]


def assert_whole(session, count):
    classes = starfile.read(session.out / "run_model.star")["model_classes"]
    sizes = np.bincount(session.labels(), minlength=len(classes) + 1)[1:]
    np.testing.assert_allclose(classes.rlnClassDistribution, sizes / count, atol=1e-6)
    assert len(mrcfile.read(session.out / "run_classes.mrcs")) == len(classes)
    for name, width in ("initial.npz", 50), ("refined.npz", 10):
        graph_file = read_graph(session.out / name)
        graph = graph_file.graph
        assert graph_file.source == session.table and graph.neighbors.shape == (count, width)
        assert (np.diff(graph.affinities, axis=1) <= 0).all()
        per_row = [key for key in graph_file.extras if not key.startswith(("template", "spectrum"))]
        assert {len(graph_file.extras[key]) for key in per_row} == {count}


@pytest.mark.usefixtures("one_noise_spectrum")
def test_added_rows_are_as_good_as_the_first_whose_stack_is_not_read(session, cli):
    before = session.rows()
    session.spoil_images(np.r_[1:FIRST, 250])
    cli(*session.update(280, *FEW_KEPT))
    session.spoil_images(slice(1, 280))
    stderr = cli(
        *session.update(EARLY, *FEW_KEPT)
    ).stderr  # a quarter more, but no longer with every image at hand
    assert (
        "Round" not in stderr
        and "1 image is set aside for NaN, no variance or wild pixels: row 251 " in stderr
    )

    assert_whole(session, EARLY)
    poses = ["rlnClassNumber", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]
    np.testing.assert_allclose(session.rows()[poses][:FIRST], before[poses], atol=1e-3)
    new = np.setdiff1d(np.arange(FIRST, EARLY), [250])
    graph = read_graph(session.out / "refined.npz").graph
    assert_new_rows_fit_like_the_first(session)
    near_of_first = session.early.near(graph, 3, rows=np.arange(FIRST))
    assert near_of_first > 0.5 and session.early.near(graph, 3, rows=new) > near_of_first - 0.21
    assert session.early.median_angle_error_deg(graph, 3) < 5 and (graph.neighbors[250] == -1).all()
    state = read_state(session.out)
    assert len(state.kept.rows) == 200 and not new_views(session)
    # Each usable image is in the sums once, whether or not it is still kept.
    disc = get_half_disc(BOX)
    ctf = open_particles(session.table).ctf[np.arange(EARLY) != 250]
    gains = ctf.evaluate(disc.kx / WIDTH_ANGSTROM, disc.ky / WIDTH_ANGSTROM) / disc.from_rings(
        state.sums.ctf_rms
    )
    powers = disc.ring_means(gains**2).sum(axis=0)
    np.testing.assert_allclose(state.sums.ctf_power.sum(axis=(0, 1))[3:], powers[3:], rtol=0.04)
    assert np.abs(np.diff(state.sums.ctf_power[:, :, 5], axis=1)).max() < 6


def test_relearning_keeps_the_class_numbers_and_the_other_commands_take_its_files(session, cli):
    images = mrcfile.read(session.folder / "a.mrcs")
    before = session.labels()
    run_id = session.run_id()
    session.spoil_images(slice(1, FIRST))
    stderr = cli(*session.update(EARLY)).stderr
    assert session.run_id() == run_id
    assert "Round 1" in stderr and "Warning" not in stderr and not new_views(session)
    assert_whole(session, EARLY)
    assert np.mean(session.labels()[:FIRST] == before) > 0.59
    assert_new_rows_fit_like_the_first(session)
    mrcfile.write(session.folder / "a.mrcs", images, overwrite=True)
    cli("average", session.out / "refined.npz", "-o", session.folder / "again", "--classes", 2)
    cli("select", session.out, "-o", session.folder / "kept.star", "--classes", 3)
    assert len(starfile.read(session.folder / "kept.star")["particles"]) == np.sum(session.labels() == 3)


@pytest.mark.parametrize("growth", [1.0, 9.0], ids=["relearnt", "added"])
def test_a_molecule_that_comes_late_gets_a_class_with_a_new_number(growth, session, cli):
    before = session.labels()
    stderr = cli(*session.update(EARLY + 35, "--schedule", f"relearn_growth={growth}")).stderr
    opened = new_views(session)
    assert re.search(rf"New classes: [-\d, ]*\b{opened[0]}\b", stderr)
    cli(*session.update(EARLY + LATE, "--schedule", "relearn_growth=9"))
    labels = session.labels()
    assert new_views(session) == opened and np.mean(labels[:FIRST] == before) > 0.65
    assert np.isin(labels[EARLY:], opened).mean() > 0.9 and np.isin(labels[:EARLY], opened).mean() < 0.02
    assert starfile.read(session.out / "run_model.star")["model_classes"].mfvdmReliable[opened[0] - 1]


def test_added_rows_are_searched_for_rare_molecules_and_keep_what_the_search_finds(session, cli, monkeypatch):
    """The real search needs hundreds of picks of junk, so a stand-in moves its rows to the first template."""
    searches = []

    def search(images, fit, rows, sample_size, context):
        searches.append((images.rows[rows].tolist(), sample_size))
        templates = fit.matches.templates.copy()
        assert templates[rows].any()
        templates[rows] = 0
        return replace(fit, matches=replace(fit.matches, templates=templates))

    before = read_graph(session.out / "refined.npz").extras["pose_templates"]
    monkeypatch.setattr(f"mfvdm_cli.pipeline.live.update.{add_new_templates.__name__}", search)
    cli(*session.update(FIRST + 5, *FEW_KEPT))
    after = read_graph(session.out / "refined.npz").extras["pose_templates"]
    assert searches == [(list(range(FIRST, FIRST + 5)), 200)]  # The templates were made from 200 images.
    np.testing.assert_array_equal(after[:FIRST], before)
    assert len(after) == FIRST + 5 and not after[FIRST:].any()


def test_an_update_measures_the_added_picks_and_leaves_the_earlier_measures(session, cli):
    path = session.out / "refined.npz"
    before = read_graph(path).extras["pick_measures"]
    cli(*session.update(FIRST + 5, *FEW_KEPT))
    after = read_graph(path).extras["pick_measures"]
    np.testing.assert_array_equal(after[:FIRST], before)
    assert after.shape == (FIRST + 5, 8) and np.isfinite(after[FIRST:]).all()


def test_relearning_leaves_each_class_as_it_stood(session, cli, monkeypatch):
    def askew(shapes, *others):  # as the moments of a round class may come out
        return upright(shapes._replace(axes=shapes.axes * np.exp(2j)), *others)

    upright = framing.choose_turns
    before = session.rows()
    averages = mrcfile.read(session.out / "run_classes.mrcs")
    monkeypatch.setattr(framing, "choose_turns", askew)
    assert "Round 1" in cli(*session.update(EARLY)).stderr
    after = session.rows()[:FIRST]
    turns_deg = (after.rlnAnglePsi - before.rlnAnglePsi)[after.rlnClassNumber == before.rlnClassNumber]
    assert np.quantile(np.abs((turns_deg + 180) % 360 - 180), 0.8) < 10
    renewed = mrcfile.read(session.out / "run_classes.mrcs")
    filled = [pair for pair in zip(averages, renewed, strict=False) if all(map(np.any, pair))]
    assert len(filled) >= CLASSES - 1 and np.median([correlation(*pair) for pair in filled]) > 0.97


def with_another_defocus(lines):
    return [*lines[:6], re.sub(r"\b\d{5}\.\d+", "12345", lines[6], count=1), *lines[7:]]


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda lines: lines[FIRST:], f"lists none of the {FIRST} images that it has classified"),
        (lambda lines: with_another_defocus(lines)[3:], "the defocus U of row 4 (7@a.mrcs) was "),
        (with_another_defocus, "the defocus U of row 7 (7@a.mrcs) was "),
    ],
)
def test_a_changed_old_row_is_explained_and_costs_nothing(edit, words, session, cli):
    before = session.files()
    session.table.write_text(session.head + "".join(edit(session.lines[:260])))
    stderr = cli(*session.update(), status=1).stderr
    assert words in stderr and "--overwrite" in stderr and session.files() == before


def test_overwrite_starts_again_only_when_it_must(session, cli):
    before = session.files()
    assert "no new rows" in cli(*session.update(FIRST, "--overwrite")).stderr and session.files() == before
    run_id = session.run_id()
    session.write(others := session.lines[FIRST:][:40])
    assert "Starting again" in cli(*session.update(None, "--overwrite")).stderr
    assert session.run_id() != run_id
    assert len(session.labels()) == 40 and len(read_state(session.out).kept.rows) == 40
    session.write(others + session.lines[:5])
    cli(*session.update())  # too few more to learn from, but the lists of neighbours must grow
    assert read_graph(session.out / "initial.npz").graph.neighbors.shape == (45, 44)

    plain = ("run", session.table, "-o", session.out, "--classes", 2)
    assert "Add --update" in cli(*plain, status=1).stderr
    cli(*plain, "--overwrite")
    assert set(os.listdir(session.out)) == {*OUTPUTS, ".mfvdm-run.json"}
    session.update(50)
    assert "add --update" in cli(*plain, status=1).stderr


def test_a_stack_that_was_written_again_is_noticed(session, cli):
    session.spoil_images(0)
    assert "row 1 (000001@a.mrcs) has been written again" in cli(*session.update()).stderr


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("run_data.star", "run_data.star was changed since"),
        ("refined.npz", "refined.npz was changed since"),
        (".mfvdm-live/state.npz", "state.npz is damaged"),
        (".mfvdm-live/images.raw", "images.raw is missing or cut short"),
    ],
)
def test_an_edited_or_damaged_file_is_named_and_kept(name, words, session, cli):
    (session.out / name).write_text("edited")
    assert words in cli(*session.update(260), status=1).stderr
    assert (session.out / name).read_text() == "edited"


@pytest.mark.parametrize(
    ("more", "status", "words"),
    [
        (("--classes", 5), 1, f"--classes was {CLASSES} then and is 5 now"),
        (("--no-ctf",), 1, "--no-ctf was off then and is on now"),
        (("--rounds", 0), 2, "--rounds 0 learns no templates"),
        (("--watch", 0), 2, "--watch is 0"),
        (("--watch", 1, "--stop-after", "nan"), 2, "--stop-after is nan"),
        (("--stop-after", 5), 2, "add --update --watch"),
    ],
)
def test_a_wrong_option_is_named(more, status, words, started, cli):
    assert words in cli(*started.update(None, *more), status=status).stderr


def test_a_kill_at_any_moment_leaves_the_old_results_or_the_new(session, cli, monkeypatch, tmp_path):
    def after_a_copy(source, target):  # what SIGKILL would leave before each change of a name
        remains.append(shutil.copytree(session.out, tmp_path / f"killed{len(remains)}"))
        rename(source, target)

    def restored(folder):
        shutil.rmtree(session.out)
        shutil.copytree(folder, session.out)

    cli(*session.update(245, *FEW_KEPT))  # Kept images are then being replaced too.
    old = session.files()
    remains = []
    rename = os.replace
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", after_a_copy)
        cli(*session.update(260, *FEW_KEPT))
    new = session.files()
    committed = [(left / ".mfvdm-next/.mfvdm-run.json").exists() for left in remains]
    assert committed == sorted(committed) and 5 < sum(committed) < len(committed) - 5
    for left, is_committed in zip(remains, committed, strict=True):
        restored(left)
        assert "no new rows" in cli(*session.update(260 if is_committed else 245)).stderr
        assert session.files() == (new if is_committed else old)
        assert sorted(os.listdir(session.out / ".mfvdm-live")) == ["images.raw", "state.npz"]
    restored(remains[committed.index(True) - 1])
    cli(*session.update(260, *FEW_KEPT))
    changed = {name for name, content in session.files().items() if content != new[name]}
    assert changed <= {"report.html", ".mfvdm-run.json"}  # their timings may or may not come out the same


def test_a_watch_waits_for_what_is_half_written_and_ends_when_nothing_grows(session, cli, monkeypatch):
    stack = session.folder / "b.mrcs"
    whole = stack.read_bytes()
    text = session.text(FIRST) + "".join(session.lines[EARLY:][:6])
    counts = []

    def write(table, images=whole):
        def step():
            counts.append(len(session.labels()))
            session.table.write_text(table)
            stack.write_bytes(images)
            os.utime(stack, (1e9, 1e9))

        return step

    steps = [
        write(""),
        write(session.text(100)),
        write(text[:-25]),
        write(text, whole[:3000]),
        write(text, whole[:3000] + bytes(len(whole) - 3000)),
        write(text[:-2]),
        write(text),
    ]
    clock = watched(monkeypatch, steps)
    clock.time = lambda: 1e9
    outcome = cli(*session.update(None, "--watch", 10, "--stop-after", 45))
    for words in "is empty", f"lacks 140 of its {FIRST} rows", "values", "is cut short", "still blank":
        assert any(line.startswith("Waiting") and words in line for line in outcome.stderr.splitlines())
    assert counts == [FIRST] * 6 + [FIRST + 5] and len(session.labels()) == FIRST + 6
    assert clock.now == 70 + 45 and outcome.stdout == f"{session.out}/classes.png\n" * 3


def test_a_watch_for_a_table_that_never_comes_fails_and_leaves_nothing(cli, monkeypatch, tmp_path):
    watched(monkeypatch, [])
    call = ("run", tmp_path / "picks.star", "-o", tmp_path / "out", "--update", "--watch", 10, "-q")
    stderr = cli(*call, "--stop-after", 60, status=1).stderr
    assert stderr.count("Waiting: Cannot read") == stderr.count("Error: Cannot read") == 1
    assert os.listdir(tmp_path) == []


@pytest.fixture
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "4a1366f", tmp_path / "project"))
    return starfile.read("particles.star")["particles"].mfvdmTrueJunk.to_numpy(bool)


def test_a_folder_of_the_release_is_carried_on_with_its_numbers(released, cli):
    before = starfile.read("out/run_data.star")["particles"].rlnClassNumber
    cli("run", "picks.star", "-o", "out", "--update")
    after = starfile.read("out/run_data.star")["particles"].rlnClassNumber
    assert np.mean((after == before)[~released]) > 0.7
    assert read_graph("out/refined.npz").graph.neighbors.shape == (80, 10)


def test_a_file_of_the_stamps_name_is_kept_unless_an_update_wrote_it(released, cli):
    (stamp := Path("out/report.stamp.js")).write_text("mine")
    assert f"{stamp} exists" in cli("run", "picks.star", "-o", "out", "--update", status=1).stderr
    assert stamp.read_text() == "mine"


def test_a_stored_state_of_format_1_is_carried_on(released, cli):
    shutil.copytree(STORED / "live1", "live")
    before = read_state(Path("live")).book.labels + 1
    assert "Adding 10 rows to 70" in cli("run", "picks.star", "-o", "live", "--update").stderr
    rows = starfile.read("live/run_data.star")["particles"]
    averages = mrcfile.read("live/run_classes.mrcs")
    np.testing.assert_array_equal(rows.rlnClassNumber[:70], before)
    images = mrcfile.read("particles.mrcs")
    fits = [
        correlation(laid(images[row], rows.rlnAnglePsi[row]), averages[rows.rlnClassNumber[row] - 1])
        for row in np.flatnonzero(~released)
    ]
    assert np.median(fits[:50]) > 0.5 and np.median(fits[-8:]) > 0.5


def test_a_live_folder_without_a_run_id_gets_one_and_keeps_it_even_without_its_state(cli, tmp_path):
    project = shutil.copytree(STORED / "019d728", tmp_path / "project")
    lines = (project / "picks.star").read_text().splitlines(keepends=True)

    def run_id_after_update(count):
        (project / "early.star").write_text("".join(lines[: count - 161]))
        cli("run", project / "early.star", "-o", project / "live", "--update", "--threads", 1)
        return read_run_id(project / "live/run_model.star")

    assert read_run_id(project / "live/run_model.star") is None
    first = run_id_after_update(125)
    assert first is not None and run_id_after_update(128) == first
    shutil.rmtree(project / "live/.mfvdm-live")
    assert run_id_after_update(131) == first


def test_a_state_of_a_later_format_asks_for_an_upgrade(session, cli):
    path = session.out / ".mfvdm-live/state.npz"
    np.savez(path, **dict(np.load(path)) | {"format_version": 3})
    assert (
        "format_version 3, and this mfvdm reads up to 2. Upgrade" in cli(*session.update(), status=1).stderr
    )
