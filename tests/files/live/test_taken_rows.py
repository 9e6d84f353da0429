"""Knowing a row by its image, whatever has become of the table and of the stack's name."""

import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from mfvdm_cli.api import open_particles
from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.live.state import CannotUpdate
from mfvdm_cli.files.live.taken_rows import TakenRows
from mfvdm_cli.store.live_state import require_consistent

HEAD = "data_\nloop_\n_rlnImageName\n_rlnOriginXAngst\n_rlnImagePixelSize\n"


def write_stack(path, seed, box=16):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    mrcfile.write(path, np.random.default_rng(seed).random((6, box, box), np.float32), overwrite=True)


def table(rows):
    """Each row is an image's name, and perhaps an origin and a pixel size."""
    lines = [" ".join([*values, *["0", "2"][len(values) - 1 :]]) for values in map(str.split, rows)]
    Path("picks.star").write_text(HEAD + "\n".join(lines) + "\n")
    return open_particles(Path("picks.star"))


def taken(*rows):
    particles = table(rows)
    return TakenRows.of(particles, *KnownStacks.none().recognised(particles.images, Path("out"))[:2])


def compared(earlier, *rows, folder="out"):
    return earlier.compared_with(table(rows), Path(folder))


@pytest.fixture(autouse=True)
def namesakes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, folder in enumerate("ABC"):
        write_stack(f"{folder}/s.mrcs", seed)


@pytest.mark.parametrize("folder", ["out", "moved/out"])
def test_stacks_of_one_name_are_told_apart(folder):
    earlier = taken("1@A/s.mrcs", "2@A/s.mrcs", "1@B/s.mrcs", "2@B/s.mrcs")
    found = compared(earlier, "1@C/s.mrcs", "2@C/s.mrcs", "2@B/s.mrcs", "1@B/s.mrcs", folder=folder)
    assert found.places.tolist() == [-1, -1, 3, 2] and found.new.tolist() == [0, 1]
    assert not len(found.rewritten)


def test_a_stack_is_followed_to_another_folder_or_spelling():
    earlier = taken("1@A/s.mrcs", "1@B/s.mrcs", "1@C/s.mrcs", "2@C/s.mrcs")
    for source, target in ("A", "D"), ("B", "A"), ("D", "B"):
        shutil.move(source, target)
    Path("link.mrcs").symlink_to("C/s.mrcs")
    found = compared(earlier, "1@A/s.mrcs", "1@B/s.mrcs", f"2@{Path.cwd()}/C/s.mrcs", "1@link.mrcs")
    assert found.places.tolist() == [1, 0, 3, 2] and not len(found.rewritten)


def test_a_stack_with_other_images_in_the_old_place_is_named():
    earlier = taken("1@A/s.mrcs", "1@B/s.mrcs")
    write_stack("B/s.mrcs", 9)
    found = earlier.compared_with(particles := table(["1@B/s.mrcs", "1@A/s.mrcs"]), Path("out"))
    assert found.places.tolist() == [1, 0]
    assert "row 1 (1@B/s.mrcs) has been written again" in found.rewritten_warnings(particles)[0]


def test_rows_of_one_image_are_told_apart_by_their_values_and_then_by_their_order():
    earlier = taken("1@A/s.mrcs 1", "1@A/s.mrcs 2", "1@A/s.mrcs 3", "2@A/s.mrcs 5", "2@A/s.mrcs 5")
    found = compared(earlier, "2@A/s.mrcs 5.00001", "1@A/s.mrcs 3", "1@A/s.mrcs 2")
    assert found.places.tolist() == [-1, 2, 1, 0, -1] and not found.changed_value()
    found = compared(earlier, *["2@A/s.mrcs 5"] * 3, "1@A/s.mrcs 7")
    assert (
        found.new.tolist() == [2] and "origin x of row 4 (1@s.mrcs) was 1 and is 7" in found.changed_value()
    )


def test_the_advice_on_another_grid_is_about_the_rows_that_brought_it():
    def refusal(earlier, *rows):
        with pytest.raises(CannotUpdate) as error:
            require_consistent(Path("out"), compared(earlier, *rows), table(rows))
        return str(error.value)

    rows = [f"{number}@A/s.mrcs" for number in range(1, 6)]
    write_stack("small.mrcs", 3, box=12)
    write_stack("large.mrcs", 4, box=20)
    earlier = taken(*rows)
    wider = ["1@large.mrcs", *rows]
    require_consistent(Path("out"), compared(earlier, *wider), table(wider))  # It is cropped to fit.
    for new, words in ("1@small.mrcs", "12 px of 2 Å"), ("1@B/s.mrcs 0 2.5", "16 px of 2.5 Å"):
        message = refusal(earlier, "1@large.mrcs", new, *rows)
        assert (
            "the new row 2 " in message and f"has {words}. Extract the new rows again with 16 px" in message
        )
    assert "Put back some of the removed rows that had 12 px" in refusal(taken("1@small.mrcs", *rows), *rows)
    write_stack("A/s.mrcs", 0, box=20)
    assert "have 20 px of 2 Å now. Restore their stacks" in refusal(earlier, *rows)
