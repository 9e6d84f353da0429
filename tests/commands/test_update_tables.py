"""`mfvdm run --update` with a table whose rows are inserted, moved, removed and put back."""

import re
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from growing import BOX, CLASSES, EARLY, FEW_KEPT, FIRST, watched
from molecules import WIDTH_ANGSTROM

from mfvdm_cli.api import open_particles, read_graph
from mfvdm_cli.classes.assigning import get_image_verdicts
from mfvdm_cli.files.live.state import read_state
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.matching.junk import VERDICTS

POSES = ["rlnClassNumber", "rlnAnglePsi", "rlnOriginXAngst", "rlnOriginYAngst"]
GRAPHS = "initial.npz", "refined.npz"
NO_RELEARNING = "--schedule", "relearn_growth=9"


def update(session, cli, rows, *more):
    """With these of the session's lines, in this order. Returns the log."""
    session.write([session.lines[row] for row in rows])
    stderr = cli(*session.update(None, *more)).stderr
    assert session.rows().rlnImageName.tolist() == [session.lines[row].split()[0] for row in rows]
    return stderr


def edges(session, name, rows):
    """Each row's list, in terms of the session's lines."""
    graph = read_graph(session.out / name).graph
    lists = zip(rows, graph.neighbors, graph.mirrored, graph.angles_deg, graph.affinities, strict=True)
    return {
        row: [(rows[other], *rest) for other, *rest in zip(*columns, strict=True) if other >= 0]
        for row, *columns in lists
    }


def names_of_ticks(session):
    """What the browser keeps a tick under."""
    page = (session.out / "report.html").read_text()
    return re.search(r'data-series="(\w+)"', page)[1], read_state(session.out).book.since[:CLASSES].tolist()


def assert_summed(session, labels, rows):
    """Each class's sums hold the CTFs of just these of the session's lines."""
    (session.folder / "all.star").write_text(session.text(max(rows) + 1))
    sums = read_state(session.out).sums
    disc = get_half_disc(BOX)
    ctf = open_particles(session.folder / "all.star").ctf[np.array(rows)]
    gains = ctf.evaluate(disc.kx / WIDTH_ANGSTROM, disc.ky / WIDTH_ANGSTROM) / disc.from_rings(sums.ctf_rms)
    powers = (np.arange(1, len(sums.images) + 1)[:, None] == labels) @ disc.ring_means(gains**2)
    np.testing.assert_allclose(sums.ctf_power.sum(axis=1)[:, 3:], powers[:, 3:], rtol=0.015, atol=0.02)


def test_rows_that_are_moved_or_inserted_get_the_results_of_a_table_that_only_grew(session, cli, tmp_path):
    session.spoil_images(250)
    plain = session.copy(tmp_path / "plain")
    rng = np.random.default_rng(0)
    rows = list(range(FIRST))
    for count in 270, EARLY:  # adding, and then relearning
        rng.shuffle(rows)
        places = np.sort(rng.integers(0, len(rows), count - len(rows)))
        rows = np.insert(rows, places, np.arange(len(rows), count)).tolist()
        update(plain, cli, range(count))
        stderr = update(session, cli, rows)
        assert ("Round 1" in stderr) == (count == EARLY)
        assert set(re.findall(r"row (\d+) \(000251@", stderr)) == {str(rows.index(250) + 1)}
        np.testing.assert_array_equal(session.rows()[POSES], plain.rows()[POSES].iloc[rows])
        averages = (mrcfile.read(each.out / "run_classes.mrcs") for each in (session, plain))
        np.testing.assert_array_equal(*averages)
        for name in GRAPHS:
            assert edges(session, name, rows) == edges(plain, name, range(count))
            moved, unmoved = (dict(np.load(each.out / name)) for each in (session, plain))
            keys = {"origins", "pose_angles"}
            if name == "refined.npz":
                keys |= {"scores", "view_map", "consistency"}
            for key in keys:
                np.testing.assert_array_equal(moved[key], unmoved[key][rows])
    assert names_of_ticks(session) == names_of_ticks(plain)


@pytest.mark.usefixtures("one_noise_spectrum")
def test_removed_rows_leave_no_trace_and_return_to_their_classes(session, cli):
    before = session.rows()
    ticks = names_of_ticks(session)
    rows = range(FIRST)
    lists = {n: edges(session, n, rows) for n in GRAPHS}
    averages = mrcfile.read(session.out / "run_classes.mrcs")
    labels = session.labels()
    lonely = int(np.flatnonzero(session.labels() == 2)[0])
    gone = {*np.flatnonzero(labels == 1), *(edge[0] for edge in lists["refined.npz"][lonely])}
    left = [row for row in rows if row not in gone]
    images = mrcfile.read(session.folder / "a.mrcs")
    session.spoil_images(slice(1, FIRST))
    assert f"Removing {len(gone)} of {FIRST} rows" in update(session, cli, left)

    np.testing.assert_allclose(session.rows()[POSES], before[POSES].iloc[left], atol=1e-3)
    for name in GRAPHS:
        assert edges(session, name, left) == {
            row: [edge for edge in lists[name][row] if edge[0] not in gone] for row in left
        }
    classes = starfile.read(session.out / "run_model.star")["model_classes"]
    sizes = np.bincount(labels[left], minlength=len(classes) + 1)[1:]
    np.testing.assert_allclose(classes.rlnClassDistribution * len(left), sizes, atol=1e-3)
    assert not mrcfile.read(session.out / "run_classes.mrcs")[0].any() and not classes.mfvdmReliable[0]
    assert_summed(session, labels[left], left)  # also the row that has lost all its neighbours
    mrcfile.write(session.folder / "a.mrcs", images, overwrite=True)
    cli("average", session.out / "refined.npz", "-o", session.folder / "again", "--classes", 2)

    assert "New classes" not in update(session, cli, rows)
    np.testing.assert_array_equal(session.labels(), labels)
    np.testing.assert_allclose(session.rows()[POSES][labels > 1], before[POSES][labels > 1], atol=1e-3)
    assert_summed(session, labels, rows)
    renewed = mrcfile.read(session.out / "run_classes.mrcs")
    assert min(np.corrcoef(averages[k].ravel(), renewed[k].ravel())[0, 1] for k in range(1, CLASSES)) > 0.98
    assert names_of_ticks(session) == ticks


@pytest.mark.usefixtures("one_noise_spectrum")
def test_without_every_image_a_few_removed_rows_linger_in_the_sums_and_more_do_not(session, cli):
    rows = [*range(FIRST), *range(EARLY, EARLY + 3)]
    update(session, cli, rows, *FEW_KEPT)
    labels = session.labels()
    first, *others = np.flatnonzero(labels == np.bincount(labels).argmax())[:6]
    stderr = update(session, cli, left := np.delete(rows, first), *FEW_KEPT)
    assert "Removed rows that are still in the averages: 1," in stderr
    assert_summed(session, labels, rows)

    (session.folder / "b.mrcs").unlink()
    slots = read_state(session.out).kept.slots
    left = np.setdiff1d(left, [*others, *rows[FIRST:]])
    assert "still in the averages" not in update(session, cli, left, *FEW_KEPT)
    assert_summed(session, labels[left], left)
    # Had the update been killed, the state before it would have found its images.
    before = slots[np.isin(np.delete(rows, first), left)]
    after = read_state(session.out).kept.slots
    assert len(entered := after[(before < 0) & (after >= 0)]) and not np.isin(entered, slots).any()


def test_a_late_molecule_is_noticed_though_it_sorts_first_and_as_many_rows_go(session, cli):
    stamp = (session.out / "report.stamp.js").read_text()
    stderr = update(session, cli, [*range(EARLY, EARLY + 35), *range(35, FIRST)], *NO_RELEARNING)
    is_late = session.labels() > CLASSES
    assert f"New classes: {CLASSES + 1}" in stderr and is_late[:35].mean() > 0.8 and not is_late[35:].any()
    assert (session.out / "report.stamp.js").read_text() != stamp


def test_a_duplicate_is_no_longer_one_when_the_better_pick_has_gone(session, cli):
    def rows_with(*origins):
        lines = [line.replace("\n", " 0\n") for line in session.lines[:FIRST]]
        lines += [session.lines[FIRST].replace("\n", f" {origin}\n") for origin in origins]
        session.table.write_text(f"{session.head}_rlnOriginXAngst\n{''.join(lines)}")
        cli(*session.update())
        return session.rows()[FIRST:]

    both = rows_with(1, 2)
    (worse,) = np.flatnonzero(both.mfvdmDouble)
    alone = rows_with(1 + worse)
    assert not alone.mfvdmDouble.any()
    np.testing.assert_allclose(alone[POSES], both[POSES][worse:][:1], atol=1e-3)


def test_a_changed_column_is_written_without_new_rows(session, cli):
    before = session.rows()
    session.table.write_text(session.text(FIRST).replace("Micrographs/", "Moved/"))
    cli(*session.update())
    assert session.rows().rlnMicrographName.str.startswith("Moved/").all()
    np.testing.assert_allclose(session.rows()[POSES], before[POSES], atol=1e-3)
    assert "no new rows" in cli(*session.update()).stderr


def test_a_watch_follows_withdrawals_but_not_a_table_that_is_half_written(session, cli, monkeypatch):
    counts = []

    def write(rows=None, cut=0):
        def step():
            counts.append(len(session.labels()))
            if rows is not None:
                text = session.head + "".join(session.lines[row] for row in rows)
                session.table.write_text(text[: len(text) - cut])

        return step

    steps_and_counts = [
        (write(range(120)), 240),  # The writer stalls at the end of a line,
        (write(), 240),
        (write(range(239, 100, -1)), 240),  # in another order too,
        (write(range(240), cut=8), 240),  # and in a known row's last number.
        (write([*range(100), *range(140, 240)]), 200),  # No cut leaves a gap.
        (write([*range(100), *range(140, 235), 240]), 200),  # The last movie goes as the next comes.
        (write([*range(100), *range(140, 235), 240, 241]), 197),
        *[(write(range(100)), 197)] * 3,  # Half the rows go, and stay away for over a minute.
        (write(), 100),
    ]
    clock = watched(monkeypatch, [step for step, _ in steps_and_counts] + [write()])
    stderr = cli(*session.update(None, "--watch", 25, "--stop-after", 150)).stderr
    assert counts[1:] == [count for _, count in steps_and_counts]
    assert f"lacks 120 of its {FIRST} rows, and may be half written" in stderr
    assert clock.now == 7 * 25 + 150  # New rows count as growth, though the table has shrunk.


def test_a_table_that_is_half_written_at_the_last_look_is_waited_for(session, cli, monkeypatch):
    before = session.files()
    watched(monkeypatch, [lambda: session.update(100), lambda: session.update(FIRST)])
    assert "may be half written" in cli(*session.update(None, "--watch", 10, "--stop-after", 10)).stderr
    assert session.files() == before


def test_a_watch_starts_again_if_all_rows_are_replaced_but_not_from_the_wrong_table(
    session, cli, monkeypatch
):
    before = session.files()
    call = session.update(None, "--watch", 40, "--stop-after", 100)
    others = session.lines[FIRST:][:30]
    session.write(others)
    watched(monkeypatch, [])
    assert f"lists none of the {FIRST} images" in cli(*call, status=1).stderr and session.files() == before
    session.update(FIRST)
    watched(monkeypatch, [lambda: session.write(others)])
    assert "Starting again" in cli(*call).stderr and len(session.labels()) == 30


def test_folders_of_the_last_release_follow_a_table_in_another_order(cli, monkeypatch, tmp_path):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "stored/6638716", tmp_path / "project"))
    lines = Path("picks.star").read_text().splitlines(keepends=True)
    head = [line for line in lines if "@" not in line]
    rows = [line for line in lines if "@" in line]
    Path("picks.star").write_text("".join(head + rows[124:9:-1]))
    for folder, known in ("live", 121), ("out", 125):  # a state of format 1, and a plain run
        before = starfile.read(f"{folder}/run_data.star")["particles"].rlnClassNumber.to_numpy()
        assert "Warning" not in cli("run", "picks.star", "-o", folder, "--update", "--threads", 1).stderr
        after = starfile.read(f"{folder}/run_data.star")["particles"].rlnClassNumber.to_numpy()
        np.testing.assert_array_equal(after[::-1][: known - 10], before[10:known])


def test_a_watch_of_a_new_folder_starts_again_and_counts_the_new_rows_as_growth(session, cli, monkeypatch):
    def write(first, last):
        return lambda: session.write(session.lines[first:last])

    shutil.rmtree(session.out)
    write(0, 60)()
    # Each later table is shorter than the first. Lost rows are waited for, here for two looks.
    clock = watched(monkeypatch, [write(60, 90), write(60, 90), write(60, 90), write(60, 94)])
    stderr = cli(*session.update(None, "--watch", 40, "--stop-after", 130)).stderr
    assert stderr.count("Starting again") == 1 and "Adding 4 rows to 30" in stderr
    assert len(session.labels()) == 34 and clock.now == 4 * 40 + 130


def test_rows_that_are_too_few_to_hold_the_class_numbers_give_way_to_a_new_run(session, cli, tmp_path):
    shutil.rmtree(session.out)
    new = session.copy(tmp_path / "new")
    update(session, cli, range(4))
    run_id = session.run_id()
    stderr = update(session, cli, range(80))
    assert "Starting again, with new class numbers: the 4 earlier rows" in stderr and "Adding" not in stderr
    update(new, cli, range(80))
    assert session.run_id() == new.run_id() != run_id
    np.testing.assert_array_equal(session.rows()[POSES], new.rows()[POSES])


def test_rows_that_return_hold_the_class_numbers_too(session, cli):
    labels = session.labels()
    run_id = session.run_id()
    update(session, cli, range(10))
    stderr = update(session, cli, range(FIRST))
    assert "Starting again" not in stderr and session.run_id() == run_id
    assert f"Earlier rows that changed class: {np.sum(session.labels() != labels)} of {FIRST}" in stderr


def test_a_kind_of_junk_gets_no_class_until_a_row_can_join_it(session, cli, monkeypatch):
    def with_rods(*arguments):
        verdicts = get_image_verdicts(*arguments)
        verdicts[:30] = VERDICTS.index("rod_or_edge")
        return verdicts

    classes = len(read_state(session.out).book.kinds)
    monkeypatch.setattr(f"mfvdm_cli.pipeline.live.update.{get_image_verdicts.__name__}", with_rods)
    assert "New classes" not in update(session, cli, range(FIRST - 20))
    assert len(mrcfile.read(session.out / "run_classes.mrcs")) == classes
